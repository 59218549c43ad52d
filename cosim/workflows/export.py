"""A federation that runs without `cosim run`: under `helics run`, or on several hosts."""

from __future__ import annotations

import json
import shlex
import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosim.errors import InputError
from cosim.federation.configs import BrokerAddress, broker_key, federate_config, parse_address
from cosim.federation.protocol import Role
from cosim.scenario.federation import STANDARD_PORT
from cosim.scenario.load import Overrides, load_scenario
from cosim.scenario.schema import Scenario

if TYPE_CHECKING:
    import pandas as pd

    from cosim.case import Case

RUNNER = "runner.json"
_SCENARIO = "scenario.toml"
_PROGRAMS = "federates"


def export(
    scenario: str | Path | Scenario,
    *,
    out: str | Path,
    overrides: Overrides = None,
    force: bool = False,
    broker: str | None = None,
) -> pd.DataFrame:
    """Write a folder with the scenario, its input files, HELICS configurations and a runner file.

    Args:
        scenario: A scenario file, the name of a bundled scenario, or what `load_scenario`
            returned.
        out: The folder to write.
        overrides: Scenario keys to change: a mapping such as `{"time.duration": "10min"}`, or
            "KEY=VALUE" texts as `--set` takes them.
        force: Write into the folder even if it is not empty.
        broker: The "HOST:PORT" at which every host reaches the broker. No broker is started where
            the scenario names one in `federation.broker`.

    Returns:
        A table with a row for each `process`, and the `command` that starts it in the folder. Its
        `attrs["warnings"]` names what `feeder.glm`, the same feeder for GridLAB-D, does not carry
        over.
    """
    scenario = load_scenario(scenario, overrides)
    address = _address(scenario, broker)

    import pandas as pd

    from cosim.case import load_case
    from cosim.federation.messages import Messages
    from cosim.plants.events import check_events
    from cosim.workflows.packing import pack

    case = load_case(scenario)
    check_events(case)
    commands = _commands(scenario, address)
    packed, (glm, warnings) = pack(scenario), _glm(case)
    documents: dict[str, Any] = {
        RUNNER: _runner(commands, scenario.federation.prefix),
        "powerflow.json": federate_config("powerflow", case, address, exported=True),
        "controller.json": federate_config("controller", case, address, exported=True),
        "layout.json": Messages(case).layout(),
    }
    files = {name: (json.dumps(each, indent=2) + "\n").encode() for name, each in documents.items()}
    files |= {_SCENARIO: packed.scenario.encode(), **packed.files, **glm}
    _write(Path(out).expanduser(), files, force)

    rows = [(name, shlex.join(["python", *words])) for name, words in commands.items()]
    table = pd.DataFrame(rows, columns=["process", "command"])
    table.attrs["warnings"] = warnings
    return table


def _address(scenario: Scenario, broker: str | None) -> BrokerAddress:
    federation = scenario.federation
    port = federation.port or STANDARD_PORT
    address = parse_address(
        broker or federation.broker or federation.interface, port, broker_key(federation)
    )
    if address.host == "0.0.0.0":
        raise InputError("--broker: give the address at which the federates reach the broker.")
    return address


def _commands(scenario: Scenario, address: BrokerAddress) -> dict[str, list[str]]:
    """Python's arguments for each process of ours."""
    federation = scenario.federation
    commands = {}
    if not federation.broker:
        commands["broker"] = [
            *("-m", f"{_PROGRAMS}.broker", f"--federates={federation.size}"),
            *(f"--interface={address.host}", f"--port={address.port}"),
            *([f"--key={address.key}"] if address.key else []),
        ]
    roles: dict[Role, str] = {"powerflow": federation.plant, "controller": federation.controller}
    for role in (role for role, whose in roles.items() if whose == "own"):
        commands[role] = ["-m", f"{_PROGRAMS}.{role}", _SCENARIO]
    return commands


def _runner(commands: dict[str, list[str]], prefix: str | None) -> dict[str, Any]:
    python = Path(sys.executable).as_posix()
    return {
        "name": "feeder-cosim",
        "broker": False,  # the one that `helics run` would add can outlive it
        "federates": [
            {
                "name": f"{prefix}_{name}".replace("/", "_") if prefix else name,  # and its log's
                "host": "localhost",
                "directory": ".",
                "exec": shlex.join([python, *words]),
            }
            for name, words in commands.items()
        ],
    }


def _glm(case: Case) -> tuple[dict[str, bytes], list[str]]:
    if case.opendss is None:
        return {}, []
    from cosim.plants.gridlabd import export_glm

    with tempfile.TemporaryDirectory() as scratch:
        try:
            path, notes = export_glm(case, Path(scratch))
        except InputError as error:
            if case.scenario.plant.engine == "gridlabd":
                raise
            return {}, [f"No GridLAB-D model was written: {error}"]
        return {path.name: path.read_bytes()}, [f"{path.name}: {note}" for note in notes]


def _write(folder: Path, files: dict[str, bytes], force: bool) -> None:
    from cosim.workflows.packing import write_files

    try:
        if folder.is_dir() and any(folder.iterdir()):
            runner = folder / RUNNER
            is_export = runner.is_file() and f"-m {_PROGRAMS}.".encode() in runner.read_bytes()
            clashes = [name for name in files if (folder / name).exists()]
            if clashes and not is_export:
                raise InputError(
                    f"{folder}: is not an export, and one would overwrite its {clashes[0]}."
                    " Give another folder with --out."
                )
            if not force:
                raise InputError(f"{folder}: is not empty. Add --force, or give another --out.")
            if is_export:
                (folder / "feeder.glm").unlink(missing_ok=True)
        write_files(files, folder)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write here: {error.strerror}. Give another --out."
        ) from None
