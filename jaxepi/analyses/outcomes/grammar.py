"""The text of an outcome: reducers of formulas, joined by arithmetic. It is parsed, never run."""

import ast
import re
from collections.abc import Iterator
from typing import NamedTuple, NoReturn

from jaxepi.errors import InputError, listed, suggestion
from jaxepi.models.groups.dimensions import Groups
from jaxepi.numerics.formulas import EXTREMES, FUNCTIONS, LONGEST_TEXT, OPERATORS, parsed

_OF_CONDITIONS = ("first_time", "duration", "count")
REDUCERS = ("final", "max", "min", "mean", "integral", "time_of_max", *_OF_CONDITIONS)
_COMPARISONS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq)
_EQUALS = re.compile("(?<![<>=!])=(?!=)")


class Reduction(NamedTuple):
    reducer: str
    formula: str


class Mention(NamedTuple):
    node: ast.Name
    inside: bool
    """It stands in a reducer, where it may change with time."""


class Sentence:
    """In the formula `outer`, each name in `reductions` stands for one reducer's result.

    For an `equation`, that formula is the left side less the right. With `side`, it is that one of
    the sides of a comparison.
    """

    def __init__(
        self, text: str, owner: str, equation: bool = False, side: int | None = None
    ) -> None:
        self.text, self._owner = " ".join(text.split()), owner
        self.reductions: dict[str, Reduction] = {}
        self.mentions: list[Mention] = []
        if len(self.text) > LONGEST_TEXT // 2:
            raise InputError(f"{owner} may have {LONGEST_TEXT // 2} characters at most.")
        if not equation and (sign := _EQUALS.search(self.text)):
            advice = "a comparison is written ==. To solve an equation, give it to boundary."
            self._refuse_span(*sign.span(), advice)
        try:
            tree = parsed(_EQUALS.sub("<", self.text) if equation else self.text)
        except SyntaxError as error:
            at = min((getattr(error, "offset", 0) or len(self.text) + 1) - 1, len(self.text))
            self._refuse_span(at, at + 1, _syntax_advice(self.text))
        tree = self._difference(tree) if equation else tree
        self.comparisons = tree.ops if isinstance(tree, ast.Compare) else []
        if side is not None and isinstance(tree, ast.Compare):
            tree = [tree.left, *tree.comparators][side]
        self.outer = ast.unparse(self._checked(tree, inside=False))
        self.is_condition = _is_condition(tree)

    def having(self, *reducers: str) -> Iterator[Reduction]:
        return (x for x in self.reductions.values() if x.reducer in reducers)

    def refuse(self, node: ast.expr | None, problem: str) -> NoReturn:
        """Raise an error that points at `node`, or at the whole text."""
        first, last = (node.col_offset, node.end_col_offset) if node else (0, len(self.text))
        self._refuse_span(first, last or first, problem)

    def check_element(self, node: ast.Name, groups: Groups) -> None:
        try:
            groups.element(node.id)
        except InputError as error:
            self.refuse(node, str(error))

    def _difference(self, tree: ast.expr) -> ast.expr:
        signs = len(_EQUALS.findall(self.text))
        if isinstance(tree, ast.Compare) and len(tree.ops) == 1:
            left, right = tree.left, tree.comparators[0]
            joint = self.text[left.end_col_offset : right.col_offset].strip(" ()")
            if (joint, signs) in (("=", 1), ("==", 0)):
                return ast.BinOp(left, ast.Sub(), right)
        self.refuse(None, 'this must be one equation, such as "max(I) = 5000" or "r0 = 1.5".')

    def _refuse_span(self, first: int, last: int, problem: str) -> NoReturn:
        marks = " " * first + "^" * max(last - first, 1)
        raise InputError(f"{self._owner}: {problem}\n    {self.text}\n    {marks}") from None

    def _checked(self, node: ast.expr, inside: bool) -> ast.expr:
        """`node`, with a name in the place of each reducer."""

        def each(*children: ast.expr) -> list[ast.expr]:
            return [self._checked(child, inside) for child in children]

        match node:
            case ast.Constant(int() | float() as value) if abs(value) < 1e308:
                pass
            case ast.Name(name):
                self.mentions += [Mention(node, inside)] * (name != "pi")
            case ast.BinOp(_, ast.BitXor()):
                self.refuse(node, "a power is written **, not ^.")
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as op, right):
                joint = ast.And() if isinstance(op, ast.BitAnd) else ast.Or()
                return self._checked(ast.BoolOp(joint, [left, right]), inside)
            case ast.BoolOp(_, parts):
                node.values = each(*map(self._condition, parts))
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return ast.UnaryOp(ast.Not(), *each(self._condition(operand)))  # type: ignore[call-arg]
            case ast.BinOp(left, op, right) if type(op) in OPERATORS:
                node.left, node.right = each(left, right)
            case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
                (node.operand,) = each(operand)
            case ast.Compare(left, ops, others) if all(isinstance(x, _COMPARISONS) for x in ops):
                node.left, *node.comparators = each(left, *others)
            case ast.Call(ast.Name(name), [argument], []) if name in REDUCERS:
                return self._reduced(node, name, argument, inside)
            case ast.Call(ast.Name(name), [_], []) if name in FUNCTIONS:
                node.args = each(*node.args)
            case ast.Call(ast.Name(name), [_, _, *_], []) if name in EXTREMES:
                node.args = each(*node.args)
            case ast.Call(ast.Name(name)) if name in (*REDUCERS, *FUNCTIONS):
                self.refuse(node, f"{name} takes one formula, as in {_example(name)}.")
            case ast.Call(ast.Name(name) as function):
                self.refuse(
                    function,
                    f'there is no function "{name}". The reducers are {listed(REDUCERS)}. The '
                    f"functions are {listed([*FUNCTIONS, 'min(a, b)', 'max(a, b)'])}."
                    + suggestion(name, [*REDUCERS, *FUNCTIONS]),
                )
            case _:
                self.refuse(
                    node,
                    "a formula may hold only names (I, not s.I), numbers, + - * / // % **, "
                    "comparisons, and, or, not, functions and reducers.",
                )
        return node

    def _condition(self, node: ast.expr) -> ast.expr:
        if not _is_condition(node):
            self.refuse(node, 'this must be a comparison. Join them as in "I > 5 and S < 100".')
        return node

    def _reduced(self, call: ast.Call, reducer: str, argument: ast.expr, inside: bool) -> ast.Name:
        if inside:
            self.refuse(
                call,
                "one reducer cannot stand inside another, since no path is stored. The sum over "
                "groups is sum(I), and the larger of two numbers is max(a, b).",
            )
        if reducer in _OF_CONDITIONS and not _is_condition(argument):
            self.refuse(argument, f"{reducer} takes a comparison, as in {_example(reducer)}.")
        name = f"_{reducer}_{len(self.reductions)}"
        self.reductions[name] = Reduction(reducer, ast.unparse(self._checked(argument, True)))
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


def _is_condition(node: ast.expr) -> bool:
    logical = isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.Not | ast.Invert)
    return logical or isinstance(node, ast.Compare | ast.BoolOp)


def _example(function: str) -> str:
    return f"{function}(I > 500)" if function in _OF_CONDITIONS else f"{function}(I)"


def _syntax_advice(text: str) -> str:
    if text.count("(") != text.count(")") or text.count("[") != text.count("]"):
        return "a bracket lacks its partner."
    return 'this is not a formula such as "max(I)", "final(1 - S / N)" or "first_time(I == 0)".'
