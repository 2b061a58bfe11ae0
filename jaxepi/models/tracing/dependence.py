"""Which variables feed which, read from the traced computation."""

from jaxepi.compiler.program import Operation, Program

# A result can depend on what goes into these while its slope is 0.
_FLAT_IN_PLACES = {
    "lt", "le", "gt", "ge", "eq", "ne", "max", "min", "clamp", "sign", "floor", "ceil", "round",
    "reduce_max", "reduce_min", "argmax", "argmin", "stop_gradient", "sort", "total_lt", "total_le",
}  # fmt: skip

Sources = tuple[set[int], set[int]]
"""All the inputs that reach a value, and those that do so unseen."""


def unseen_by_slopes(program: Program) -> list[set[int]]:
    """For each output, the inputs that reach it through a comparison, a rounding or the like."""
    return [unseen for _, unseen in _from_inputs(program)]


def reaching(program: Program) -> list[set[int]]:
    """For each output, the inputs that it is computed from."""
    return [reached for reached, _ in _from_inputs(program)]


def _from_inputs(program: Program) -> list[Sources]:
    return _sources(program, [({i}, set()) for i in range(len(program.inputs))])


def _sources(program: Program, given: list[Sources]) -> list[Sources]:
    return program.interpreted(given, lambda _: (set(), set()), _apply)


def _apply(operation: Operation, operands: list[Sources]) -> list[Sources]:
    if operation.name == "call":
        return _sources(operation.programs[0], operands)
    reached, unseen = (set[int]().union(*(x[i] for x in operands)) for i in (0, 1))
    return [(reached, reached if _is_flat(operation) else unseen)] * len(operation.outputs)


def _is_flat(operation: Operation) -> bool:
    name = operation.name
    if name == "convert":
        return operation.outputs[0].dtype.kind != "f"
    inner = (part for program in operation.programs for part in program.operations)
    return name in _FLAT_IN_PLACES or (name != "custom_call" and any(map(_is_flat, inner)))
