"""The kinds of long-run behaviour that `equilibrium` tells apart."""

from enum import IntEnum


class Case(IntEnum):
    DIES_OUT = 1
    MONOTONE = 2
    DAMPED_OSCILLATION = 3
    BISTABLE = 4
    UNSTABLE = 5
