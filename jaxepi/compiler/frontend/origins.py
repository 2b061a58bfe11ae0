"""Where in the source an operation comes from, and what that shows of its author's intent."""

import os
from collections.abc import Callable
from types import CodeType

import jaxepi
from jaxepi.compiler.frontend.reading import JAX_FOLDER
from jaxepi.compiler.program import Operation, Program

OUR_FOLDER = os.path.dirname(jaxepi.__file__) + os.sep


def _frames(operation: Operation) -> list[CodeType]:
    """The code that led to an operation, innermost first."""
    traceback = operation.source.source_info.traceback
    return traceback.raw_frames()[0] if traceback else []


def _caller(frames: list[CodeType]) -> CodeType | None:
    return next((code for code in frames if not code.co_filename.startswith(JAX_FOLDER)), None)


def is_written_by_us(operation: Operation) -> bool:
    caller = _caller(_frames(operation))
    return caller is not None and caller.co_filename.startswith(OUR_FOLDER)


def line_of(operation: Operation) -> str:
    """As 'file.py, line 3'."""
    frames = getattr(operation.source.source_info.traceback, "frames", ())
    frame = next((x for x in frames if not x.file_name.startswith(JAX_FOLDER)), None)
    return f"{frame.file_name}, line {frame.line_num}" if frame else "an unknown line"


def written_as(program: Program, matches: Callable[[Operation], bool]) -> Operation | None:
    """The first operation that `matches`, or the call to JAX's library that it lies in."""
    for operation in program.operations:
        if matches(operation):
            return operation
        for inner in operation.programs:
            if found := written_as(inner, matches):
                return operation if operation.options.get("library") else found
    return None


def clips_on_request(operation: Operation) -> bool:
    """`table.at[t].get(mode="clip")` has the trace of `table[t]`. Only its source differs."""
    if operation.name != "window":
        return False
    caller = _caller(frames := _frames(operation))
    if caller is None or caller.co_filename.startswith(OUR_FOLDER):
        return False
    return frames[frames.index(caller) - 1].co_name == "get" and "clip" in caller.co_consts


def holds_last_knot(operation: Operation) -> bool:
    """Whether it is `jnp.interp`, and ends in where(x > xp[-1], fp[-1], ...)."""
    if operation.options.get("library") != "interp":
        return False
    *steps, last = operation.programs[0].operations
    makers = {slot: step.name for step in steps for slot in step.outputs}
    return [makers.get(slot) for slot in last.inputs[:2]] == ["gt", "reshape"]
