"""Which voltages to predict, where loads with a jump give the power flow several solutions."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.devices.autonomy import has_curves
from cosim.dispatch.model.network import Network
from cosim.dispatch.model.problem import Horizon, Plan
from cosim.errors import RunError
from cosim.network.jumps import jump_voltages
from cosim.network.powerflow import PowerFlow

_NEAR_PU = 0.01  # with no load this near its jump, the power flow has no other solution nearby


class Predictor:
    """A plant iterates from its last solution, so the prediction takes the same path.

    It starts from the nominal snapshot and goes from each prediction to the next, with that
    step's admittances folded in as OpenDSS does, unless the plant `keeps_matrix`. It reads nothing
    from the plant.
    """

    def __init__(self, network: Network, keeps_matrix: bool = False) -> None:
        self._keeps_matrix = keeps_matrix or has_curves(network.feeder, network.fleet)
        feeder = network.feeder
        self._last: Complexes | None = None
        # The last path, after its cause. Each schedule of taps has a network of its own.
        self._found: tuple[Network, Floats, Floats, Complexes] | None = None
        edges = jump_voltages(feeder.load_ports)
        jumping = np.isfinite(edges).any(axis=1)
        self._edges, self._ports = edges[jumping], feeder.load_ports.nodes.reshape(-1, 2)[jumping]
        if jumping.any():
            nothing = np.zeros((1, len(network.sites)), complex)
            with suppress(RunError):
                self._last = network.flow.solve(feeder.nominal_load[None], nothing)

    def foresee(self, horizon: Horizon, rows: int) -> Horizon:
        """The horizon, knowing what the plant will find as it plays so many of its rows."""
        if self._last is None:
            return horizon
        self._found = None
        return replace(horizon, played=partial(self._path, horizon.conditions.load[:rows]))

    def as_played(self, horizon: Horizon, plan: Plan, rows: int) -> Plan:
        """The plan with the plant's voltages, and what follows from them. The plant moves on."""
        if horizon.played is None:
            return plan
        voltages = horizon.played(horizon.problem.network, plan.p_kw, plan.q_kvar, plan.voltages)
        self._last = voltages[[rows - 1]]
        played = horizon.rows(slice(len(voltages))).plan(plan.p_kw, plan.q_kvar, voltages)
        objective = played.objective if np.isfinite(plan.objective) else plan.objective
        return replace(plan, voltages=voltages, objective=objective, violation=played.violation)

    def _path(
        self, load: Floats, network: Network, p_kw: Floats, q_kvar: Floats, planned: Complexes
    ) -> Complexes:
        found = self._found
        if found and found[0] is network and all(map(np.array_equal, found[1:], (p_kw, q_kvar))):
            return found[3]
        voltages, last = planned.copy(), self._last
        for row in range(len(load)):
            nodes = np.append(planned[row], 0)[self._ports]
            if not (np.abs(np.abs(nodes[:, :1] - nodes[:, 1:]) - self._edges) < _NEAR_PU).any():
                last = voltages[[row]]
                continue
            injection = network.injection(p_kw[[row]], q_kvar[[row]])
            with suppress(RunError):
                flow = network.flow.steps(slice(row, row + 1))
                if not self._keeps_matrix:
                    flow = PowerFlow(
                        network.at(row).feeder, network.sites, (load[row], injection[0])
                    )
                voltages[row] = flow.solve(load[[row]], injection, last)[0]
            last = voltages[[row]]
        self._found = network, p_kw, q_kvar, voltages
        return voltages
