"""What the estimator solves for, each unknown in units of its own standard deviation."""

from functools import cached_property

import numpy as np
from scipy import sparse

from cosim.arrays import Complexes, Floats
from cosim.dispatch.model.network import Network
from cosim.network.feeder import GROUND
from cosim.network.loads import port_power
from cosim.network.quantities import head_power
from cosim.scenario.sensor_schema import SensorsSection

COMMON_DEVIATION = 0.5  # of all loads together from their forecast, as a share of nominal power
PHASE_SHARE = 0.2  # of the source's deviation, for each phase on its own
METERED_SHARE = 0.7  # of a load's deviation, where a meter has told its usual level
_LEAST_LEVEL = 0.2  # of nominal power, to which the loads' deviations are in proportion


class Unknowns:
    """The local unknowns are each load's multiplier and each branch's impedance.

    The wide ones reach the whole feeder: all loads together, all uncontrolled PVs together, the
    source's voltage, and that of each of its phases.
    """

    def __init__(self, network: Network, settings: SensorsSection, metered: np.ndarray) -> None:
        self.network, self._settings = network, settings
        feeder = network.feeder
        follows = np.array([load.follows for load in feeder.loads], str)
        has_ports = np.bincount(feeder.load_ports.load, minlength=len(follows)) > 0
        is_sun = (follows == "solar") & has_ports
        self._customers = np.isin(follows, ("load", "measured")) & has_ports
        # The parts of one element, such as its kW and its kvar, move together.
        self._whole = np.array(
            [at if load.whole is None else load.whole for at, load in enumerate(feeder.loads)], int
        )
        self._size = np.where(is_sun, 1.0, feeder.nominal_load * self._customers)
        is_sun &= ~np.array([load.name.endswith("(kvar)") for load in feeder.loads], bool)
        self._size[(follows == "solar") & ~is_sun] = 0
        self._own = self._size * np.where(np.isin(self._whole, metered), METERED_SHARE, 1)
        groups = np.column_stack([self._customers, is_sun])
        self.common = COMMON_DEVIATION * (self._size[:, None] * groups)[:, groups.any(axis=0)]

        phases = np.diag(feeder.source_pu / np.abs(feeder.source_pu))
        self.sources = settings.source_deviation_pu * np.vstack(
            [phases.sum(0), PHASE_SHARE * phases]
        )

    def level(self, load: Floats) -> float:
        """The customers' mean multiplier."""
        return max(
            float(load[self._customers].mean()) if self._customers.any() else 1, _LEAST_LEVEL
        )

    def per_load(self, load: Floats) -> sparse.csr_array:
        """The loads' own unknowns to their multipliers, near these."""
        count = len(load)
        sizes = self._settings.load_deviation * self.level(load) * self._own
        return sparse.csr_array((sizes, (np.arange(count), self._whole)), shape=(count, count))

    def load_currents(self, voltages: Complexes) -> sparse.csr_array:
        """(nodes, loads) the currents that one more of each multiplier injects."""
        feeder = self.network.feeder
        ports = feeder.load_ports
        incidence = self.network.flow.incidence[: len(ports.load)]
        across = incidence @ voltages
        drawn = port_power(ports, np.abs(across))[0]
        current = -np.divide(drawn, across, out=np.zeros_like(drawn), where=across != 0).conj()
        places, shape = (np.arange(len(current)), ports.load), (len(current), len(feeder.loads))
        return sparse.csr_array(incidence.T @ sparse.csr_array((current, places), shape=shape))

    def branch_currents(self, voltages: Complexes) -> sparse.csr_array:
        """(nodes, branches) the currents that a higher impedance no longer takes."""
        admittance, nodes, branches = self._conductors
        current = self._settings.impedance_deviation * (admittance @ voltages)
        shape = (len(voltages), branches.max(initial=-1) + 1)
        return sparse.csr_array(
            (current * self.network.feeder.energised[nodes], (nodes, branches)), shape
        )

    def source_effects(self, voltages: Complexes) -> tuple[Complexes, Complexes]:
        """Per source unknown: the currents that it injects, and its direct effect on head power."""
        feeder = self.network.feeder
        moved = [feeder.with_source(feeder.source_pu + change) for change in self.sources]
        currents = np.array([each.source_current - feeder.source_current for each in moved])
        head = np.array([head_power(each, voltages) for each in moved])
        return currents.T, head - head_power(feeder, voltages)

    @cached_property
    def _conductors(self) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
        """Node voltages to the current into each conductor; and each one's node and branch."""
        feeder = self.network.feeder
        series = [each for each in feeder.branches if each.kind in ("line", "transformer")]
        if not series:
            return sparse.csr_array((0, len(feeder.nodes))), np.zeros(0, int), np.zeros(0, int)
        nodes = np.concatenate([each.nodes.ravel() for each in series])
        sizes = np.array([each.nodes.size for each in series])
        branches = np.repeat(np.arange(len(series)), sizes)
        widths = sizes[branches]
        rows = np.repeat(np.arange(len(nodes)), widths)
        within = np.arange(len(rows)) - (np.cumsum(widths) - widths)[rows]
        columns = nodes[(np.cumsum(sizes) - sizes)[branches[rows]] + within]
        values = np.concatenate([each.y.ravel() for each in series]) * (columns != GROUND)
        matrix = sparse.csr_array(
            (values, (rows, columns.clip(0))), (len(nodes), len(feeder.nodes))
        )
        live = np.flatnonzero(nodes != GROUND)
        return matrix[live], nodes[live], branches[live]
