"""`jaxepi reproduce`: the papers' tables and figures."""

import argparse
from pathlib import Path
from typing import Any

from jaxepi.reproduce import PAPERS


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "reproduce",
        help="regenerate the tables and figures of the five papers",
        description="Regenerate the papers' tables and figures as PNG and CSV, with an "
        "index.html that sets each printed value beside ours.",
    )
    add = parser.add_argument
    add("paper", metavar="PAPER", nargs="?", help=f"only one of {', '.join(PAPERS)}")
    add("-o", "--out", metavar="DIR", default="results/papers", help="(default: %(default)s)")
    parser.set_defaults(handler=reproduce)


def reproduce(arguments: argparse.Namespace) -> None:
    from jaxepi.reproduce.report import write_report

    print(f"Wrote {write_report(Path(arguments.out), arguments.paper)}.")
