"""Let a thread pause in its long loops, and go on from there at the next launch.

Each turn of such a loop burns some of the thread's %fuel. When that is gone, the thread saves its
live values in its scratch, sets %paused and returns. So no launch lasts long enough to hold up
Ctrl-C, or to be killed by a display's watchdog. On the first launch %fresh is 1.

The way back in leads through the head of each loop around the paused one, so that every loop
keeps a single entry, at which a warp's threads can come together again.
"""

import re
from collections import defaultdict
from collections.abc import Iterable

from jaxepi.compiler.translation.arrays import Arrays
from jaxepi.compiler.translation.code import Block, Loop, scalar_type

WARP, MOST_FUEL = 32, 2**30
_ROW = 8 * WARP
"""The bytes in which a warp saves one value."""
_DONE = -1
_VALUE, _LABEL = re.compile(r"%v\d+"), re.compile(r"label %([\w.]+)")
_WAY = re.compile(r"\[(%v\d+), %([\w.]+)\]")


def make_resumable(code: Arrays) -> int:
    """Finish the function, whose first block must only find addresses. Gives a warp's scratch."""
    last = code.block
    last.ending = "ret void"
    if not code.long_loops:
        return code.scratch_bytes
    live = _live_after_phis(code.blocks)
    always = {_defined(line) for line in code.blocks[0].lines}
    saved = {x.head.label: sorted(live[x.head.label] - always) for x in code.long_loops}
    types = {name: scalar_type(code.values[name].dtype) for x in saved.values() for name in x}
    heads = {x.label: x for loop in code.long_loops for x in (*loop.around, loop.head)}
    _through_variables(code.blocks, types)
    tops = {label: _split_off_phis(head, code.blocks) for label, head in heads.items()}

    entry, start = code.blocks[0], code.blocks[0].ending
    entry.lines += [
        f"%rows = getelementptr i8, ptr %scratch, i64 {code.scratch_bytes}",
        "%own = getelementptr i64, ptr %rows, i64 %lane",
        "%stopped = load i32, ptr %own",
        "%begins = icmp ne i64 %fresh, 0",
        "%goal = select i1 %begins, i32 0, i32 %stopped",
        "%filled = trunc i64 %fuel to i32",
        "store i32 %goal, ptr %goal.slot",
        "store i32 %filled, ptr %fuel.slot",
    ]
    last.lines.append(f"store i32 {_DONE}, ptr %own")
    # For the entry and for each loop's head: the next block on the way to each paused loop.
    ways: dict[str, dict[int, str]] = defaultdict(dict, {"": {_DONE: "spare"}})
    added = []
    for number, loop in enumerate(code.long_loops, 1):
        steps = ["", *(head.label for head in loop.around)]
        targets = [*(f"{label}.enter" for label in steps[1:]), f"{loop.head.label}.restore"]
        for step, target in zip(steps, targets, strict=True):
            ways[step][number] = target
        names = {name: types[name] for name in saved[loop.head.label]}
        added += _pause(loop, number, names, tops[loop.head.label])
    entry.ending = _switch("%goal", start.removeprefix("br label %"), ways.pop(""))
    for label, top in tops.items():
        onward = f"{label}.check" if label in saved else label
        top.ending = f"br label %{onward}"
        if label in ways:
            top.lines.append(f"%{label}.goal = load i32, ptr %goal.slot")
            top.ending = _switch(f"%{label}.goal", onward, ways[label])
            added.append(Block(f"{label}.enter", [], f"br label %{top.label}"))
            top.lines = [x + f", [undef, %{label}.enter]" * _is_phi(x) for x in top.lines]
    code.blocks += [*tops.values(), *added]
    variables = types | {"%goal": "i32", "%fuel": "i32"}
    code.variables += [f"{name}.slot = alloca {kind}" for name, kind in variables.items()]
    return code.scratch_bytes + _ROW * (1 + max(map(len, saved.values())))


def _pause(loop: Loop, number: int, types: dict[str, str], top: Block) -> list[Block]:
    """The blocks that burn a turn's fuel, save the live values and restore them."""
    label = loop.head.label
    check = Block(f"{label}.check")
    check.lines = [
        f"%{label}.fuel = load i32, ptr %fuel.slot",
        f"%{label}.left = sub i32 %{label}.fuel, {min(loop.work, MOST_FUEL)}",
        f"store i32 %{label}.left, ptr %fuel.slot",
        f"%{label}.dry = icmp slt i32 %{label}.fuel, 0",
    ]
    check.ending = f"br i1 %{label}.dry, label %{label}.save, label %{label}"
    save = Block(f"{label}.save", [f"store i32 {number}, ptr %own", "store i32 1, ptr %paused"])
    restore = Block(f"{label}.restore", ["store i32 0, ptr %goal.slot"])
    save.ending, restore.ending = "ret void", f"br label %{top.label}"
    for row, (name, kind) in enumerate(types.items(), 1):
        for block in (save, restore):
            value, place = f"{name}.{block.label}", f"{name}.{block.label}.at"
            source, target = (f"{name}.slot", place)[:: 1 if block is save else -1]
            block.lines += [
                f"{place} = getelementptr i8, ptr %own, i64 {_ROW * row}",
                f"{value} = load {kind}, ptr {source}",
                f"store {kind} {value}, ptr {target}",
            ]
    for at, line in enumerate(top.lines):
        if _is_phi(line):
            name = _defined(line)
            value = f"{name}.{restore.label}" if name in types else "undef"
            top.lines[at] += f", [{value}, %{restore.label}]"
    return [check, save, restore]


def _switch(goal: str, otherwise: str, targets: dict[int, str]) -> str:
    cases = " ".join(f"i32 {number}, label %{label}" for number, label in targets.items())
    return f"switch i32 {goal}, label %{otherwise} [{cases}]"


def _split_off_phis(head: Block, blocks: Iterable[Block]) -> Block:
    """A new block before `head`, with its phis and the stores of their values."""
    names = {_defined(line) for line in head.lines if _is_phi(line)}
    count = len(names) + sum(
        line.endswith(".slot") and _stored(line) in names for line in head.lines
    )
    top = Block(f"{head.label}.top", head.lines[:count])
    del head.lines[:count]
    for block in blocks:
        if block.ending == f"br label %{head.label}":
            block.ending = f"br label %{top.label}"
    return top


def _is_phi(line: str) -> bool:
    return " = phi " in line


def _defined(line: str) -> str:
    return line.partition(" = ")[0] if line.startswith("%") else ""


def _stored(line: str) -> str:
    return line.rpartition(" ")[2].removesuffix(".slot") if line.startswith("store") else ""


def _live_after_phis(blocks: list[Block]) -> dict[str, set[str]]:
    """For each block, the values that may still be read once its phis are done."""
    phis = {x.label: {_defined(line) for line in x.lines if _is_phi(line)} for x in blocks}
    live: dict[str, set[str]] = {}
    made = {x.label: {_defined(line) for line in x.lines} - phis[x.label] for x in blocks}
    for block in blocks:
        text = "\n".join([*(line for line in block.lines if not _is_phi(line)), block.ending])
        live[block.label] = set(_VALUE.findall(text)) - made[block.label]
    for line in (line for block in blocks for line in block.lines if _is_phi(line)):
        for name, label in _WAY.findall(line):
            live[label] |= {name} - made[label]
    following = {block.label: _LABEL.findall(block.ending) for block in blocks}
    growing = True
    while growing:
        growing = False
        for label in reversed(following):
            before = len(live[label])
            for other in following[label]:
                live[label] |= live[other] - phis[other] - made[label]
            growing |= len(live[label]) > before
    return live


def _through_variables(blocks: list[Block], types: dict[str, str]) -> None:
    """Store these values as they are made and load them for each use, so that they can be restored.

    LLVM takes them back into registers.
    """
    loads: dict[str, dict[str, str]] = defaultdict(dict)

    def loaded(name: str, label: str) -> str:
        if name not in types or name in made[label]:
            return name
        loads[label][name] = f"{name}.{label} = load {types[name]}, ptr {name}.slot"
        return f"{name}.{label}"

    def stores(lines: list[str]) -> list[str]:
        names = [name for name in map(_defined, lines) if name in types]
        return [f"store {types[name]} {name}, ptr {name}.slot" for name in names]

    made = {block.label: set(map(_defined, block.lines)) for block in blocks}
    parts = {}
    for block in blocks:

        def reading(line: str, label: str = block.label) -> str:
            if _is_phi(line):
                return _WAY.sub(lambda way: f"[{loaded(way[1], way[2])}, %{way[2]}]", line)
            return _VALUE.sub(lambda name: loaded(name[0], label), line)

        lines, block.ending = list(map(reading, block.lines)), reading(block.ending)
        count = sum(map(_is_phi, lines))
        parts[block.label] = lines[:count], lines[count:]
    for block in blocks:
        phis, rest = parts[block.label]
        block.lines = [*phis, *stores(phis), *loads[block.label].values(), *rest, *stores(rest)]
