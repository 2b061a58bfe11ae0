"""How many points run side by side. A plan says what a point works on, and no more."""

from jaxepi.analyses.base import Plan

_NUMBERS_IN_CACHE = 2**15
_GPU_WIDENING = 256


def most_lanes(plan: Plan, platform: str) -> int:
    """As many points as fit in the cache of a CPU's core, or far more, to keep a GPU busy."""
    if plan.on_host:
        return plan.lanes or 1
    on_cpu = plan.lanes or max(int(_NUMBERS_IN_CACHE / plan.working_set), 1)
    return on_cpu if platform == "cpu" else on_cpu * _GPU_WIDENING
