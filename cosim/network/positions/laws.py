"""What a regulator's or capacitor's own control wants to do, by OpenDSS's documented rules."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from cosim.arrays import Complexes, Floats, Ints
from cosim.network.feeder import BASE_KVA, Branch

Phase = int | Literal["max", "min", "avg"]


class Sample(NamedTuple):
    """One power flow, as the controls' instruments see it."""

    voltages: Complexes  # per node and per unit, with the ground last
    base_kv: Floats  # likewise
    branch: Callable[[str], Branch]  # by name, as it now stands
    hour: float | None  # of the day; None where the plant's clock stands still

    def volts(self, pairs: Ints) -> Complexes:
        ends = self.voltages[pairs] * self.base_kv[pairs]
        return 1e3 * (ends[:, 0] - ends[:, 1])

    def into(self, name: str, terminal: int) -> tuple[Complexes, complex]:
        """The amperes into each conductor of a branch's terminal, and the kVA into them all."""
        branch = self.branch(name)
        nodes = branch.nodes[terminal]
        current = (branch.y @ self.voltages[branch.nodes.ravel()]).reshape(-1, len(nodes))[terminal]
        kva = BASE_KVA * complex(np.vdot(current, self.voltages[nodes]))
        return current * BASE_KVA / self.base_kv[nodes], kva


class Wish(NamedTuple):
    steps: int = 0
    delay: float = 0.0  # seconds until the first of them
    stands: bool = False  # with no steps: a timer that is running goes on


class Band(NamedTuple):
    """In volts on the control's side of its instrument transformers."""

    centre: float
    width: float
    compensator: complex  # R + jX of the line-drop compensator, at the CT's rated current
    by_magnitude: float  # its Z instead, where that is not 0


@dataclass(frozen=True, eq=False)
class RegulatorLaw:
    unit: str
    branch: str
    terminal: int
    winding: Ints  # (phases, 2) node pairs
    remote: Ints | None  # those of the bus that it regulates instead
    phase: Phase
    pt_ratio: float
    remote_pt_ratio: float
    ct_amps: float
    forward: Band
    backward: Band
    reverse: Literal["", "regulate", "neutral", "cogen"]  # what it does under reverse power
    reverse_kw: float
    reverse_delay: float
    highest_volts: float  # at the winding itself; 0 for no limit
    volts_per_step: float  # negative where raising the tap lowers the voltage
    ratio: tuple[float, float]  # at position 0, and for each step
    delay: float
    inverse_time: bool
    tap_delay: float  # between the steps of one move
    most_steps: int  # at once, where no time passes

    def turns(self, sample: Sample, is_reversed: bool) -> bool:
        """Whether the power flows against the mode that it is in."""
        if not self.reverse or self.remote is not None:
            return False
        forward_kw = -sample.into(self.branch, self.terminal)[1].real
        return forward_kw > self.reverse_kw if is_reversed else forward_kw < -self.reverse_kw

    def wish(self, sample: Sample, position: int, is_reversed: bool) -> Wish:
        if is_reversed and self.reverse == "neutral":
            return Wish(-position, self.tap_delay)
        band = self.backward if is_reversed else self.forward
        local = sample.volts(self.winding) / self.pt_ratio
        seen = local if self.remote is None else sample.volts(self.remote) / self.remote_pt_ratio
        phase = _chosen(np.abs(seen), self.phase)
        volts, own = abs(seen[phase]), abs(local[phase if self.remote is None else 0])
        if self.remote is None and (band.compensator or band.by_magnitude):
            current = sample.into(self.branch, self.terminal)[0][phase] / self.ct_amps
            if band.by_magnitude:
                volts -= band.by_magnitude * abs(current)
            else:
                volts = abs(seen[phase] + band.compensator * current)
        backwards = is_reversed and self.reverse == "regulate"
        if backwards:
            volts /= self.ratio[0] + position * self.ratio[1]
        boost = band.centre - volts
        if 0 < self.highest_volts < own:
            boost = self.highest_volts - own
        elif abs(boost) <= band.width / 2:
            return Wish()
        miss = 2 * abs(self.forward.centre - volts) / self.forward.width
        delay = self.delay / (min(10.0, miss) or 1) if self.inverse_time else self.delay
        return Wish(round(boost / self.volts_per_step) * (-1 if backwards else 1), delay, True)


@dataclass(frozen=True, eq=False)
class CapacitorLaw:
    unit: str
    kind: Literal["current", "voltage", "kvar", "time", "pf"]
    branch: str  # the one that it watches
    terminal: int
    pairs: Ints  # (phases, 2) where it measures voltage
    override_pairs: Ints
    pt_phase: Phase
    ct_phase: Phase
    pt_ratio: float
    ct_ratio: float
    on: float  # a power factor runs from 0 lagging, over 1, to 2 leading
    off: float
    override: tuple[float, float] | None  # the volts below which it closes, and above which opens
    least_kvar: tuple[float, float]  # for "pf" to close the first step, and a further one
    steps: int
    on_delay: float
    off_delay: float
    dead_time: float  # from opening until it may close

    def wish(self, sample: Sample, position: int, is_reversed: bool) -> Wish:
        close, trip = self._thresholds(sample, position)
        if self.override and self.kind != "voltage":
            volts = _size(sample.volts(self.override_pairs), self.pt_phase) / self.pt_ratio
            close |= not position and volts < self.override[0]
            trip |= volts > self.override[1]
        if position and trip:
            return Wish(-1, self.off_delay)
        return Wish(1, self.on_delay) if close and position < self.steps else Wish()

    def _thresholds(self, sample: Sample, position: int) -> tuple[bool, bool]:
        if self.kind == "voltage":
            volts = _size(sample.volts(self.pairs), self.pt_phase) / self.pt_ratio
            return volts < self.on, volts > self.off
        if self.kind == "time":
            if sample.hour is None:
                return False, False
            is_due = (sample.hour - self.on) % 24 < (self.off - self.on) % 24
            return is_due, not is_due
        amps, kva = sample.into(self.branch, self.terminal)
        if self.kind == "pf":
            factor = abs(kva.real) / abs(kva) if kva else 1.0
            factor = 2 - factor if kva.imag < 0 else factor
            return factor < self.on and kva.imag > self.least_kvar[position > 0], factor > self.off
        size = kva.imag
        if self.kind == "current":
            size = _size(amps[: len(self.pairs)], self.ct_phase) / self.ct_ratio
        return size > self.on, size < self.off


Law = RegulatorLaw | CapacitorLaw


def _chosen(sizes: Floats, phase: Phase) -> int:
    if isinstance(phase, int):
        return min(phase, len(sizes) - 1)
    return int(sizes.argmax() if phase == "max" else sizes.argmin())


def _size(phasors: Complexes, phase: Phase) -> float:
    sizes = np.abs(phasors)
    return float(sizes.mean() if phase == "avg" else sizes[_chosen(sizes, phase)])
