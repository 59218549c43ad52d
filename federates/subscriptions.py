"""What a grid or a market publishes to us: the source voltage, prices and targets."""

from dataclasses import replace
from typing import Any

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.case import Case
from cosim.errors import RunError, did_you_mean
from cosim.federation.source import SourceBus
from cosim.federation.units import Converter, Publication, Quantity
from cosim.scenario.federation import Key
from cosim.signals import Measurement
from federates.link import Link

_QUANTITIES: dict[str, Quantity] = {
    "source_voltage": "voltage",
    "price": "price",
    "export_price": "price",
    "head_p_kw": "real power",
    "head_q_kvar": "reactive power",
    "fleet_p_kw": "real power",
}


def published(link: Link, key: str, field: str, exact: bool = True) -> Publication:
    """The publication of a key that the scenario names. HELICS says nothing of a misspelt one."""
    known = link.roster.publications
    if found := known.get(key) if exact else link.roster.find(key):
        return found
    raise RunError(
        f"no federate publishes {key} ({field}).{did_you_mean(key, known)}"
        f" The federation has {', '.join(sorted(link.roster.names))}"
    )


class Subscriptions:
    """Made once all have joined. `read` is for the link's thread. A value stands until the next."""

    def __init__(self, case: Case, link: Link) -> None:
        self._case, self._link = case, link
        self._converters = {
            name: self._checked(name, given)
            for name, given in case.scenario.federation.subscriptions.items()
        }
        self._values: dict[str, dict[str, Floats | Complexes]] = {n: {} for n in self._converters}
        self._read_in: dict[str, int] = {}  # by key: the last step that brought a value
        self._longest_gap: dict[str, int] = {}
        self._notes: dict[str, None] = {}
        self._series: dict[str, tuple[int, Floats]] = {}  # the step of the first value, and all
        self.source_pu: Complexes | None = None
        if "source_voltage" in self._converters:
            self._bus = SourceBus(case.feeder)
            if others := ", ".join(self._bus.others):
                self._notes[
                    f"Only the source at {self._bus.name} follows the grid, not {others}."
                ] = None

    def __bool__(self) -> bool:
        return bool(self._converters)

    def read(self, step: int) -> None:
        keys = {each.key for converters in self._converters.values() for each in converters}
        news = {k: new for k in keys if (new := self._link.interfaces.new_value(k)) is not None}
        for key in news:
            gap = step - self._read_in.get(key, step)
            self._longest_gap[key] = max(gap, self._longest_gap.get(key, 1))
            self._read_in[key] = step
        for name, converters in self._converters.items():
            values = self._values[name]
            fresh = [each for each in converters if each.key in news]
            for each in fresh:
                if name == "source_voltage":
                    counts = (1, self._bus.count) if len(converters) == 1 else (1,)
                    values[each.key] = each.numbers(
                        news[each.key], *counts, base_kv=self._bus.base_kv
                    )
                else:
                    values[each.key] = each.numbers(news[each.key])
            if not fresh or any(each.key not in values for each in converters):
                continue
            given: Any = np.hstack([values[each.key] for each in converters])
            if name == "source_voltage":
                self.source_pu = self._bus.source_pu(given, ", ".join(values))
            else:
                self._series = self._series | {name: (step, given.real)}

    def series(self, step: int) -> dict[str, Floats]:
        """As `Measurement.series`."""
        return {
            name: values[min(max(step - first, 0), len(values) - 1) :]
            for name, (first, values) in self._series.items()
        }

    def current(self, step: int) -> dict[str, float]:
        """As `Outcome.series`."""
        return {name: float(values[0]) for name, values in self.series(step).items()}

    def measured(self, state: Measurement) -> Measurement:
        """The state with what has been read."""
        source_pu = state.source_pu if self.source_pu is None else self.source_pu
        return replace(
            state, source_pu=source_pu, series={**state.series, **self.series(state.step)}
        )

    def require(self, step: int) -> None:
        """Note what stands in for a value that has not come, and fail where nothing can."""
        for name, converters in self._converters.items():
            for key in (each.key for each in converters if each.key not in self._values[name]):
                stand_in = f"profiles.{name}"
                if name == "source_voltage":
                    stand_in = "the model's own source voltage"
                elif getattr(self._case.scenario.profiles, name) is None:
                    raise RunError(
                        f"{key} has no value in step {step}. Publish one by then, or give"
                        f" {stand_in} to stand in until it comes"
                    )
                self._notes[f"{key} had no value at first, so {stand_in} stood in."] = None

    def close(self, last_step: int) -> None:
        """A federate that fails can look as if it had finished, and its last value stands."""
        for key, step in self._read_in.items():
            owner = self._link.roster.publications[key].owner
            if last_step - step >= self._longest_gap[key] and self._link.roster.has_left(owner):
                note = (
                    f"{owner} left the federation after it published {key} for step {step}. That"
                    f" value stood for the remaining {last_step - step} step(s)."
                )
                self._notes[note] = None

    @property
    def warnings(self) -> list[str]:
        return list(self._notes)

    def _checked(self, name: str, given: Key) -> list[Converter]:
        field = f"federation.{name}"
        return [
            Converter(published(self._link, key, field), _QUANTITIES[name], given, field)
            for key in given.key
        ]
