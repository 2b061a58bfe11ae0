"""The grammar that outcomes and equations share: arithmetic, comparisons and functions.

Text is parsed and never run, and each mistake is shown at its place.
"""

import ast
import re
from typing import NoReturn

from jaxepi.errors import InputError, listed, suggestion
from jaxepi.numerics.formulas import EXTREMES, FUNCTIONS, OPERATORS, parsed

EQUALS = re.compile("(?<![<>=!])=(?!=)")
_COMPARISONS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq)
_SHOWN = 90
"""Characters of a long formula that a message shows around the mistake."""


class Text:
    """A subclass adds its own forms in `_checked`, and hands the rest on."""

    examples: str
    """Of what is right, for a text that cannot be parsed."""
    allowed: str
    """What it may hold besides arithmetic."""
    functions: tuple[str, ...] = ()
    reducers: tuple[str, ...] = ()
    """Its own, as a message lists them."""

    def __init__(self, text: str, owner: str, longest: int) -> None:
        self.text, self._owner = " ".join(text.split()), owner
        if len(self.text) > longest:
            raise InputError(f"{owner} may have {longest} characters at most.")

    def refuse(self, node: ast.expr | None, problem: str) -> NoReturn:
        """Raise an error that points at `node`, or at the whole text."""
        first, last = getattr(node, "col_offset", 0), getattr(node, "end_col_offset", None)
        self._refuse_span(first, last or len(self.text), problem)

    def _refuse_span(self, first: int, last: int, problem: str) -> NoReturn:
        start = max(min(first - _SHOWN // 2, len(self.text) - _SHOWN), 0)
        marks = " " * first + "^" * max(last - first, 1)
        lines = "\n    ".join(x[start : start + _SHOWN + 1] for x in (self.text, marks))
        raise InputError(f"{self._owner}: {problem}\n    {lines}") from None

    def _parsed(self, text: str, advice: str = "") -> ast.expr:
        """`text` is its own, or has the same length. `advice` is for a lone equals sign."""
        if sign := EQUALS.search(text):
            self._refuse_span(*sign.span(), f"a comparison is written ==.{advice}")
        try:
            return parsed(text)
        except SyntaxError as error:
            at = min((getattr(error, "offset", 0) or len(text) + 1) - 1, len(text))
            paired = all(text.count(a) == text.count(b) for a, b in ("()", "[]"))
            problem = f"this is not a formula such as {self.examples}."
            self._refuse_span(at, at + 1, problem if paired else "a bracket lacks its partner.")

    def _checked(self, node: ast.expr) -> ast.expr:
        """`node`, with & | ~ as and, or, not."""
        match node:
            case ast.Constant(int() | float() as value) if abs(value) < 1e308:
                pass
            case ast.BinOp(_, ast.BitXor()):
                self.refuse(node, "a power is written **, not ^.")
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as op, right):
                joint = ast.And() if isinstance(op, ast.BitAnd) else ast.Or()
                return self._checked(ast.copy_location(ast.BoolOp(joint, [left, right]), node))
            case ast.BoolOp(_, parts):
                node.values = [*map(self._condition, parts)]
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                node.op, node.operand = ast.Not(), self._condition(operand)
            case ast.BinOp(left, op, right) if type(op) in OPERATORS:
                node.left, node.right = self._checked(left), self._checked(right)
            case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
                node.operand = self._checked(operand)
            case ast.Compare(left, ops, others) if all(isinstance(x, _COMPARISONS) for x in ops):
                node.left, *node.comparators = map(self._checked, (left, *others))
            case ast.Call(ast.Name(name), [_], []) if name in FUNCTIONS:
                node.args = [*map(self._checked, node.args)]
            case ast.Call(ast.Name(name), [_, _, *_], []) if name in EXTREMES:
                node.args = [*map(self._checked, node.args)]
            case ast.Call(ast.Name(name)) if name in FUNCTIONS:
                self.refuse(node, f"{name} takes one formula, as in {name}(I).")
            case ast.Call(ast.Name(name)) if name in EXTREMES:
                self.refuse(node, f"{name} takes two formulas or more, as in {name}(I, 100).")
            case ast.Call(ast.Name(name) as function):
                known = [*self.functions, *FUNCTIONS, "min(a, b)", "max(a, b)"]
                reducers = f"The reducers are {listed(self.reducers)}. " * bool(self.reducers)
                self.refuse(
                    function,
                    f'there is no function "{name}". {reducers}The functions are {listed(known)}.'
                    + suggestion(name, [*self.reducers, *(x.partition("(")[0] for x in known)]),
                )
            case _:
                self.refuse(
                    node,
                    "a formula may hold only names (I, not s.I), numbers, + - * / // % **, "
                    f"comparisons, and, or, not, {self.allowed}.",
                )
        return node

    def _condition(self, node: ast.expr) -> ast.expr:
        if not is_condition(node):
            self.refuse(node, 'this must be a comparison. Join them as in "I > 5 and S < 100".')
        return self._checked(node)


def is_condition(node: ast.expr) -> bool:
    logical = isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.Not | ast.Invert)
    return logical or isinstance(node, ast.Compare | ast.BoolOp)
