"""The one small protocol that every power-flow engine serves."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from cosim.arrays import Complexes, Floats


@dataclass(frozen=True, eq=False)
class Flow:
    """One solved step."""

    voltages: Complexes  # per node of the case's feeder, per unit
    losses_kw: float
    head_p_kw: float  # positive into the feeder
    head_q_kvar: float
    load: Floats | None = None  # multiplier of each load that the engine runs; NaN for the rest
    own_kva: Complexes | None = None  # per terminal, where it ran by itself; NaN for the rest
    own_soc: Floats | None = None  # likewise per battery


Solve = Callable[[Floats, Floats, Floats, float], Flow]  # as `Engine.solve`


class Engine(Protocol):
    """Built from a `Case`. A flow that does not converge raises `RunError`.

    An engine inherits from this class for the members that it has no use for.
    """

    @property
    def warnings(self) -> tuple[str, ...]:
        """What it could not do exactly, so far."""
        return ()

    def solve(self, load: Floats, p_kw: Floats, q_kvar: Floats, seconds: float) -> Flow:
        """Hold these multipliers (per load) and injections (per terminal) for one step.

        An engine that was opened `as_written` takes NaN for a terminal that is to run by itself.
        """

    def solve_by(self, settle: Callable[[Solve, float], Flow], seconds: float) -> Flow:
        """A step whose flow `settle` finds, given a way to solve and the seconds that pass.

        An engine whose controls take time calls it again after each of their moves.
        """
        return settle(self.solve, seconds)

    def expect(self, node_pu: Floats) -> None:
        """Where there are several solutions, look for the one near these magnitudes, if it can."""
        return

    def settings(self) -> Mapping[str, float]:
        """The taps, capacitors and switches that differ from the case's feeder."""

    def change(self, settings: Mapping[str, float]) -> None:
        """Move these taps, capacitors and switches."""

    def set_source(self, source_pu: Complexes) -> None:
        """From now on, hold these voltages in place of `Feeder.source_pu`."""

    def positions(self) -> Mapping[str, float]:
        """The steps of all controlled taps and capacitors."""
        return {}

    def skip(self, seconds: float) -> None:
        """Move the model's clock on, before the first step of a resumed run."""
        return

    def snapshot(self) -> dict[str, Any]:
        """What the model's own devices remember from step to step, fit for JSON."""
        return {}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Take up a snapshot, after `skip`."""
        return

    def close(self) -> None: ...
