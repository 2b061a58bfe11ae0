"""Our numbers beside those that a paper prints, and beside those that its formulas give."""

import math
from dataclasses import dataclass
from enum import Enum

NO_REASON = "We know of no reason for this difference."


class Verdict(Enum):
    AGREES = "Agree"
    MISPRINT = "Misprints, explained"
    UNEXPLAINED = "Unexplained"


@dataclass(frozen=True)
class Comparison:
    """A number as printed, and ours. Those with a `column` are set out as the paper's table is."""

    row: str
    printed: str
    ours: float
    known_fault: str = ""
    column: str = ""

    @property
    def decimals(self) -> int:
        return len(self.printed.partition(".")[2])

    @property
    def _excess(self) -> float:
        """How much further from 0 ours is, in units of the last printed digit."""
        printed = float(self.printed)
        return math.copysign(1, printed) * (self.ours - printed) * 10**self.decimals

    @property
    def is_truncated(self) -> bool:
        """Whether the printed digits are the first of ours, though ours rounds up."""
        return float(self.printed) != 0 and 0.5 < self._excess < 1

    @property
    def verdict(self) -> Verdict:
        if abs(self._excess) <= 0.5 or self.is_truncated:
            return Verdict.AGREES
        return Verdict.MISPRINT if self.known_fault else Verdict.UNEXPLAINED

    @property
    def remark(self) -> str:
        if self.is_truncated:
            return "Agrees to its printed digits: the paper truncates, and does not round."
        return "Agrees." if self.verdict is Verdict.AGREES else self.known_fault or NO_REASON


@dataclass(frozen=True)
class FormulaCheck:
    """A value that the paper does not print, but that we evaluated from one of its formulas."""

    row: str
    evaluated: float
    ours: float
    known_fault: str = ""
    tolerance: float = 1e-8
    """Relative, for the error of our own evaluation."""

    @property
    def holds(self) -> bool:
        return math.isclose(self.ours, self.evaluated, rel_tol=self.tolerance)

    @property
    def remark(self) -> str:
        if self.holds:
            return f"The same to {-math.log10(self.tolerance):.0f} digits."
        return self.known_fault or NO_REASON
