"""The feeder as the controller sees it: exact voltages, quantities and gradients of set-points.

One `Network` holds the only factorisation of the admittance matrix. The controller, its method and
the bound all use it.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from cosim.arrays import Complexes, Floats
from cosim.devices import Fleet
from cosim.devices.autonomy import power_flow, sites_of
from cosim.dispatch.model.terms import HEAD, LOSSES, Quantity
from cosim.matrices import apply
from cosim.network import quantities
from cosim.network.feeder import BASE_KVA, Feeder
from cosim.network.limits import Limits
from cosim.network.phasors import squares, squares_gradient

Slopes = Sequence[tuple[Quantity, Floats]]  # derivatives against quantities; rows are steps


class Network:
    """Terminals that share a pair of nodes form one site, which is all that the feeder sees."""

    def __init__(self, feeder: Feeder, fleet: Fleet, limits: Limits) -> None:
        self.feeder, self.fleet, self.limits = feeder, fleet, limits
        self.sites, self.site_of = sites_of(fleet)
        terminals = len(self.site_of)
        entries = np.full(terminals, 1 / BASE_KVA), (self.site_of, np.arange(terminals))
        self.per_site = sparse.csr_array(entries, shape=(len(self.sites), terminals))
        self.flow = power_flow(feeder, fleet, self.sites, self.site_of)

    def set_source(self, source_pu: Complexes | None) -> bool:
        """Hold these in place of `Feeder.source_pu`, and say whether they are new."""
        if source_pu is None or np.array_equal(source_pu, self.feeder.source_pu):
            return False
        self.flow.set_source(source_pu)
        self.feeder = self.flow.feeder
        return True

    def rows(self, rows: slice) -> "Network":
        """For some rows of a horizon. They differ only where taps and capacitors move."""
        return self

    def at(self, row: int) -> "Network":
        """With the `feeder` and `limits` of that row."""
        return self

    def phasors(self, voltages: Complexes) -> Complexes:
        """(steps, rows of `limits.matrix`) the phasors whose sizes are limited."""
        return (self.limits.matrix @ voltages.T).T

    def injection(self, p_kw: Floats, q_kvar: Floats) -> Complexes:
        """(steps, sites) per unit."""
        kva = p_kw + 1j * q_kvar
        return apply(self.per_site, kva.real) + 1j * apply(self.per_site, kva.imag)

    def voltages(
        self, load: Floats, p_kw: Floats, q_kvar: Floats, start: Complexes | None = None
    ) -> Complexes:
        """(steps, nodes). `start` is a guess at them."""
        return self.flow.solve(load, self.injection(p_kw, q_kvar), start)

    def head_kva(self, voltages: Complexes) -> Complexes:
        """Per step, the power into the feeder."""
        return BASE_KVA * quantities.head_power(self.feeder, voltages)

    def monitor_pu(self, voltages: Complexes) -> Floats:
        """All monitored voltages of one step, whether they are limited or not."""
        return np.abs(self.feeder.monitor_matrix @ voltages)

    def sizes(self, voltages: Complexes) -> Floats:
        """(steps, limit rows) what the limits apply to."""
        sizes = self.limits.magnitudes(voltages)
        if not len(self.limits.head_slope):
            return sizes
        return np.hstack([sizes, self.limits.head_sizes(self.head_kva(voltages).real)])

    def quantity(self, name: Quantity, voltages: Complexes) -> Floats:
        if name == "voltage_squared":
            return squares(self.limits.matrix, voltages)[:, self.limits.voltages]
        if name in LOSSES:
            return BASE_KVA * quantities.losses(self.feeder, voltages, name == "losses_kw")[:, None]
        head = self.head_kva(voltages)[:, None]
        return head.real if name == "head_p_kw" else head.imag

    def voltage_gradient(
        self, slopes: Slopes, limit_prices: Floats | None, voltages: Complexes
    ) -> Complexes:
        """g such that the priced quantities and limited sizes change by Re(conj(g) . dv)."""
        feeder, limits = self.feeder, self.limits
        parts, squared, head = [], [], np.zeros(len(voltages), complex)
        for quantity, slope in slopes:
            if quantity in LOSSES:
                factor = quantities.loss_factor(feeder, quantity == "losses_kw")
                parts.append(squares_gradient(factor, BASE_KVA * slope, voltages))
            elif quantity in HEAD:
                head += slope[:, 0] * (1 if quantity == "head_p_kw" else 1j)
            else:
                squared.append(slope)
        if limit_prices is not None and len(limits.head_slope):
            head += limit_prices[:, limits.head] @ limits.head_slope
        if head.any():
            parts.append(quantities.head_gradient(feeder, voltages, BASE_KVA * head + 0j))
        if limit_prices is not None or squared:
            weights = self._on_squares(limit_prices, voltages)
            for slope in squared:
                weights[:, limits.voltages] += slope
            parts.append(self.squares_gradient(weights, voltages))
        return sum(parts[1:], parts[0]) if parts else np.zeros(voltages.shape, complex)

    def squares_gradient(self, weights: Floats, voltages: Complexes) -> Complexes:
        """The same for the squared magnitudes of `limits.squared_rows`, with a weight for each."""
        return squares_gradient(self.limits.squared_rows, weights, voltages)

    def _on_squares(self, limit_prices: Floats | None, voltages: Complexes) -> Floats:
        """Prices on the limited sizes, as weights on the squares of `limits.squared_rows`."""
        limits, first = self.limits, self.limits.matrix.shape[0]
        if limit_prices is None:
            return np.zeros((len(voltages), limits.squared_rows.shape[0]))
        sizes = np.sqrt(squares(limits.squared_rows, voltages)) + 1e-30
        weights = 0.5 / sizes
        weights[:, :first] *= limit_prices[:, :first]
        if limits.positive_sequence.shape[0]:
            positive = sizes[:, first:]
            weights[:, limits.unbalance] /= positive
            ratio = sizes[:, limits.unbalance] / positive
            weights[:, first:] = -weights[:, limits.unbalance] * ratio**2
        return weights
