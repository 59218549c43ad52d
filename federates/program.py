"""What the two federates have in common: the command line, joining, and closing the folder."""

import argparse
import json
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosim.case import Case, load_case
from cosim.errors import InputError, RunError
from cosim.federation import protocol
from cosim.federation.configs import BrokerAddress, federate_config, optional_keys, parse_address
from cosim.federation.job import Job
from cosim.federation.protocol import Role
from cosim.scenario.load import load_scenario
from federates.link import Link
from federates.process import Process, collect_again

if TYPE_CHECKING:
    from cosim.results.recorder import Recorder

Work = Callable[[Job, Case, Link, Process], None]


def main(role: Role, description: str | None, work: Work) -> None:
    """Load the case, start to join the federation, and do a federate's work."""
    supervised = sys.argv[1:] == ["--supervised"]
    arguments = None if supervised else _parser(role, description).parse_args()
    process = Process(supervised)
    # The thread that talks to HELICS must not wait 5 ms for its turn.
    sys.setswitchinterval(0.0005)

    link = Link(process)

    def join_and_work() -> None:
        job = _job(role, arguments) if arguments else process.read_job()
        case = load_case(job.scenario)
        config = job.helics
        if isinstance(config, BrokerAddress):
            config = federate_config(role, case, config)
        assert config
        link.join(config, job.scenario.federation, optional_keys(role, case))
        work(job, case, link, process)
        with process.stoppable():
            link.leave()

    process.main(join_and_work, protocol.TITLES[role], link.abort)


@contextmanager
def recording(
    recorder: "Recorder", process: Process, title: str, warnings: Callable[[], Sequence[str]]
) -> Iterator[None]:
    """Leave the run folder with the right status, however the steps inside end."""
    collect_again()
    try:
        yield
    except BaseException as error:
        kind, cause = process.explain(error, title)
        with suppress(RunError, InputError):  # the first failure is the one to tell
            recorder.finish("interrupted" if kind == "stopped" else "failed", cause, warnings())
        raise
    recorder.finish("complete", warnings=warnings())


def _parser(role: Role, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=f"python -m federates.{role}", description=description)
    parser.add_argument("scenario", help="the scenario that `cosim export` wrote")
    parser.add_argument(
        "--config", type=Path, default=f"{role}.json", help="the HELICS configuration"
    )
    parser.add_argument("--broker", metavar="HOST:PORT", help="in place of the configuration's")
    parser.add_argument(
        "--out", type=Path, default="run", help="the run folder, if this federate writes it"
    )
    parser.add_argument("--force", action="store_true", help="replace an earlier run there")
    parser.add_argument("--resume", action="store_true", help="continue an earlier run there")
    return parser


def _job(role: Role, arguments: argparse.Namespace) -> Job:
    scenario = load_scenario(arguments.scenario)
    config = _read_config(arguments.config)
    if not str(config.get("name")).startswith(protocol.Keys(scenario.federation.prefix).named("")):
        raise InputError(
            f"{arguments.config}: was written for another federation.prefix. Export again."
        )
    if arguments.broker:
        config["broker_address"] = str(parse_address(arguments.broker))
    if arguments.force and arguments.resume:
        raise InputError("--force discards a run and --resume continues it: give only one.")
    writes = role == "powerflow" or scenario.federation.plant == "outside"
    folder = arguments.out.resolve() if writes else None
    return Job(scenario, config, folder, arguments.force, arguments.resume)


def _read_config(path: Path) -> dict[str, Any]:
    try:
        config = json.loads(path.read_bytes())
        if not (isinstance(config, dict) and {"publications", "subscriptions"} <= config.keys()):
            raise ValueError("it lists no publications and subscriptions")
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path}: is not a federate's configuration: {error}. `cosim export` writes one."
        ) from None
    return config
