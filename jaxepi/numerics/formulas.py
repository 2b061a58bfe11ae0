"""Arithmetic on named numbers, parsed from text. Nothing here can run a user's code."""

import ast
import copy
import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from graphlib import CycleError, TopologicalSorter
from types import ModuleType
from typing import Any

import numpy as np

from jaxepi.errors import InputError, listed

OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
FUNCTIONS = (
    "exp", "expm1", "log", "log1p", "log10", "sqrt", "abs", "round", "floor", "ceil", "sin", "cos",
    "sum",
)  # fmt: skip
EXTREMES = {"min": "minimum", "max": "maximum"}
LONGEST_TEXT = 500
_DEEPEST = 128
"""Evaluating and printing a formula recurse, by a few of Python's 1000 calls at each level."""
ELEMENT = re.compile(r"([^\W\d]\w*)\[([^\]]+\]?)\]")
"""One entry of an array, named by its labels: "cover[65+]". In a formula it counts as a name."""


class Formula:
    """An expression such as "c / N", evaluated with NumPy or with `jax.numpy`."""

    dims: tuple[str, ...] = ()
    """The dimensions of its value, if that is an array."""
    _given: Mapping[ast.AST, Any] = {}
    """What stands in for its numbers."""

    def __init__(self, text: str) -> None:
        self.text = text.strip()
        self.names: set[str] = set()
        if len(self.text) > LONGEST_TEXT:
            raise InputError(f"A formula may have {LONGEST_TEXT} characters at most.")
        try:
            self._tree = parsed(self.text)
        except SyntaxError:
            raise InputError(f'"{text}" is not arithmetic, such as "c / N".') from None
        self._check(self._tree)

    def __repr__(self) -> str:
        return f"Formula({self.text!r})"

    def __call__(self, values: Mapping[str, Any], xp: ModuleType = np) -> Any:
        with np.errstate(all="ignore"):
            return self._evaluate(self._tree, values, xp)

    def _evaluate(self, node: Any, values: Mapping[str, Any], xp: ModuleType) -> Any:
        def each(*children: ast.expr) -> list[Any]:
            return [self._evaluate(child, values, xp) for child in children]

        match node:
            case ast.Constant(value):
                return xp.asarray(self._given.get(node, float(value)))  # type: ignore[arg-type]
            case ast.Name("pi"):
                return xp.asarray(math.pi)
            case ast.Name(name):
                return xp.asarray(values[name])
            case ast.BinOp(left, op, right):
                return OPERATORS[type(op)](*each(left, right))
            case ast.UnaryOp(op, operand):
                return OPERATORS[type(op)](*each(operand))
        if node.func.id in EXTREMES:
            return reduce(getattr(xp, EXTREMES[node.func.id]), each(*node.args))
        if node.func.id == "sum":
            return self._total(*each(*node.args))
        return getattr(xp, node.func.id)(*each(*node.args))

    def scales(self, values: Mapping[str, Any], xp: ModuleType = np) -> list[Any]:
        """The sizes of what goes in, which bound the error of rounding."""
        return [values[name] for name in sorted(self.names)]

    def setting(self, name: str, value: Any, values: Mapping[str, Any]) -> dict[str, Any]:
        """What changes if `name`, whose formula this is, is set to `value` directly."""
        return {name: value}

    def numbers(self) -> list[float]:
        """The numbers that are written in it."""
        own = [float(node.value) for node in self._nodes() if isinstance(node, ast.Constant)]  # type: ignore[arg-type]
        return own + [x for inner in self._inner().values() for x in inner.numbers()]

    def form(self) -> tuple[Any, ...]:
        """What it has in common with every formula that differs from it only in its `numbers`."""
        nodes = tuple(
            (type(node), getattr(node, "id", len(getattr(node, "args", ()))))
            for node in self._nodes()
        )
        return type(self), *sorted(self.names), nodes, *(x.form() for x in self._inner().values())

    def with_numbers(self, numbers: Iterator[Any]) -> "Formula":
        """With the next of these, which may be traced, in the place of each of its own."""
        changed = copy.copy(self)
        changed._given = {x: next(numbers) for x in self._nodes() if isinstance(x, ast.Constant)}
        vars(changed).update({k: x.with_numbers(numbers) for k, x in self._inner().items()})
        return changed

    def _nodes(self) -> list[ast.AST]:
        return list(ast.walk(self._tree)) if hasattr(self, "_tree") else []

    def _inner(self) -> dict[str, "Formula"]:
        """A subclass may wrap other formulas, and have no text of its own."""
        return {key: x for key, x in vars(self).items() if isinstance(x, Formula)}

    def _total(self, value: Any) -> Any:
        return value

    def _check(self, node: ast.expr) -> None:
        children: list[ast.expr] = []
        match node:
            case ast.Constant(int() | float() as value) if abs(value) < 1e308:
                pass
            case ast.Name(name):
                self.names |= {name} - {"pi"}
            case ast.BinOp(_, ast.BitXor()):
                raise InputError(f'In "{self.text}", a power is written **, not ^.')
            case ast.BinOp(left, op, right) if type(op) in OPERATORS:
                children = [left, right]
            case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
                children = [operand]
            case ast.Call(ast.Name(name), [argument], []) if name in FUNCTIONS:
                children = [argument]
            case ast.Call(ast.Name(name), [_, _, *_] as arguments, []) if name in EXTREMES:
                children = arguments
            case _:
                raise InputError(
                    f'"{self.text}" may hold only names, numbers, + - * / // %, ** for a power, '
                    f"and the functions {listed([*FUNCTIONS, *EXTREMES])}; "
                    f'not "{ast.unparse(node)}".'
                )
        for child in children:
            self._check(child)


def parsed(text: str) -> ast.expr:
    """The tree of one line, in which each node's offsets count characters.

    Labels such as 0-4 are no Python, so each element is parsed as a stand-in name of its length.
    """
    elements: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        key = f"_{len(elements)}".ljust(len(match[0]), "_")
        elements[key] = match[0]
        return key

    plain = ELEMENT.sub(stand_in, text)
    try:
        tree = ast.parse(plain, mode="eval").body
    except (ValueError, RecursionError, MemoryError) as error:
        raise SyntaxError from error
    level: list[ast.AST] = [tree]
    for _ in range(_DEEPEST):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise InputError(
            f'"{text[:24]} ..." has operations nested more than {_DEEPEST} deep. Shorten it, or '
            "group the terms of a long sum in brackets."
        )
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = elements.get(node.id, node.id)
        if isinstance(node, ast.Attribute):
            node.attr = elements.get(node.attr, node.attr)
        if isinstance(node, ast.expr) and not plain.isascii():
            node.col_offset, node.end_col_offset = (
                len(plain.encode()[:at].decode(errors="ignore"))
                for at in (node.col_offset, node.end_col_offset)
            )
    return tree


def in_dependency_order(formulas: Mapping[str, Formula]) -> dict[str, Formula]:
    graph = {name: sorted(formula.names & formulas.keys()) for name, formula in formulas.items()}
    return {name: formulas[name] for name in in_order(graph)}


def in_order(uses: Mapping[str, Any]) -> list[str]:
    """The names, each after those that it uses."""
    try:
        return list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        raise InputError(f"The formulas go in a circle: {' -> '.join(error.args[1])}.") from None


def downstream(names: set[str], formulas: Mapping[str, Formula]) -> set[str]:
    """`names`, and all that the (ordered) formulas compute from them."""
    reached = set(names)
    for name, formula in formulas.items():
        if formula.names & reached:
            reached.add(name)
    return reached
