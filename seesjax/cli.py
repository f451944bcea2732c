"""The `seesjax` command."""

import argparse
import inspect
import io
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from seesjax.console import printable
from seesjax.errors import ConvergenceWarning
from seesjax.io.table import Table
from seesjax.models.replications import (
    auctions,
    careers,
    demo,
    dynamic,
    entry,
    hidden_types,
    monopoly,
    multiple_equilibria,
)

Command = Callable[..., Iterator[Table | str]]

_REPLICATIONS: dict[str, Command] = {
    "monopoly": monopoly.run,
    "entry": entry.run,
    "entry-simulation": entry.run_simulation,
    "bus": dynamic.run_bus,
    "clubstores": dynamic.run_club_stores,
    "hidden-types": hidden_types.run,
    "careers": careers.run,
    "caltrans": auctions.run_caltrans,
    "timber": auctions.run_timber,
    "multiple-equilibria": multiple_equilibria.run,
}
# A command takes whichever of these its function does.
_OPTIONS: dict[str, tuple[type, str]] = {
    "data": (Path, "the real data: a file for the entry game, and otherwise a folder"),
    "replications": (int, "how many samples to draw"),
    "seed": (int, "decides the samples"),
    "store": (Path, "a folder that keeps finished work, so that a stopped run resumes"),
    "figures": (Path, "the folder for the figures"),
}
_FORMATS = {"text": Table.to_string, "markdown": Table.to_markdown, "latex": Table.to_latex}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and print each table as soon as it is ready."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    options = vars(_parser().parse_args(arguments))
    command, render = options.pop("command"), _FORMATS[options.pop("format")]
    try:
        with warnings.catch_warnings():
            # Every table shows its own failures.
            warnings.simplefilter("ignore", ConvergenceWarning)
            for part in command(**options):
                text = printable(part) if isinstance(part, str) else render(part)
                print(text, end="\n\n", flush=True)
    except (OSError, ValueError) as error:
        print(f"seesjax: {error}", file=sys.stderr)
        return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("seesjax", description="Structural estimation by sieves.")
    commands = parser.add_subparsers(required=True, metavar="{demo,replicate}")
    _add_command(commands, "demo", demo.run)
    replicate = commands.add_parser("replicate", help="Recompute a published table.")
    tables = replicate.add_subparsers(required=True, metavar="TABLE")
    for name, command in _REPLICATIONS.items():
        _add_command(tables, name, command)
    return parser


def _add_command(commands: Any, name: str, command: Command) -> None:
    parser = commands.add_parser(name, help=command.__doc__, description=command.__doc__)
    parser.set_defaults(command=command)
    for option, parameter in inspect.signature(command).parameters.items():
        kind, purpose = _OPTIONS[option]
        required = parameter.default is parameter.empty
        purpose += "" if required or parameter.default is None else " (default: %(default)s)"
        parser.add_argument(
            f"--{option}", type=kind, default=parameter.default, required=required, help=purpose
        )
    parser.add_argument("--format", choices=_FORMATS, default="text", help="how to print tables")
