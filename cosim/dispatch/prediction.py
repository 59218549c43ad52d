"""Which voltages to predict, where loads with a jump give the power flow several solutions."""

from contextlib import suppress

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.dispatch.model.network import Network
from cosim.dispatch.model.problem import Plan
from cosim.errors import RunError
from cosim.network.jumps import has_jumps
from cosim.network.powerflow import PowerFlow


class Predictor:
    """A plant iterates from its last solution, so the prediction takes the same path.

    It starts from the nominal snapshot and goes from each prediction to the next, with that
    step's admittances folded in as OpenDSS does, unless the plant `keeps_matrix`. It reads nothing
    from the plant.
    """

    def __init__(self, network: Network, keeps_matrix: bool = False) -> None:
        self._keeps_matrix = keeps_matrix
        self._network, feeder = network, network.feeder
        self._last: Complexes | None = None
        if has_jumps(feeder.load_ports):
            nothing = np.zeros((1, len(network.sites)), complex)
            with suppress(RunError):
                self._last = network.flow.solve(feeder.nominal_load[None], nothing)

    def voltages(self, plan: Plan, load: Floats, row: int) -> Complexes:
        """Of this row of the plan, which is the next that the plant will play."""
        if self._last is None:
            return plan.voltages[row]
        network = self._network
        injection = network.injection(plan.p_kw[[row]], plan.q_kvar[[row]])
        try:
            flow = network.flow
            if not self._keeps_matrix:
                flow = PowerFlow(network.feeder, network.sites, (load[row], injection[0]))
            self._last = flow.solve(load[[row]], injection, self._last)
        except RunError:
            self._last = plan.voltages[[row]]
        return self._last[0]
