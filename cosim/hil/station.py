"""One outside inverter in a run: its thread, its time limits, and its record of faults."""

import math
import time
from collections import Counter
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING

from cosim.devices import PV
from cosim.hil.client import InverterError
from cosim.hil.inverter import READ_BACK_SECONDS, OutsideInverter, Reading
from cosim.hil.offer import timer_caution
from cosim.hil.tracking import VARS_NOISE, WATTS_NOISE, Tracker, Verdict
from cosim.scenario.sunspec import OutsideInverterSection

if TYPE_CHECKING:
    from cosim.case import Case

_SHORTEST_REVERSION_SECONDS = 10
_UNPACED_REVERSION_SECONDS = 60
_CLAMPED = "was asked for more than its ratings allow"


def spare_seconds(case: "Case") -> float:
    """The wall time from a step's deadline to its end."""
    realtime, step = case.scenario.realtime, case.scenario.time.step
    if not realtime.speed:
        return math.inf
    return (step.total_seconds() - realtime.deadline_seconds(step)) / realtime.speed


class Station:
    """Powers come and go in the simulated device's kW and kvar."""

    def __init__(self, section: OutsideInverterSection, case: "Case", index: int) -> None:
        self.section, device = section, case.fleet.devices[index]
        self.label = f"the inverter of {device.name!r} at {section.host}:{section.port}"
        self.revert_seconds = _revert_seconds(section, case)
        self._is_pv, self._spare_seconds = isinstance(device, PV), spare_seconds(case)
        self.inverter = OutsideInverter(
            section, stores=not self._is_pv, revert_seconds=self.revert_seconds
        )
        self.thread = ThreadPoolExecutor(1, thread_name_prefix="inverter")
        self.pending: Future[Reading] = Future()
        self._reading, self._asked = Reading(0, 0), (0.0, 0.0)
        self._kw_per_watt = section.scale / 1000
        self._cautions: list[str] = []
        self._tally: Counter[str] = Counter()
        self.misses, self.fault = 0, ""
        self.remarks: list[str] = []  # on the last step

    def begin(self) -> None:
        """Wait for `pending`, which is the inverter's `connect`."""
        self._reading = reading = self.pending.result()
        inverter, rated = self.inverter, self.inverter.ratings.apparent
        self._watts = Tracker(WATTS_NOISE * rated, reading.watts, needs_sun=self._is_pv)
        self._vars = Tracker(VARS_NOISE * rated, reading.vars)
        self._cautions = [timer_caution(inverter.real, self.revert_seconds)]
        if inverter.why_no_vars and self.section.reactive:
            self._cautions.append(f"is sent real power alone, as it {inverter.why_no_vars}")
        if not inverter.reports_vars:
            self._cautions.append("does not report its reactive power, which counts as zero")
        if inverter.pv_limit:
            self._cautions.append(
                "gave power with its battery held at zero, as a hybrid's panels do, so its "
                f"output is also limited by {inverter.pv_limit}"
            )

    def start(self, p_kw: float, q_kvar: float) -> None:
        self.pending.cancel()  # a set-point that never left is out of date
        self._asked = p_kw / self._kw_per_watt, q_kvar / self._kw_per_watt
        spare = self._spare_seconds - self.inverter.usual_seconds
        read_back_seconds = min(READ_BACK_SECONDS, spare)
        self.pending = self.thread.submit(self.inverter.exchange, *self._asked, read_back_seconds)

    def finish(self, began: float) -> None:
        """Take the measurement if it is in time, and judge it."""
        self.remarks = []
        try:
            self._reading = self._await(began)
            self.fault = self._judge()
        except TimeoutError:
            self.fault = f"did not answer within {self._answer_seconds():.3g} s"
        except InverterError as error:
            self.fault = str(error)
        self.misses = self.misses + 1 if self.fault else 0
        if self.fault and self.fault not in self.remarks:
            self.remarks.insert(0, self.fault)

    @property
    def measured(self) -> tuple[float, float]:
        """After a miss, this is what it last reported."""
        return self._reading.watts * self._kw_per_watt, self._reading.vars * self._kw_per_watt

    @property
    def error_kva(self) -> float:
        """How far the power that enters the feeder is from the power asked."""
        return math.dist(self._asked, (self._reading.watts, self._reading.vars)) * self._kw_per_watt

    def warnings(self) -> list[str]:
        counted = (f"{words} in {n} step{'s' * (n > 1)}" for words, n in self._tally.items())
        return [f"T{self.label[1:]} {words}." for words in (*self._cautions, *counted)]

    def _answer_seconds(self) -> float:
        """`timeout`, or more for an inverter that was slow from the start, if the pace allows."""
        spare = self._spare_seconds - self.section.settle.total_seconds()
        slow = min(2 * self.inverter.usual_seconds, spare)
        return max(self.section.timeout.total_seconds(), slow)

    def _await(self, began: float) -> Reading:
        due = began + self.section.settle.total_seconds() + self._answer_seconds()
        try:
            return self.pending.result(max(due - time.monotonic(), 0))
        except TimeoutError:
            if not (self.inverter.awaits_read_back or self.pending.done()):
                raise
        due = min(due + READ_BACK_SECONDS, began + self._spare_seconds)
        return self.pending.result(max(due - time.monotonic(), 0))

    def _judge(self) -> str:
        """Remark on the reading. Returns what makes it a miss, if anything does."""
        reading, inverter = self._reading, self.inverter
        judged = [(inverter.real, self._watts, reading.sent[0], reading.watts, "W")]
        if inverter.reactive:
            judged.append((inverter.reactive, self._vars, reading.sent[1], reading.vars, "var"))
        fault, obeys = "", True
        for channel, tracker, sent, measured, unit in judged:
            verdict = tracker.judge(sent, measured)
            obeys &= verdict is Verdict.FOLLOWS and tracker.responds
            if verdict is Verdict.FOLLOWS:
                continue
            self._tally[f"{verdict.value} for {channel.point}"] += 1
            words = f"{verdict.value}: {sent:.0f} {unit} sent, {measured:.0f} {unit} measured"
            if verdict is Verdict.OPPOSITE:
                fault = words = f"{words}. {self._sign_advice(channel.point, unit)}"
            self.remarks.append(words)
        noise = WATTS_NOISE * inverter.ratings.apparent
        if self._asked[1] and not inverter.reactive:
            self.remarks.append("takes no reactive set-point")
        wanted = self._asked if inverter.reactive else (self._asked[0], 0)
        if math.dist(wanted, reading.sent) > noise:
            self._tally[_CLAMPED] += 1
            self.remarks.append(_CLAMPED)
        # Some inverters obey a set-point and never show it.
        if reading.ignored and not obeys:
            return f"did not take the value written to {', '.join(reading.ignored)}"
        return fault

    def _sign_advice(self, point: str, unit: str) -> str:
        meter = "W" if unit == "W" else "Var"
        if {point, meter} & set(self.section.invert):
            return "Check the key invert"
        return (
            f'Set invert = ["{point}"], or invert = ["{meter}"] if a meter shows that only its '
            "measurement has the wrong sign"
        )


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
