"""The feeder's limits, each as a range on one size: voltages, currents, unbalance, head power."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from cosim.arrays import Complexes, Floats, Ints
from cosim.network.feeder import GROUND, Feeder
from cosim.network.phasors import squares

# A head limit's violation is a share of the limit, or of this where the limit is smaller.
LEAST_HEAD_BASE_KW = 100.0


@dataclass(frozen=True, eq=False)
class Limits:
    """`lower <= sizes <= upper`, row by row. The rows are, in this order:

    voltages    |matrix v|, per unit
    currents    |matrix v|, over the rating
    unbalance   |matrix v| / |positive_sequence v|
    head power  head_offset + head_slope * kW into the feeder, which is 1 at the limit
    """

    names: tuple[str, ...]
    matrix: sparse.csr_array
    lower: Floats
    upper: Floats
    monitors: Ints  # the feeder's monitor behind each voltage row
    conductors: Ints  # (current rows, 2) the branch and first-terminal conductor behind each
    positive_sequence: sparse.csr_array
    head_slope: Floats = field(default_factory=lambda: np.zeros(0))
    head_offset: Floats = field(default_factory=lambda: np.zeros(0))

    @property
    def voltages(self) -> slice:
        return slice(0, len(self.monitors))

    @property
    def currents(self) -> slice:
        return slice(self.voltages.stop, self.voltages.stop + len(self.conductors))

    @property
    def unbalance(self) -> slice:
        return slice(self.currents.stop, self.matrix.shape[0])

    @property
    def head(self) -> slice:
        return slice(self.matrix.shape[0], len(self.names))

    @cached_property
    def squared_rows(self) -> sparse.csr_array:
        """The phasors whose squared magnitudes the limits are made of."""
        return sparse.csr_array(sparse.vstack([self.matrix, self.positive_sequence]))

    def magnitudes(self, voltages: Complexes) -> Floats:
        """All sizes but the head's: (steps, rows) from (steps, nodes), or (rows,) from (nodes,)."""
        sizes = squares(self.matrix, voltages)
        if self.positive_sequence.shape[0]:
            sizes[..., self.unbalance] /= squares(self.positive_sequence, voltages)
        return np.sqrt(sizes, out=sizes)

    def head_sizes(self, head_kw: Floats | float) -> Floats:
        return self.head_offset + np.multiply.outer(head_kw, self.head_slope)


def feeder_limits(
    feeder: Feeder,
    v_min: float,
    v_max: float,
    skip: Collection[str] = (),
    thermal: bool = False,
    *,
    unbalance: float | None = None,
    import_kw: float | None = None,
    export_kw: float | None = None,
) -> Limits:
    """Voltage and unbalance are limited at every energised monitor outside the `skip` buses."""
    skipped = {bus.lower() for bus in skip}
    watched = np.array([name.split(".")[0] not in skipped for name in feeder.monitors.names], bool)
    monitors = np.flatnonzero(watched & feeder.energised[feeder.monitors.nodes[:, 0]])
    names = [feeder.monitors.names[index] for index in monitors]
    conductors, current_names, currents = _currents(feeder, thermal)
    buses, negative, positive = _sequences(feeder, monitors if unbalance else monitors[:0])
    names += [*current_names, *(f"the unbalance at {bus}" for bus in buses)]
    upper = [v_max] * len(monitors) + [1.0] * len(conductors) + [unbalance] * len(buses)

    slopes, offsets = [], []
    for name, sign, limit_kw in (("import", 1, import_kw), ("export", -1, export_kw)):
        if limit_kw is not None:
            base_kw = max(limit_kw, LEAST_HEAD_BASE_KW)
            names.append(f"the {name} at the head")
            slopes.append(sign / base_kw)
            offsets.append(1 - limit_kw / base_kw)
    rows = [feeder.monitor_matrix[monitors], currents, negative]
    return Limits(
        names=tuple(names),
        matrix=sparse.csr_array(sparse.vstack(rows)),
        lower=np.r_[np.full(len(monitors), v_min), np.zeros(len(names) - len(monitors))],
        upper=np.array(upper + [1.0] * len(slopes), float),
        monitors=monitors,
        conductors=conductors,
        positive_sequence=positive,
        head_slope=np.array(slopes, float),
        head_offset=np.array(offsets, float),
    )


def _currents(feeder: Feeder, thermal: bool) -> tuple[Ints, list[str], sparse.csr_array]:
    conductors: list[tuple[int, int]] = []
    names: list[str] = []
    rows: list[int] = []
    columns: list[int] = []
    values: list[complex] = []
    for index, branch in enumerate(feeder.branches if thermal else ()):
        if branch.kind not in ("line", "transformer") or not branch.rating_pu:
            continue
        nodes = branch.nodes.ravel()
        live = nodes != GROUND
        for phase in np.flatnonzero(live[: branch.phases]):
            rows += [len(conductors)] * int(live.sum())
            columns += list(nodes[live])
            values += list(branch.y[phase, live] / branch.rating_pu)
            conductors.append((index, int(phase)))
            names.append(f"{branch.name} at {feeder.nodes[nodes[phase]]}")
    shape = (len(conductors), len(feeder.nodes))
    matrix = sparse.csr_array((values, (rows, columns)), shape=shape, dtype=complex)
    return np.array(conductors, np.int64).reshape(-1, 2), names, matrix


def _sequences(
    feeder: Feeder, monitors: Ints
) -> tuple[list[str], sparse.csr_array, sparse.csr_array]:
    """The buses with three monitored phases, and their negative- and positive-sequence voltages.

    Which order of the phases is the positive one is read from the unloaded feeder, because models
    roll and swap phases.
    """
    nodes: dict[str, set[int]] = defaultdict(set)
    for monitor in monitors:
        bus = feeder.monitors.names[monitor].split(".")[0]
        nodes[bus] |= set(feeder.monitors.nodes[monitor].tolist()) - {GROUND}
    buses = [bus for bus, members in nodes.items() if len(members) == 3]
    phases = np.array([sorted(nodes[bus]) for bus in buses], np.int64).reshape(-1, 3)
    turn = np.tile(np.exp(2j * np.pi / 3 * np.arange(3)) / 3, (len(buses), 1))
    if buses:
        from cosim.network.powerflow import PowerFlow

        flow = PowerFlow(feeder, np.zeros((0, 2), np.int64))
        unloaded = flow.solve(np.zeros((1, len(feeder.loads))), np.zeros((1, 0), complex))[0]
        forward, backward = (abs((way * unloaded[phases]).sum(1)) for way in (turn, turn.conj()))
        turn[backward > forward] = turn[backward > forward].conj()
        # Three nodes of a centre-tapped or single-phase service are no three-phase system.
        kept = np.minimum(forward, backward) < 0.3 * np.maximum(forward, backward)
        buses, phases, turn = list(np.array(buses)[kept]), phases[kept], turn[kept]
    places, shape = (
        (np.repeat(np.arange(len(buses)), 3), phases.ravel()),
        (len(buses), len(feeder.nodes)),
    )
    negative, positive = (sparse.csr_array((w.ravel(), places), shape) for w in (turn.conj(), turn))
    return buses, negative, positive
