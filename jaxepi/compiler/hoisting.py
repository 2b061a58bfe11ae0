"""Move costly operations out of the loops that do not change them.

The translation lifts single instructions as it writes them. It cannot lift a read from memory, or
a function such as the cosine, which has a branch in it.
"""

from collections.abc import Container

from jaxepi.compiler.program import LOOPS, Operation, Program, Slot, loop_operands

_STAY = ("largest_lane", "empty")


def hoisted(program: Program, costly: Container[str]) -> Program:
    """For a flat program. `costly` holds names of operations."""
    operations: list[Operation] = []
    for operation in program.operations:
        if operation.programs:
            inner = tuple(hoisted(x, costly) for x in operation.programs)
            operation = operation._replace(programs=inner)
        operations += _opened(operation, costly) if operation.name in LOOPS else [operation]
    return Program(program.inputs, operations, program.outputs)


def _opened(loop: Operation, costly: Container[str]) -> list[Operation]:
    """What comes out of the loop, and then the loop, which takes the results as constants."""
    body, count = loop.programs[-1], loop.options["constants"]
    constants = loop_operands(loop, loop.inputs)[loop.name == "while"]
    outside = dict(zip(body.inputs, constants, strict=False))
    fixed, invariant = set(outside), []
    for operation in body.operations:
        movable = not operation.programs and operation.name not in _STAY
        if movable and all(x in fixed or x.known is not None for x in operation.inputs):
            invariant.append(operation)
            fixed.update(operation.outputs)
    wanted = [slot for x in invariant if x.name in costly for slot in x.outputs]
    if not wanted:
        return [loop]
    moved = Program([], invariant, wanted).pruned().operations
    outside |= {slot: Slot(slot.shape, slot.dtype) for x in moved for slot in x.outputs}
    rest = [x for x in body.operations if x.outputs[0] not in outside]
    read = {*body.outputs, *(slot for x in rest for slot in x.inputs)}
    passed = [slot for x in moved for slot in x.outputs if slot in read]

    def there(slots: list[Slot]) -> list[Slot]:
        return [outside.get(slot, slot) for slot in slots]

    at = count + loop.options.get("tested", 0)
    body = Program([*body.inputs[:count], *passed, *body.inputs[count:]], rest, body.outputs)
    return [
        *(x._replace(inputs=there(x.inputs), outputs=there(x.outputs)) for x in moved),
        loop._replace(
            inputs=[*loop.inputs[:at], *there(passed), *loop.inputs[at:]],
            options={**loop.options, "constants": count + len(passed)},
            programs=(*loop.programs[:-1], body),
        ),
    ]
