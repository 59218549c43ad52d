"""The `cosim` command. Each command is a thin call of a public function."""

import atexit
import gc
import io
import sys
from importlib import import_module
from typing import Annotated

import typer

import cosim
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
    "compare-relaxations",
    "scan",
)
FORMER_NAMES = {"compare-relaxations": "relax"}  # these keep working, and `--help` leaves them out

app = typer.Typer(
    help="Test battery and PV control on a distribution feeder, in closed loop.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,  # the boxed help of recent versions prints <bool> after every flag
    pretty_exceptions_enable=False,
)
for _name in COMMANDS:
    _command = import_module(f"cosim.cli.{_name.replace('-', '_')}").command
    app.command(_name, short_help=_command.__doc__)(_command)
    if _name in FORMER_NAMES:
        app.command(FORMER_NAMES[_name], hidden=True)(_command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"feeder-cosim {cosim.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Show the version and exit."
        ),
    ] = False,
) -> None:
    pass


def main() -> None:
    # Walking the imported modules for garbage, at the start and the end, is a third of a short run.
    gc.set_threshold(10_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a bus name may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="cosim")
    except (InputError, RunError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
