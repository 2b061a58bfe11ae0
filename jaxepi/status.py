"""Why a point has no answer."""

from enum import IntEnum


class Status(IntEnum):
    """The codes in a result's `status`: 0 where a point succeeded, and otherwise why it failed.

    Stores hold these numbers, so a code never changes its meaning.
    """

    OK = 0
    IMPOSSIBLE_PARAMETERS = 1
    NOT_CONVERGED = 2
    LEFT_BOUNDS = 3
    NOT_FINITE = 4
    INVALID_PROBABILITY = 5
    INVALID_RATE = 6
    NEGATIVE_COUNT = 7
    COUNT_OVERFLOW = 8
    TOO_MANY_EVENTS = 9
    ODE_FAILED = 10
    MASS_LOST = 11
    NOT_ISOLATED = 12
    UNDERFLOW = 13
    UNBOUNDED = 14
    ENDLESS_ACTION = 15
    OUTSIDE_TABLE = 16
    INFEASIBLE = 17
    TRUNCATED = 18
    FILTER_COLLAPSED = 19
    PENDING = 100


def flag_attributes(codes: type[IntEnum]) -> dict[str, object]:
    """The CF attributes that name each code."""
    return {
        "flag_values": [int(code) for code in codes],
        "flag_meanings": " ".join(code.name.lower() for code in codes),
    }
