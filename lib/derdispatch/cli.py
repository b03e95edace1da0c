"""The command line. Each command imports what it needs, so that the others start quickly."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from derdispatch import __version__
from derdispatch.errors import DerdispatchError, InputError


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="derdispatch")
    parser.add_argument("--version", action="version", version=f"derdispatch {__version__}")
    commands = parser.add_subparsers(required=True)
    command = commands.add_parser("example")
    command.add_argument("name", nargs="?")
    command.add_argument("folder", nargs="?", type=Path)
    command.set_defaults(run=_example)
    command = commands.add_parser("solve")
    command.add_argument("case", type=Path)
    command.add_argument("--out", type=Path, required=True)
    command.add_argument("--method", default="certified")
    command.set_defaults(run=_solve)
    command = commands.add_parser("powerflow")
    command.add_argument("feeder", type=Path)
    command.add_argument("--out", type=Path, required=True)
    command.set_defaults(run=_powerflow)
    options = parser.parse_args(arguments)
    try:
        return options.run(options)
    except DerdispatchError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1


def _example(options: argparse.Namespace) -> int:
    from derdispatch.case.examples import EXAMPLES, write_example

    if options.name is None:
        print("\n".join(f"{name:<16}{text}" for name, text in EXAMPLES.items()))
    else:
        print(f"Wrote {write_example(options.name, options.folder or Path(options.name))}")
    return 0


def _solve(options: argparse.Namespace) -> int:
    from derdispatch.case.load import load_case
    from derdispatch.methods import solve
    from derdispatch.report.words import summary_lines
    from derdispatch.results.store import save_result

    case = load_case(options.case)
    result = solve(case, options.method)
    print("\n".join(summary_lines(result)))
    save_result(result, options.out, case)
    return 3 if result.attrs["status"] == "infeasible" else 0


def _powerflow(options: argparse.Namespace) -> int:
    from derdispatch.network.opendss import read_feeder
    from derdispatch.network.powerflow import base_power_flow
    from derdispatch.results.atomic import replace_file
    from derdispatch.results.tables import power_flow_csv

    feeder = read_feeder(options.feeder)
    replace_file(options.out, power_flow_csv(feeder, base_power_flow(feeder)))
    print(f"Wrote {options.out}")
    return 0
