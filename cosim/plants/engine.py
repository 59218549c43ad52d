"""The one small protocol that every power-flow engine serves."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from cosim.arrays import Complexes, Floats


@dataclass(frozen=True, eq=False)
class Flow:
    """One solved step."""

    voltages: Complexes  # per node of the case's feeder, per unit
    losses_kw: float
    head_p_kw: float  # positive into the feeder
    head_q_kvar: float
    load: Floats | None = None  # multiplier of each "measured" load; NaN for the rest


class Engine(Protocol):
    """Built from a `Case`. A flow that does not converge raises `RunError`.

    An engine may also have `positions()`, the steps of all controlled taps and capacitors, and
    `warnings`.
    """

    def solve(self, load: Floats, p_kw: Floats, q_kvar: Floats, seconds: float) -> Flow:
        """Hold these multipliers (per load) and injections (per terminal) for one step."""

    def settings(self) -> Mapping[str, float]:
        """The taps, capacitors and switches that differ from the case's feeder."""

    def change(self, settings: Mapping[str, float]) -> None:
        """Move these taps, capacitors and switches."""

    def set_source(self, source_pu: Complexes) -> None:
        """From now on, hold these voltages in place of `Feeder.source_pu`."""

    def close(self) -> None: ...
