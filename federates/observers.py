"""The broker's watch over observers that are still reading when the run is over.

A federate that only subscribes does not hold the plant back, so it may be many steps behind.
"""

import time
from contextlib import suppress
from datetime import timedelta
from typing import Any

import helics

from cosim.errors import RunError
from cosim.scenario.section import format_duration
from federates.process import Process

_CHECK_SECONDS = 0.5
_NOTE_AFTER_SECONDS = 3.0


class Observers:
    """`writer` is the federate that writes the run folder. Its last step is at `last_seconds`.

    `controller` is ours, if it is there. Once the writer has left, its answers go to nobody.
    """

    def __init__(
        self,
        broker: helics.HelicsBroker,
        process: Process,
        writer: str,
        controller: str | None,
        last_seconds: float,
        timeout: timedelta,
    ) -> None:
        self._broker, self._process, self._writer = broker, process, writer
        self._controller = controller
        self._last_seconds, self._timeout = last_seconds, timeout
        self._checked_at = time.monotonic()
        self._note_at: float | None = None
        self._noted = False
        self._only_ours_is_left = False
        self._seen: dict[str, tuple[float, float]] = {}  # HELICS time, and since when

    def check(self) -> None:
        """Raise `RunError` once the run is over and a federate has stood still for the time-out."""
        now = time.monotonic()
        if now < self._checked_at + _CHECK_SECONDS:
            return
        self._checked_at = now
        times = self._times()
        self._seen = {
            name: seen if (seen := self._seen.get(name)) and seen[0] == granted else (granted, now)
            for name, granted in times.items()
        }
        if not times:
            return
        self._note_at = self._note_at or now + _NOTE_AFTER_SECONDS
        still_seconds = now - max(since for _, since in self._seen.values())
        if self._only_ours_is_left:
            # With a filter on its endpoint, HELICS may never grant it its last times.
            if still_seconds > _NOTE_AFTER_SECONDS:
                raise RunError("the run is over")
            return
        if now > self._note_at and not self._noted:
            self._noted = True
            self._process.tell("note", f"The run is over. Waiting for {', '.join(sorted(times))}.")
        if still_seconds > self._timeout.total_seconds():
            name = min(times, key=lambda each: times[each])
            cause = (
                f"the observer {name!r} has hung at time {times[name]:g} s: it made no progress"
                f" within {format_duration(self._timeout)} (federation.timeout)"
            )
            if times[name] <= self._last_seconds:
                self._process.tell("cut_off", cause)
            raise RunError(cause)

    def _times(self) -> dict[str, float]:
        """The HELICS time of each federate that is still there, once the writer has left."""
        members = self._query("current_state").get("federates", [])
        present = {each["attributes"]["name"]: each["state"] == "connected" for each in members}
        if present.get(self._writer, True):
            return {}
        cores = {each["attributes"]["name"]: each["attributes"]["parent"] for each in members}
        # By core, as HELICS puts a federate for the filters beside the controller.
        remaining = {core for name, core in cores.items() if present[name]}
        self._only_ours_is_left = remaining == {cores.get(self._controller)}
        return {
            each["attributes"]["name"]: each["granted_time"]
            for core in self._query("global_time").get("cores", [])
            for each in core.get("federates", [])
            if present.get(each.get("attributes", {}).get("name")) and "granted_time" in each
        }

    def _query(self, question: str) -> dict[str, Any]:
        with suppress(helics.HelicsException):
            query = helics.helicsCreateQuery("root", question)
            if isinstance(answer := helics.helicsQueryBrokerExecute(query, self._broker), dict):
                return answer
        return {}
