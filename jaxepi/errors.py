"""What jaxepi raises and warns, and the wording that its messages share."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType

R0_NAMES = ("R0", "r0")
"""They are kept for the reproduction number, so neither is an initial value."""


class InputError(ValueError):
    """A mistake in a model, an option or a file. Its message says where, and what is right."""


class SweepWarning(UserWarning):
    """The sweep went ahead, but needs a second look: some points failed, for example."""


def listed(names: Iterable[object], last: str = "and") -> str:
    """'a, b and c'."""
    *most, final = [str(name) for name in names] or ["nothing"]
    return f"{', '.join(most)} {last} {final}" if most else final


def shown(value: object) -> str:
    """A value for a message, however large it is."""
    try:
        text = repr(value)
    except RecursionError:
        return "nested too deeply"
    except ValueError:  # Python refuses to print a very long integer.
        return "a value with thousands of digits"
    return text if len(text) <= 60 else text[:56] + " ..."


def suggestion(name: object, known: Iterable[str]) -> str:
    """' Did you mean "x"?' for the nearest known name, or '' if none is near."""
    by_lower_case = {option.lower(): option for option in known}
    if name in R0_NAMES and f"{str(name)[0]}_initial" in by_lower_case.values():
        return r0_hint(str(name))
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    return f' Did you mean "{by_lower_case[nearest[0]]}"?' if nearest else ""


def r0_hint(name: str) -> str:
    return (
        f" The class {name[0]} starts at {name[0]}_initial. To set the reproduction number, tie a "
        f'rate to it, as in derived={{"beta": "{name} * g"}}.'
    )


def check_names(given: Iterable[object], known: Iterable[str], where: str, owner: str) -> None:
    """Refuse the first of the `given` names that `owner` does not take."""
    known = list(known)
    for name in given:
        if name not in known:
            raise InputError(
                f'{where} has "{name}". {owner} takes {listed(known)}.{suggestion(name, known)}'
            )


def check_choice(key: str, value: object, choices: Iterable[str]) -> str:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"{key} is {shown(value)}, but must be {listed(choices, 'or')}."
            + suggestion(value if isinstance(value, str) else "", choices)
        )
    return value


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'{purpose} needs the extra "{extra}". In a clone of jaxepi, run: '
            f'pip install ".[{extra}]"  (elsewhere: pip install {module})'
        ) from None
