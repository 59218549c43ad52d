"""Runs a user's model once, until its controls have settled, and keeps what GridLAB-D holds."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cosim.arrays import Complexes
from cosim.errors import InputError
from cosim.network.gridlabd.islands import ISLANDS, has_island
from cosim.network.gridlabd.process import GridlabdError
from cosim.network.gridlabd.retired import Retired
from cosim.network.gridlabd.session import PHASES, Session, number, numbers
from cosim.network.gridlabd.stage import stage
from cosim.network.gridlabd.staged import Staged

Item = dict[str, Any]  # an object's properties, and its class under "class"

LINES = ("overhead_line", "underground_line", "triplex_line")
SWITCHES = ("switch", "recloser", "sectionalizer", "fuse")
LINKS = (*LINES, *SWITCHES, "transformer", "regulator", "series_reactor")
MAX_OBJECTS = 200_000

_DUMP = "object impedance_dump {\n  filename cosim_lines.xml;\n}\n"
_QUIET_MINUTES = 3  # beyond the longest delay of any control
_MOST_MINUTES = 60
_NO_CORE_PU = 1e8  # GridLAB-D's default shunt_impedance is above this
_MOST_LOADS = 40  # each can find one more retired property


@dataclass(frozen=True, eq=False)
class Snapshot:
    path: Path
    staged: Staged
    solver: str
    start: str  # the model's own start time, as GridLAB-D writes it
    frequency_hz: float
    items: dict[str, Item]  # by name
    own_loads: dict[str, dict[str, complex]]  # of plain nodes, before their children add theirs
    lines: dict[str, tuple[Complexes, Complexes]]  # the b and c matrices of each line
    warnings: tuple[str, ...]

    def of(self, *kinds: str) -> list[Item]:
        return [item for item in self.items.values() if item["class"] in kinds]


def take_snapshot(path: Path, solver: str | None, timeout: float) -> Snapshot:
    """With no `solver`, the model's own serves, or the other one where that fails."""
    retired = Retired()
    for loads_left in reversed(range(_MOST_LOADS)):
        staged = stage(path, retired)
        count = sum(len(re.findall(r"\bobject\s", text)) for text in staged.texts.values())
        if not 0 < count <= MAX_OBJECTS:
            raise InputError(f"{path} has {count:,} objects; a model needs 1 to {MAX_OBJECTS:,}.")
        try:
            snapshot = _with_either_solver(path, staged, solver, timeout)
            unchecked = snapshot.solver == "NR" and not snapshot.of("fault_check")
            if unchecked and has_island(snapshot.items):
                staged.texts[Staged.MASTER] += ISLANDS
                return _with_either_solver(path, staged, solver, timeout)
            return snapshot
        except GridlabdError as error:
            if error.in_load and loads_left and retired.learn(error):
                continue
            if error.in_setup:
                raise InputError(f"{path}: {error}") from None
            raise
    raise AssertionError("the last load returns or raises")


def _with_either_solver(path: Path, staged: Staged, solver: str | None, timeout: float) -> Snapshot:
    def load(chosen: str | None) -> Session:
        return Session(staged, chosen, timeout, added=_DUMP, period=60)

    session = load(solver)
    first, own, notes = session.solver, session.own_solver, []
    if session.undefined:
        listed = ", ".join(f"${{{name}}}" for name in session.undefined)
        notes.append(f"The model never defines {listed}, which GridLAB-D reads as nothing.")
    try:
        overridden = own != first and staged.names_solver
        said = f"GridLAB-D solves with {first}, and not with the model's own {own}."
        return _run(path, staged, session, [*[said] * overridden, *notes], overridden)
    except _NeedsNewton as error:
        if solver:
            raise InputError(f'{path}: {error}. Set plant.solver = "NR".') from None
        reason, failure = str(error), None
    except GridlabdError as error:
        error.args = ("\n  ".join([str(error), *notes]),)
        # NR can take its process down when it diverges; FBS does so only on a faulty model.
        if solver or error.hung or not (error.refused or first == "NR"):
            raise
        reason, failure = f"{first} fails on this model", error
    other = "NR" if first == "FBS" else "FBS"
    said = f"GridLAB-D solves with {other}, because {reason}."
    try:
        return _run(path, staged, load(other), [said, *notes], True)
    except (GridlabdError, _NeedsNewton) as error:
        raise failure or error from None


class _NeedsNewton(Exception):
    pass


def _run(
    path: Path, staged: Staged, session: Session, warnings: list[str], replaced: bool
) -> Snapshot:
    """`replaced` says that the session's solver is not the model's own."""
    solver = session.solver
    try:
        ask = session.worker.call
        ends = ask(["by_class", LINKS, ["to", "status"]])
        if not ends:
            raise InputError(f"{path} holds no line or transformer. Name the model's main file.")
        feeds = Counter(link["to"] for link in ends.values() if link["status"] != "OPEN")
        for fed, times in feeds.most_common(1):
            if solver == "FBS" and times > 1:
                raise _NeedsNewton(f"FBS needs a radial feeder and {times} links end at {fed}")
        own = _own_loads(session)
        if not _settle(session):
            warnings.append(
                f"The model's controls still move after {_MOST_MINUTES} minutes;"
                " they are frozen as they stood."
            )
        items = {
            item["name"]: item | {"class": kind}
            for kind, listed in ask(["objects"]).items()
            for item in listed
            if "name" in item
        }
        frequency = number(ask(["variable", "powerflow::nominal_frequency"])).real
        lines = _line_matrices((session.worker.folder / "cosim_lines.xml").read_text("utf-8"))
    finally:
        session.close()
    if replaced and (core_kw := _core_losses_kw(items)):
        warnings[0] += (
            " FBS counts the cores of transformers that are not centre-tapped, about"
            f" {core_kw:.3g} kW here, and NR leaves them out."
        )
    warnings += staged.warnings()
    return Snapshot(
        path, staged, solver, session.start, frequency, items, own, lines, tuple(warnings)
    )


def _core_losses_kw(items: dict[str, Item]) -> float:
    """At rated voltage, in the transformers on which the two solvers differ."""
    total = 0.0
    for item in items.values():
        rule = items.get(item.get("configuration", ""), {})
        if item["class"] == "transformer" and rule["connect_type"] in ("WYE_WYE", "SINGLE_PHASE"):
            ohms_pu = number(rule["shunt_impedance"]).real
            total += rule["power_rating"] / ohms_pu if 0 < ohms_pu < _NO_CORE_PU else 0
    return total


def _own_loads(session: Session) -> dict[str, dict[str, complex]]:
    found: dict[str, dict[str, complex]] = {}
    for kinds, ports in (
        (["node", "meter", "load"], PHASES),
        (["triplex_node", "triplex_meter", "triplex_load"], ("1", "2", "12")),
    ):
        names = [f"{kind}_{port}" for kind in ("power", "shunt") for port in ports]
        for item, values in session.worker.call(["by_class", kinds, names]).items():
            found[item] = {name: x for name, value in values.items() if (x := number(value))}
    return found


def _settle(session: Session) -> bool:
    """Let regulators and capacitors act, and say whether they came to rest."""
    ask = session.worker.call
    rules = ask(["by_class", ["regulator_configuration"], ["Control", "time_delay", "dwell_time"]])
    rules |= ask(["by_class", ["capacitor"], ["control", "time_delay", "dwell_time"]])
    delays = [
        numbers(times).real.sum()
        for control, *times in map(dict.values, rules.values())
        if control != "MANUAL"
    ]
    session.solve([])
    if not delays:
        return True
    state, quiet = None, 0
    for minute in range(1, _MOST_MINUTES):
        session.solve([], at=60 * minute)
        before, state = (
            state,
            [
                ask(["by_class", ["regulator"], [f"tap_{phase}" for phase in PHASES]]),
                ask(["by_class", ["capacitor"], [f"switch{phase}" for phase in PHASES]]),
            ],
        )
        quiet = quiet + 1 if state == before else 0
        if quiet >= _QUIET_MINUTES + max(delays) // 60:
            return True
    return False


def _line_matrices(dump: str) -> dict[str, tuple[Complexes, Complexes]]:
    """Read by pattern: the dump does not escape names, so it need not be well-formed XML."""

    def matrix(letter: str, text: str) -> Complexes:
        return numbers(re.findall(rf"<{letter}\d\d>([^<]*)", text)).reshape(3, 3)

    found = re.finditer(rf"<({'|'.join(LINES)})>\s*<name>(.*?)</name>(.*?)</\1>", dump, re.DOTALL)
    return {line[2]: (matrix("b", line[3]), matrix("c", line[3])) for line in found}
