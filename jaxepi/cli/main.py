"""The program `jaxepi`: its commands, and how each way of ending is reported."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import jaxepi
from jaxepi.cli.commands import doctor, export, listing, plot, reproduce, run, show
from jaxepi.cli.fit import flags as fit
from jaxepi.cli.process import prepare_process
from jaxepi.errors import InputError, suggestion
from jaxepi.options import as_flag, spelt

FAILED, BAD_INPUT = 1, 2


class _StoreOnce(argparse.Action):
    """Keeps a flag's value, and refuses a second one, which would silently replace it."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        given = vars(namespace).setdefault("_flags_given", {})
        if option_string and self.dest in given:
            parser.error(
                f"{option_string} is given twice, as {given[self.dest]} and as {values}, but takes "
                "one value. Keep one."
            )
        given[self.dest] = values
        setattr(namespace, self.dest, values)


class _Parser(argparse.ArgumentParser):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.register("action", None, _StoreOnce)

    def error(self, message: str) -> NoReturn:
        raise InputError(f'{message}\nSee "{self.prog} --help".')

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        try:
            super()._check_value(action, value)
        except argparse.ArgumentError as error:
            self.error(f"{error}.{suggestion(value, map(str, action.choices or ()))}")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Refuse strays in the command's own parser, which knows the nearest right flag."""
        parsed, strays = super().parse_known_args(args, namespace)
        if strays:
            flag = strays[0].partition("=")[0]
            hint = suggestion(flag, self._option_string_actions) if flag.startswith("-") else ""
            self.error(f"{self.prog} does not take {' '.join(strays)}.{hint}")
        return parsed, strays


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jaxepi",
        description="Parameter sweeps for epidemic models.",
        epilog='Start with "jaxepi run poisson_phase". Each command has its own --help.',
    )
    parser.add_argument("--version", action="version", version=f"jaxepi {jaxepi.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in (run, listing, show, plot, export, fit, reproduce, doctor):
        command.add_parser(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status.

    Without `argv` this is the program itself, and may change settings of the whole process.
    """
    if argv is None:
        prepare_process()
    words = list(sys.argv[1:] if argv is None else argv)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        try:
            return _reported(words or ["--help"])
        except KeyboardInterrupt as stop:
            _failure(str(stop) or "Stopped.")
            if argv is None:
                os._exit(FAILED)  # An ordinary exit would wait for a kernel that is still running.
            return FAILED


def _reported(words: list[str]) -> int:
    try:
        arguments = build_parser().parse_args(words)
        with spelt(as_flag):
            status = arguments.handler(arguments) or 0
        sys.stdout.flush()
        return status
    except SystemExit as done:
        return int(done.code or 0)
    except InputError as error:
        return _failure(str(error), BAD_INPUT)
    except BrokenPipeError:
        # The reader has left. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        return _failure(f"{place}{error.strerror or error}")
    except MemoryError as error:
        return _failure(f"The memory ran out. {error}")


def _failure(message: str, status: int = FAILED) -> int:
    print(f"jaxepi: {message.strip()}", file=sys.stderr, flush=True)
    return status


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
