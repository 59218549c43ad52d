"""All of a scenario's devices in one list."""

from collections.abc import Callable, Iterable

from cosim.arrays import Ints
from cosim.errors import InputError
from cosim.fleets.entry import Entry
from cosim.fleets.rule import devices_by_rule
from cosim.fleets.sessions import with_sessions
from cosim.fleets.table import DeviceTable
from cosim.network.feeder import Feeder
from cosim.network.terminals import Buses
from cosim.scenario.schema import Scenario
from cosim.scenario.sizes import MAX_DEVICES

_MOST_PROBLEMS = 30  # each costs a search for the nearest name


def list_devices(
    scenario: Scenario, feeder: Feeder, find_loads: Callable[[Iterable[str]], Ints]
) -> tuple[list[Entry], list[str]]:
    """The devices, and notes on them. `find_loads` gives the loads of some names or patterns."""
    entries = [
        Entry(kind, section, f"{scenario.source}: {kind} {section.name!r}")
        for kind, section in scenario.devices()
    ]
    notes: list[str] = []
    for index, fleet in enumerate(scenario.fleet):
        where = f"{scenario.source}: fleet.{fleet.name or index}"
        prefix = f"{fleet.name}_" if fleet.name else f"fleet{index}_" if index else ""
        if fleet.file:
            table = DeviceTable(fleet, prefix, where)
            entries += table.entries()
            notes += table.notes()
        else:
            entries += devices_by_rule(fleet, feeder, find_loads, prefix, where)
        if len(entries) > MAX_DEVICES:
            raise InputError(
                f"{where}: brings the devices to {len(entries):,}; the limit is {MAX_DEVICES:,}."
            )
    _check_names(entries)
    entries, on_sessions = with_sessions(entries, scenario)
    return entries, notes + on_sessions


def terminals_of(entries: Iterable[Entry], buses: Buses) -> list[dict[str, tuple[int, int]]]:
    """Each device's terminals. Wrong buses are reported together."""
    found, problems = [], []
    for entry in entries:
        try:
            found.append(buses.terminals(entry.section.bus))
        except InputError as error:
            problems.append(f"{entry.origin}, bus: {error}")
            if len(problems) == _MOST_PROBLEMS:
                problems.append("The rest were not checked.")
                break
    if problems:
        raise InputError("\n".join(problems))
    return found


def _check_names(entries: Iterable[Entry]) -> None:
    named: dict[str, Entry] = {}
    for entry in entries:
        first = named.setdefault(entry.section.name.lower(), entry)
        if first is not entry:
            raise InputError(
                f"{entry.origin}: the name {entry.section.name!r} is taken already"
                f" ({first.origin}). Give each device its own."
            )
