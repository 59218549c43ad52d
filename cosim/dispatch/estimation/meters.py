"""What late meter readings teach: how each load usually stands to the forecast of it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.arrays import Complexes, Floats, packed, unpacked
from cosim.network.loads import drawn_kw

if TYPE_CHECKING:
    from cosim.case import Case

_MEMORY_HOURS = 6.0
_MOST_FACTOR = 10.0


class Meters:
    """`factor` multiplies each load's forecast: its metered energy, over the energy that it
    would have had as its forecast share of all the estimated load."""

    def __init__(self, case: "Case") -> None:
        assert case.scenario.sensors
        self._interval, self._delay = case.scenario.sensors.meter_steps(case.scenario.time)
        self._kept = np.exp(-self._interval * case.scenario.step_hours / _MEMORY_HOURS)
        self._metered, loads = case.metered, case.feeder.loads
        self._customers = case.load_indices(None)
        self._whole = [at if load.whole is None else load.whole for at, load in enumerate(loads)]
        self._feeder = case.feeder
        self._sums: dict[int, Floats] = {}  # by interval: the shares in kW, and then their count
        self._energies = np.zeros((2, len(self._metered)))  # metered, and as a share
        self._ratio = np.ones(len(loads))
        self._level = 1.0  # of all estimated load over its forecast, in the last step

    @property
    def factor(self) -> Floats:
        """The estimator moves all loads alike, so their differences are at the present level."""
        return 1 + self._level * (self._ratio - 1)

    def count(self, step: int, forecast: Floats, estimated: Floats, voltages: Complexes) -> None:
        """`forecast` is without `factor`."""
        if not len(self._metered):
            return
        kw, all_ = drawn_kw(self._feeder, voltages), self._customers
        total = forecast[all_] @ kw[all_]
        self._level = float(estimated[all_] @ kw[all_] / total) if total > 0 else 1.0
        shares = self._level * forecast * kw
        interval = step // self._interval
        self._sums[interval] = self._sums.get(interval, 0) + np.r_[shares[self._metered], 1]

    def learn(self, step: int, meter_kw: Floats | None) -> None:
        """The report that arrives in this step is for the last interval that the delay allows."""
        interval = (step - self._delay) // self._interval - 1
        if meter_kw is not None and (sums := self._sums.pop(interval, None)) is not None:
            report = np.array([meter_kw[self._metered], sums[:-1] / sums[-1]])
            self._energies = self._kept * self._energies + np.where(np.isnan(report[0]), 0, report)
            self._update()
        self._sums = {key: sums for key, sums in self._sums.items() if key >= interval}

    def _update(self) -> None:
        metered, shares = self._energies
        factor = np.ones(len(self._ratio))
        factor[self._metered] = np.divide(metered, shares, out=1 + 0 * shares, where=shares != 0)
        self._ratio = factor.clip(0, _MOST_FACTOR)[self._whole]

    def snapshot(self) -> dict[str, Any]:
        sums = [[interval, packed([each])] for interval, each in self._sums.items()]
        return {"sums": sums, "energies": packed(self._energies), "level": self._level}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._sums = {interval: unpacked(text, 1)[0] for interval, text in state["sums"]}
        self._energies = unpacked(state["energies"], 2)
        self._level = state["level"]
        self._update()
