"""The outside inverters of one run, each on its own thread, so that none holds up the plant."""

import sys
import time
from collections.abc import Mapping
from concurrent.futures import wait
from typing import TYPE_CHECKING, Self

from cosim.arrays import Floats
from cosim.errors import RunError
from cosim.hil.client import InverterError
from cosim.hil.station import Station
from cosim.scenario.sunspec import OutsideInverterSection

if TYPE_CHECKING:
    from cosim.case import Case

_HASTY_EXIT_SECONDS = 3  # a federate that is told to stop is killed a second after this
_HASTY_FALL_SECONDS = 2.2  # leaves time for the last measurement
_FALL_SECONDS = 3  # beyond `settle`, for the power to reach zero


class Bench:
    """A context manager over the inverters that stand for some devices, by index in the fleet."""

    def __init__(self, case: "Case", sections: Mapping[int, OutsideInverterSection]) -> None:
        self._stations = {index: Station(each, case, index) for index, each in sections.items()}
        self._seconds = 0.0

    def __enter__(self) -> Self:
        try:
            for station in self._stations.values():
                station.pending = station.thread.submit(station.inverter.connect)
            for station in self._stations.values():
                try:
                    station.begin()
                except InverterError as error:
                    raise RunError(f"{station.label} {error}.") from None
        except BaseException as error:
            self.__exit__(type(error), error, None)
            raise
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        writes, now, longest = {}, time.monotonic(), 0.0
        for station in self._stations.values():
            section, inverter = station.section, station.inverter
            fall = section.settle.total_seconds() + inverter.usual_seconds + _FALL_SECONDS
            longest = max(longest, fall + 3 * section.timeout.total_seconds())
            station.pending.cancel()
            inverter.stop()
            deadline = now + (_HASTY_FALL_SECONDS if error else fall)
            writes[station.thread.submit(inverter.make_safe, deadline)] = station
            station.thread.shutdown(wait=False)
        told_to_stop = error and not isinstance(error, RunError)
        done, _ = wait(writes, timeout=_HASTY_EXIT_SECONDS if error else longest)
        unsafe = " ".join(
            _not_made_safe(station, write.exception() if write in done else "does not answer")
            for write, station in writes.items()
            if write not in done or write.exception()
        )
        if unsafe and not told_to_stop:
            raise RunError(f"{error or ''} {unsafe}".strip()) from None
        if unsafe:
            print(unsafe, file=sys.stderr, flush=True)

    def exchange(self, p_kw: Floats, q_kvar: Floats) -> dict[int, tuple[float, float]]:
        """Send each device's power to its inverter, and return the kW and kvar measured."""
        began = time.monotonic()
        for index, station in self._stations.items():
            station.start(p_kw[index], q_kvar[index])
        for station in self._stations.values():
            station.finish(began)
            if station.misses >= station.section.max_misses:
                raise RunError(
                    f"{station.label} {station.fault}; steps missed in a row: {station.misses}."
                )
        self._seconds = time.monotonic() - began
        return {index: station.measured for index, station in self._stations.items()}

    @property
    def notes(self) -> list[str]:
        """On the last step."""
        stations = self._stations.values()
        return [f"{each.label} {words}" for each in stations for words in each.remarks]

    @property
    def warnings(self) -> list[str]:
        """On the run so far."""
        return [words for station in self._stations.values() for words in station.warnings()]

    def figures(self) -> dict[str, float]:
        if not (stations := self._stations.values()):
            return {}
        return {
            "inverter_seconds": self._seconds,
            "inverter_misses": sum(bool(station.misses) for station in stations),
            "inverter_error_kva": max(station.error_kva for station in stations),
        }


def _not_made_safe(station: Station, reason: object) -> str:
    seconds = station.revert_seconds
    then = f"Its timer, if it works, acts within {seconds} s" if seconds else "It has no timer"
    return f"NOT MADE SAFE: {station.label} {reason}. {then}; check it."
