"""The same feeder and day with no control, which a run is measured against."""

from collections.abc import Mapping
from typing import Any

from cosim.arrays import Complexes
from cosim.case import Case
from cosim.errors import RunError
from cosim.plants.events import apply_events
from cosim.plants.plant import Plant
from cosim.signals import Outcome


class Baseline:
    """A second plant, in which the scenario's devices idle and the model's run by themselves.

    A feeder may have no power flow without control; that ends only this.
    """

    def __init__(self, case: Case, with_events: bool = True) -> None:
        self._case, self._with_events = case, with_events
        self._plant = Plant(case, uncommanded=True)
        self._failure = ""

    @property
    def warnings(self) -> tuple[str, ...]:
        return (self._failure,) if self._failure else ()

    def advance(self, span: int = 1, source_pu: Complexes | None = None) -> Outcome | None:
        if self._failure:
            return None
        step = self._plant.step
        try:
            if self._with_events:
                apply_events(self._plant, self._case, step)
            self._plant.measure()
            self._plant.set_source(source_pu)
            return self._plant.apply(self._plant.idle(span), span)
        except RunError as error:
            self._failure = f"There are no figures without control from step {step} on: {error}"
            return None

    def snapshot(self) -> dict[str, Any]:
        return {"failure": self._failure} if self._failure else {"plant": self._plant.snapshot()}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._failure = state.get("failure", "")
        if not self._failure:
            self._plant.restore(state["plant"])

    def close(self) -> None:
        self._plant.close()
