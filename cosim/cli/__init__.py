"""The `cosim` command. Each command is a thin call of a public function."""

import io
import sys
from importlib import import_module

import typer

from cosim.errors import InputError, RunError

COMMANDS = (
    "run",
    "dispatch",
    "check",
    "init",
    "validate",
    "report",
    "sweep",
    "export",
    "relax",
    "scan",
)

app = typer.Typer(
    help="Test battery and PV control on a distribution feeder, in closed loop.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.callback()(lambda: None)
for _name in COMMANDS:
    app.command(_name)(import_module(f"cosim.cli.{_name}").command)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a bus name may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="cosim")
    except (InputError, RunError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
