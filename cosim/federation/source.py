"""A transmission simulator's voltage as the voltage of a feeder's source."""

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.errors import InputError, RunError
from cosim.network.feeder import GROUND, Feeder

_PLAUSIBLE_PU = (0.5, 1.5)  # a line-to-line value, at 1.73, is outside


class SourceBus:
    """The phases of `Feeder.source_pu` that lie at the first source's bus."""

    def __init__(self, feeder: Feeder) -> None:
        self._own = feeder.source_pu
        nodes = np.concatenate([source.nodes[source.phases] for source in feeder.sources])
        buses = np.array([feeder.nodes[node].rpartition(".")[0] for node in nodes])
        self.name = str(buses[0])
        self.others = sorted(set(buses.tolist()) - {self.name})  # buses that keep their voltage
        self._phases = np.flatnonzero(buses == self.name)
        self.count, self.base_kv = len(self._phases), float(feeder.base_kv[nodes[0]])
        first = feeder.sources[0]
        if len(first.phases) < 3 and (np.delete(first.nodes, first.phases) != GROUND).any():
            raise InputError(
                f"federation.source_voltage: {first.name} is not connected line to neutral, so it"
                " cannot take such a voltage. Connect it between its bus and ground."
            )

    def source_pu(self, given: Floats | Complexes, keys: str) -> Complexes:
        """`Feeder.source_pu`, from one voltage per phase or from that of the positive sequence.

        A real voltage is a magnitude, and keeps the model's angle.
        """
        turn = np.exp(1j * np.angle(self._own[self._phases]))
        if len(given) not in (1, len(turn)):
            raise RunError(
                f"bad message on {keys}: it has {len(given)} voltages, and the source at"
                f" {self.name} has {len(turn)} phase(s). Give one for all, or one for each"
            )
        size = abs(given) if np.iscomplexobj(given) else given.real
        if (odd := (size < _PLAUSIBLE_PU[0]) | (size > _PLAUSIBLE_PU[1])).any():
            raise RunError(
                f"bad message on {keys}: it is {size[odd][0]:.3g} p.u. of the {self.base_kv:.5g}"
                f" kV from line to neutral at {self.name}. Check its unit. For a line-to-line"
                " voltage, or one from above a transformer, give federation.source_voltage a scale"
            )
        if len(given) == 1 and len(turn) == 3:
            # The nearest balanced set, in the model's own order of phases.
            thirds = np.round(np.angle(turn / turn[0]) * 3 / (2 * np.pi))
            turn = turn[0] * np.exp(2j * np.pi / 3 * thirds)
        if np.iscomplexobj(given) and len(given) == 1:
            turn = turn / turn[0]
        elif np.iscomplexobj(given):
            self._check_order(given, turn, keys)
            turn = np.ones_like(turn)
        source_pu = self._own.copy()
        source_pu[self._phases] = given * turn
        return source_pu

    def _check_order(self, given: Floats | Complexes, turn: Complexes, keys: str) -> None:
        if abs(np.angle(given / given[0] * turn[0] / turn, deg=True)).max() > 45:
            found, own = (np.angle(each, deg=True).round().tolist() for each in (given, turn))
            raise RunError(
                f"bad message on {keys}: its phases are at {found} degrees, and the source's at"
                f" {own}. Give them in that order, or publish magnitudes with the type double"
            )
