"""The outside inverters of one run, each on its own thread, so that none holds up the plant."""

import math
import sys
import time
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TYPE_CHECKING, Self

from cosim.arrays import Floats
from cosim.errors import RunError
from cosim.hil.client import Client, InverterError
from cosim.hil.inverter import OutsideInverter, Reading
from cosim.scenario.sunspec import OutsideInverterSection

if TYPE_CHECKING:
    from cosim.case import Case

_HASTY_EXIT_SECONDS = 3  # a federate that is told to stop is killed a second after this
_SHORTEST_REVERSION_SECONDS = 10
_UNPACED_REVERSION_SECONDS = 60


class _Station:
    """One inverter, with its thread and its record of misses."""

    def __init__(self, section: OutsideInverterSection, case: "Case", index: int) -> None:
        self.section, self.device = section, case.fleet.devices[index]
        self.label = f"the inverter of {self.device.name!r} at {section.host}:{section.port}"
        self.revert_seconds = _revert_seconds(section, case)
        self.inverter = OutsideInverter(
            Client(section.host, section.port, section.unit, section.timeout.total_seconds()),
            absorbs=index < len(case.fleet.batteries),
            revert_seconds=self.revert_seconds,
        )
        self.thread = ThreadPoolExecutor(1, thread_name_prefix="inverter")
        self.pending: Future[Reading] = Future()
        self.reading = Reading(0, 0)
        self.misses = 0

    def start(self, p_kw: float, q_kvar: float) -> None:
        self.pending.cancel()  # a set-point that never left is out of date
        watts_per_kw, settle = 1000 / self.section.scale, self.section.settle.total_seconds()
        self.pending = self.thread.submit(
            self.inverter.exchange, p_kw * watts_per_kw, q_kvar * watts_per_kw, settle
        )

    def finish(self, began: float) -> str:
        """Take the measurement if it is in time. Returns what went wrong, if anything."""
        allowed = (self.section.settle + self.section.timeout).total_seconds()
        try:
            self.reading = self.pending.result(max(began + allowed - time.monotonic(), 0))
            ignored = ", ".join(self.reading.ignored)
            fault = f"did not take the value written to {ignored}" if ignored else ""
        except TimeoutError:
            fault = f"did not answer within {self.section.timeout.total_seconds():g} s"
        except InverterError as error:
            fault = str(error)
        self.misses = self.misses + 1 if fault else 0
        return fault


def _revert_seconds(section: OutsideInverterSection, case: "Case") -> int:
    scenario = case.scenario
    if not section.watchdog:
        return 0
    if section.revert_after:
        return math.ceil(section.revert_after.total_seconds())
    if not scenario.realtime.speed:
        return _UNPACED_REVERSION_SECONDS + math.ceil(section.settle.total_seconds())
    period = scenario.time.step.total_seconds() / scenario.realtime.speed
    return max(math.ceil(3 * period), _SHORTEST_REVERSION_SECONDS)


class Bench:
    """A context manager over the inverters that stand for some devices, by index in the fleet."""

    def __init__(self, case: "Case", sections: Mapping[int, OutsideInverterSection]) -> None:
        self._stations = {index: _Station(each, case, index) for index, each in sections.items()}
        self._seconds = 0.0
        self.notes: list[str] = []

    def __enter__(self) -> Self:
        try:
            for station in self._stations.values():
                station.pending = station.thread.submit(station.inverter.connect)
            for station in self._stations.values():
                try:
                    station.reading = station.pending.result()
                except InverterError as error:
                    raise RunError(f"{station.label} {error}.") from None
        except BaseException as error:
            self.__exit__(type(error), error, None)
            raise
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        writes = {}
        for station in self._stations.values():
            station.pending.cancel()
            station.inverter.stop()
            writes[station.thread.submit(station.inverter.make_safe)] = station
            station.thread.shutdown(wait=False)
        longest = max((each.section.timeout.total_seconds() for each in writes.values()), default=0)
        done, _ = wait(writes, timeout=_HASTY_EXIT_SECONDS if error else 3 * longest)
        unsafe = " ".join(
            _not_made_safe(station, write.exception() if write in done else "does not answer")
            for write, station in writes.items()
            if write not in done or write.exception()
        )
        if unsafe and (error is None or isinstance(error, RunError)):
            raise RunError(f"{error or ''} {unsafe}".strip()) from None
        if unsafe:
            print(unsafe, file=sys.stderr, flush=True)

    def exchange(self, p_kw: Floats, q_kvar: Floats) -> dict[int, tuple[float, float]]:
        """Send each device's power to its inverter, and return the kW and kvar measured.

        An inverter that misses the step counts as giving what it last reported.
        """
        began, measured, self.notes = time.monotonic(), {}, []
        for index, station in self._stations.items():
            station.start(p_kw[index], q_kvar[index])
        for index, station in self._stations.items():
            if fault := station.finish(began):
                self.notes.append(f"{station.label} {fault}")
            elif q_kvar[index] and not station.inverter.takes_vars:
                self.notes.append(f"{station.label} takes no reactive set-point")
            if station.misses >= station.section.max_misses:
                raise RunError(f"{station.label} {fault}; steps missed in a row: {station.misses}.")
            kw_per_watt = station.section.scale / 1000
            measured[index] = (
                station.reading.watts * kw_per_watt,
                station.reading.vars * kw_per_watt,
            )
        self._seconds = time.monotonic() - began
        return measured

    def figures(self) -> dict[str, float]:
        if not self._stations:
            return {}
        missed = sum(bool(station.misses) for station in self._stations.values())
        return {"inverter_seconds": self._seconds, "inverter_misses": missed}


def _not_made_safe(station: _Station, reason: object) -> str:
    seconds = station.revert_seconds
    then = (
        f"Its timer should return it to zero within {seconds} s" if seconds else "It has no timer"
    )
    return f"NOT MADE SAFE: {station.label} {reason}. {then}; check it."
