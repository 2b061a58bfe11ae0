"""`jaxepi doctor`: what this machine offers, and whether its kernels give the right answers."""

import argparse
from typing import Any

from jaxepi.cli.columns import aligned


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "doctor",
        help="describe this machine, and check its kernels against known answers",
        description="Say which devices, cores, memory and versions jaxepi sees, and why a GPU is "
        "not used. Then run and time a few sweeps whose answers are known. The exit status is 1 "
        "if one is wrong.",
    )
    parser.add_argument("--no-checks", action="store_true", help="only describe the machine")
    parser.set_defaults(handler=doctor)


def doctor(arguments: argparse.Namespace) -> int:
    from jaxepi.cli.doctor import inventory

    devices, failure = inventory.started_devices()
    print("Machine", *aligned(inventory.machine(devices, failure)), sep="\n")
    print("\nVersions", *aligned(inventory.versions()), sep="\n", flush=True)
    if arguments.no_checks or not devices:
        return int(not devices)

    if probes := inventory.probes(devices):
        print("\nProbes of jaxepi's own GPU kernels", *aligned(probes), sep="\n", flush=True)

    from jaxepi.cli.doctor.checks import CHECKS, HEADING, carried_out

    print(f"\nChecks on {devices[0].device_kind}, in float64\n{HEADING}", flush=True)
    failed = 0
    for name, check in CHECKS.items():
        passed, line = carried_out(name, check, on_cpu=devices[0].platform == "cpu")
        failed += not passed
        print(line, flush=True)
    if failed:
        print(f"\n{failed} of {len(CHECKS)} checks failed. Do not trust results from this set-up.")
    else:
        print(f"\nAll {len(CHECKS)} checks passed.")
    return int(failed > 0)
