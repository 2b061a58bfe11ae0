"""`jaxepi show`: what a store holds, and how much of it is done."""

import argparse
from typing import Any


def add_parser(commands: Any) -> None:
    summary = "say what a store holds, and how much is done"
    parser = commands.add_parser("show", help=summary, description=f"{summary.capitalize()}.")
    parser.add_argument("store", metavar="STORE")
    parser.set_defaults(handler=show)


def show(arguments: argparse.Namespace) -> None:
    from jaxepi.cli.summary import Summary, open_with_status

    print(*Summary(open_with_status(arguments.store)).full(), sep="\n")
