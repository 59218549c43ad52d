"""Which set-points the plant applies at each deadline, when answers come late or not at all."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cosim.federation.impairments import Impairments
from cosim.scenario.schema import Scenario
from cosim.signals import Decision, Setpoints


@dataclass(frozen=True)
class _Answer:
    decision: Decision
    arrives: float  # simulated seconds since the run began
    latency_seconds: float


class Inbox:
    """The controller's answers on their way to the plant, and the last one that it took."""

    def __init__(self, scenario: Scenario) -> None:
        self._realtime = scenario.realtime
        self._impairments = Impairments(scenario.link)
        self._step_seconds = scenario.time.step.total_seconds()
        self._deadline = scenario.realtime.deadline_seconds(scenario.time.step)
        self._under_way: list[_Answer] = []
        self._last: Setpoints | None = None
        self._misses = 0  # deadlines in a row that brought nothing new

    def receive(
        self, decision: Decision, step: int, latency_seconds: float, transit_seconds: float = 0.0
    ) -> None:
        """Take an answer that came this much wall time after the start of `step`.

        `transit_seconds` is the simulated time by which HELICS filters delayed it.
        """
        speed, delay = self._realtime.speed, self._impairments.delay_seconds(step)
        if delay is not None:
            delay += transit_seconds
            # Simulated time stands still while an unpaced plant waits.
            arrives = step * self._step_seconds + latency_seconds * speed + delay
            self._under_way.append(
                _Answer(decision, arrives, latency_seconds + delay / (speed or 1))
            )

    def choose(self, idle: Setpoints) -> tuple[Decision, dict[str, float | None]]:
        """What to apply at the deadline of `idle`'s step, and the link's columns of steps.csv."""
        step = idle.step
        now = step * self._step_seconds + self._deadline
        arrived = [each for each in self._under_way if each.arrives <= now]
        self._under_way = [each for each in self._under_way if each.arrives > now]
        newest = max(arrived, key=lambda each: each.decision.setpoints.step, default=None)
        if newest and self._last and newest.decision.setpoints.step <= self._last.step:
            newest = None  # overtaken by one that was applied already
        self._misses = 0 if newest else self._misses + 1
        if newest:
            self._last = newest.decision.setpoints

        if self._last is None or self._misses >= self._realtime.max_misses:
            share = 1.0 if self._realtime.safe == "idle" else 0.0
            safe = Setpoints(step, idle.p_kw * share, idle.q_kvar * share)
            note = f"no new set-points at {self._misses} deadline(s) in a row"
            return Decision(safe, "safe", note), _columns(None, None)

        last, age = self._last, (step - self._last.step) * self._step_seconds
        p_kw = np.where(np.isnan(last.p_kw), idle.p_kw, last.p_kw)
        q_kvar = np.where(np.isnan(last.q_kvar), 0.0, last.q_kvar)
        setpoints = Setpoints(step, p_kw, q_kvar, last.positions)
        if newest is None:
            decision = Decision(setpoints, "held", f"holding the set-points of step {last.step}")
        elif age:
            # Its prediction and objective were for another step, so they are left out.
            note = f"the set-points of step {last.step} ({newest.decision.status})"
            decision = Decision(
                setpoints, "late", note, solve_seconds=newest.decision.solve_seconds
            )
        else:
            decision = replace(newest.decision, setpoints=setpoints)
        return decision, _columns(newest.latency_seconds if newest else None, age)

    def snapshot(self) -> dict[str, Any]:
        """The state between steps. What is still under way then can only be applied late."""
        return {
            "misses": self._misses,
            "last": self._last and _plain(self._last),
            "under_way": [
                [
                    _plain(each.decision.setpoints),
                    each.decision.status,
                    each.arrives,
                    each.latency_seconds,
                ]
                for each in self._under_way
            ],
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._misses = state["misses"]
        self._last = state["last"] and _setpoints(*state["last"])
        self._under_way = [
            _Answer(Decision(_setpoints(*setpoints), status), arrives, latency)
            for setpoints, status, arrives, latency in state["under_way"]
        ]


def _columns(latency: float | None, age: float | None) -> dict[str, float | None]:
    return {"latency_seconds": latency, "setpoint_age_seconds": age, "missed": int(age != 0)}


def _plain(setpoints: Setpoints) -> list[Any]:
    positions = [dict(setpoints.positions)] if setpoints.positions else []
    return [setpoints.step, setpoints.p_kw.tolist(), setpoints.q_kvar.tolist(), *positions]


def _setpoints(
    step: int, p_kw: list[float], q_kvar: list[float], positions: dict[str, int] | None = None
) -> Setpoints:
    return Setpoints(step, np.array(p_kw, float), np.array(q_kvar, float), positions or {})
