"""The usual mistakes in a model's functions, each with its line and its remedy."""

import dis
import functools
import linecache
import re
import traceback
from types import CodeType

import jax

from jaxepi.errors import InputError
from jaxepi.models.tracing.user_code import LIBRARY_FOLDERS

_ADVICE: dict[type, str] = {
    jax.errors.TracerBoolConversionError: (
        "Python's if, and, or, min and max cannot see a value that stands for many points at "
        "once. Write jnp.where(condition, a, b), & and |, jnp.minimum or jnp.maximum."
    ),
    jax.errors.TracerArrayConversionError: (
        "NumPy cannot take a value that stands for many points at once. Use jax.numpy: "
        "jnp.exp for np.exp, and jnp.asarray(table)[t] to look up a table."
    ),
    jax.errors.TracerIntegerConversionError: (
        "A value that stands for many points at once cannot index a list or size a loop. "
        "Write jnp.asarray(table)[t], or jax.lax.fori_loop."
    ),
    jax.errors.ConcretizationTypeError: (
        "math, float() and int() cannot take a value that stands for many points at once. "
        "Use jax.numpy: jnp.exp for math.exp, jnp.floor for int."
    ),
}
_FRACTIONAL_INDEX = (
    "An index must be a whole number, which t is not in continuous time. Write "
    "table[t.astype(int)], or table[(t // 7).astype(int)] for weeks, or use jnp.interp."
)
_POWER = "In Python a power is written **, not ^: s.I**2, or 10**6."
_BESIDE_A_NUMBER = re.compile(r"(?<![\w.])(?![01]\b)\d+ *\^|\^ *(?![01]\b)\d+\b")


def blamed_on_user(error: BaseException) -> InputError:
    """`error` as a message that points at the last line of the user's that it passed through."""
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if not frame.filename.startswith(LIBRARY_FOLDERS)]
    advice = next((text for kind, text in _ADVICE.items() if isinstance(error, kind)), None)
    if "Indexer must have integer" in str(error):
        advice = _FRACTIONAL_INDEX
    if isinstance(error, TypeError) and re.search(r"xor\b|for \^", str(error)):
        advice = _POWER
    problem = advice or f"{type(error).__name__}: {error}"
    if not theirs:
        return InputError(problem)
    frame = theirs[-1]
    source = f"\n    {frame.line}" if frame.line else ""
    return InputError(f"{frame.filename}, line {frame.lineno}:{source}\n{problem}")


@functools.lru_cache(4096)
def check_powers(code: CodeType) -> None:
    """Refuse a ^ beside a decimal number above 1. On floats, any ^ fails when it is traced.

    Python's ^ is exclusive or. It makes 12 of 10^6 as it compiles, so only the source shows that.
    """
    for step in dis.get_instructions(code):
        if isinstance(step.argval, CodeType):
            check_powers(step.argval)
        is_number = step.opname in ("LOAD_CONST", "LOAD_SMALL_INT", "RETURN_CONST")
        is_number = is_number and isinstance(step.argval, int | float)
        at = step.positions
        if (is_number or step.argrepr == "^") and at and at.lineno and at.lineno == at.end_lineno:
            line = linecache.getline(code.co_filename, at.lineno)
            source = line.encode()[at.col_offset : at.end_col_offset].decode(errors="ignore")
            if _BESIDE_A_NUMBER.search(source):
                raise InputError(
                    f"{code.co_filename}, line {at.lineno}:\n    {line.strip()}\n{_POWER} "
                    "For the exclusive or of bits, write jnp.bitwise_xor."
                )
