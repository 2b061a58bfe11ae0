"""The text of an outcome: reducers of formulas, joined by arithmetic. It is parsed, never run."""

import ast
from collections.abc import Iterator
from typing import NamedTuple

from jaxepi.errors import InputError
from jaxepi.models.groups.dimensions import Groups
from jaxepi.numerics.formulas import EXTREMES, LONGEST_TEXT
from jaxepi.numerics.grammar import EQUALS, Text, is_condition

_OF_CONDITIONS = ("first_time", "duration", "count")
REDUCERS = ("final", "max", "min", "mean", "integral", "time_of_max", *_OF_CONDITIONS)


class Reduction(NamedTuple):
    reducer: str
    formula: str


class Mention(NamedTuple):
    node: ast.Name
    inside: bool
    """It stands in a reducer, where it may change with time."""


class Sentence(Text):
    """In the formula `outer`, each name in `reductions` stands for one reducer's result.

    For an `equation`, that formula is the left side less the right. With `side`, it is that one of
    the sides of a comparison.
    """

    examples = '"max(I)", "final(1 - S / N)" or "first_time(I == 0)"'
    allowed, reducers = "functions and reducers", REDUCERS

    def __init__(
        self, text: str, owner: str, equation: bool = False, side: int | None = None
    ) -> None:
        super().__init__(text, owner, LONGEST_TEXT // 2)
        self.reductions: dict[str, Reduction] = {}
        self.mentions: list[Mention] = []
        self._inside = False
        advice = " To solve an equation, give it to boundary."
        tree = self._parsed(EQUALS.sub("<", self.text) if equation else self.text, advice)
        tree = self._difference(tree) if equation else tree
        self.comparisons = tree.ops if isinstance(tree, ast.Compare) else []
        if side is not None and isinstance(tree, ast.Compare):
            tree = [tree.left, *tree.comparators][side]
        self.outer = ast.unparse(self._checked(tree))
        self.is_condition = is_condition(tree)

    def having(self, *reducers: str) -> Iterator[Reduction]:
        return (x for x in self.reductions.values() if x.reducer in reducers)

    def check_element(self, node: ast.Name, groups: Groups) -> None:
        try:
            groups.element(node.id)
        except InputError as error:
            self.refuse(node, str(error))

    def _difference(self, tree: ast.expr) -> ast.expr:
        signs = len(EQUALS.findall(self.text))
        if isinstance(tree, ast.Compare) and len(tree.ops) == 1:
            left, right = tree.left, tree.comparators[0]
            joint = self.text[left.end_col_offset : right.col_offset].strip(" ()")
            if (joint, signs) in (("=", 1), ("==", 0)):
                return ast.BinOp(left, ast.Sub(), right)
        self.refuse(None, 'this must be one equation, such as "max(I) = 5000" or "r0 = 1.5".')

    def _checked(self, node: ast.expr) -> ast.expr:
        """`node`, with a name in the place of each reducer."""
        match node:
            case ast.Name(name):
                self.mentions += [Mention(node, self._inside)] * (name != "pi")
                return node
            case ast.Call(ast.Name(name), [argument], []) if name in REDUCERS:
                return self._reduced(node, name, argument)
            case ast.Call(ast.Name(name)) if name in REDUCERS and name not in EXTREMES:
                self.refuse(node, f"{name} takes one formula, as in {_example(name)}.")
        return super()._checked(node)

    def _reduced(self, call: ast.Call, reducer: str, argument: ast.expr) -> ast.Name:
        if self._inside:
            self.refuse(
                call,
                "one reducer cannot stand inside another, since no path is stored. The sum over "
                "groups is sum(I), and the larger of two numbers is max(a, b).",
            )
        if reducer in _OF_CONDITIONS and not is_condition(argument):
            self.refuse(argument, f"{reducer} takes a comparison, as in {_example(reducer)}.")
        name = f"_{reducer}_{len(self.reductions)}"
        self._inside = True
        self.reductions[name] = Reduction(reducer, ast.unparse(self._checked(argument)))
        self._inside = False
        return ast.Name(name)


class Relation(NamedTuple):
    smaller: Sentence
    larger: Sentence
    equal: bool


def relations_in(text: str, owner: str) -> Iterator[Relation]:
    """One for each sign in a comparison such as "low <= max(I) <= high"."""
    whole = Sentence(text, owner)
    if not whole.comparisons or any(isinstance(op, ast.NotEq) for op in whole.comparisons):
        whole.refuse(None, 'this must compare numbers by <=, >= or ==, as in "max(I) <= 5000".')
    for place, op in enumerate(whole.comparisons):
        sides = (place + 1, place) if isinstance(op, ast.Gt | ast.GtE) else (place, place + 1)
        smaller, larger = (Sentence(text, owner, side=side) for side in sides)
        yield Relation(smaller, larger, isinstance(op, ast.Eq))


def _example(function: str) -> str:
    return f"{function}(I > 500)" if function in _OF_CONDITIONS else f"{function}(I)"
