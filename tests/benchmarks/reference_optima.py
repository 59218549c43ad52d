"""The least losses of the reference scenarios, by a search that shares nothing with the product.

    python -m tests.benchmarks.reference_optima [SCENARIO.toml ...]

It is sequential quadratic programming on finite differences of OpenDSS. A scenario has one battery
and then one PV at each site, in the same order, with default efficiencies and a free end.
"""

import sys
from pathlib import Path

import clarabel
import numpy as np
from scipy import sparse

from tests.benchmarks.tables import print_header, print_row
from tests.reference.plain import STEP_HOURS, Circuit
from tests.reference.scenarios import OPTIMA, reference

STEPS = 30
EFFICIENCY = 0.95
NUDGE_KW = 0.5
NEAR_PU = 0.004  # a voltage that has come this near to a limit stays constrained
ROUNDS = 60


class Search:
    """Per step, the unknowns are five blocks: discharge, charge, battery q, PV p and PV q."""

    def __init__(self, scenario):
        self.circuit = circuit = Circuit(scenario)
        self.batteries, self.pvs = circuit.spec["battery"], circuit.spec["pv"]
        self.sites = [battery["bus"] for battery in self.batteries]
        assert self.sites == [pv["bus"] for pv in self.pvs]
        self.load, self.sun = (circuit.profile(name, STEPS) for name in ("load", "solar"))
        self.limits = circuit.spec["limits"]["v_min"], circuit.spec["limits"]["v_max"]
        self.to_sites = self.blocks([[1, -1, 0, 1, 0], [0, 0, 1, 0, 1]])

    def blocks(self, factors):
        return np.kron(factors, np.eye(len(self.sites)))

    def flow(self, step, injection):
        """The losses, followed by the voltages."""
        for site, p_kw, q_kvar in zip(self.sites, *injection.reshape(2, -1), strict=True):
            self.circuit.inject(site, p_kw, q_kvar)
        return np.hstack(self.circuit.solve(self.load[step]))

    def slopes(self, step, injection):
        nudges = NUDGE_KW * np.eye(len(injection))
        rises = [self.flow(step, injection + n) - self.flow(step, injection - n) for n in nudges]
        return np.transpose(rises) / (2 * NUDGE_KW)

    def curvature(self, at):
        """Of the losses, at one point. It sets the speed of the search, and not its answer."""
        nudges = 20 * np.eye(len(self.to_sites))
        rest = self.slopes(0, at)[0]
        matrix = np.array([self.slopes(0, at + nudge)[0] - rest for nudge in nudges]) / 20
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        return vectors * np.maximum(values, 1e-3 * values.max()) @ vectors.T

    def device_rows(self):
        """Rows, right-hand sides and cones, in Clarabel's form."""
        kva, kwh = (np.array([each[key] for each in self.batteries]) for key in ("kva", "kwh"))
        pv_kva, count = np.array([pv["kva"] for pv in self.pvs]), len(self.sites)
        every, so_far = sparse.eye(STEPS), np.tri(STEPS)
        drawn = STEP_HOURS * sparse.kron(
            so_far, self.blocks([[1 / EFFICIENCY, -EFFICIENCY, 0, 0, 0]])
        )
        pairs = [
            (-sparse.kron(every, self.blocks(np.eye(5)[[0, 1, 3]])), np.zeros(3 * count * STEPS)),
            (sparse.kron(every, self.blocks(np.eye(5)[[3]])), np.outer(self.sun, pv_kva).ravel()),
            (drawn, np.tile(0.4 * kwh, STEPS)),
            (-drawn, np.tile(0.5 * kwh, STEPS)),
        ]
        cones = [clarabel.NonnegativeConeT(6 * count * STEPS)]
        for rating, p, q in ((kva, [1, 1, 0, 0, 0], 2), (pv_kva, [0, 0, 0, 1, 0], 4)):
            circles = self.blocks([[0] * 5, p, np.eye(5)[q]]).reshape(3, count, -1).swapaxes(0, 1)
            radii = np.outer(rating, [1, 0, 0]).ravel()
            pairs.append((sparse.kron(every, np.vstack(circles)), np.tile(radii, STEPS)))
            cones += [clarabel.SecondOrderConeT(3)] * (count * STEPS)
        rows, sides = zip(*pairs, strict=True)
        return list(rows), list(sides), cones

    def run(self):
        """The losses with the devices off and at the optimum, and that plan's room to a limit."""
        rows, sides, cones = self.device_rows()
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        injections, watched, history = np.zeros((STEPS, len(self.to_sites))), False, []
        for _ in range(ROUNDS):
            flows = np.array([self.flow(*each) for each in enumerate(injections)])
            room = np.hstack([flows[:, 1:] - self.limits[0], self.limits[1] - flows[:, 1:]])
            history.append(STEP_HOURS * flows[:, 0].sum())
            if len(history) > 2 and np.ptp(history[-2:]) < 1e-6 and room.min() > -1e-8:
                return history[0], history[-1], room.min()
            watched |= room < NEAR_PU
            if len(history) <= 2:
                hessian = self.curvature(injections[0])
            elif history[-1] > history[-2] + 1e-6:  # it overshot
                hessian = 1.5 * hessian
            quadratic = sparse.kron(sparse.eye(STEPS), self.to_sites.T @ hessian @ self.to_sites)
            linear, limit_rows, limit_sides = [], [], []
            for step, injection in enumerate(injections):
                slopes = self.slopes(step, injection)
                linear.append((slopes[0] - hessian @ injection) @ self.to_sites)
                tighter = np.vstack([-slopes[1:], slopes[1:]])[watched[step]]
                limit_rows.append(sparse.csr_array(1e4 * tighter @ self.to_sites))
                limit_sides.append(1e4 * (room[step, watched[step]] + tighter @ injection))
            answer = clarabel.DefaultSolver(
                sparse.triu(quadratic, format="csc"),
                np.hstack(linear),
                sparse.vstack([*rows, sparse.block_diag(limit_rows)], format="csc"),
                np.hstack([*sides, *limit_sides]),
                [*cones, clarabel.NonnegativeConeT(int(watched.sum()))],
                settings,
            ).solve()
            assert "Solved" in str(answer.status), answer.status
            injections = np.reshape(answer.x, (STEPS, -1)) @ self.to_sites.T
            self.check_not_too_full(np.reshape(answer.x, (STEPS, 5, -1)))
        raise RuntimeError(f"no convergence: {history}")

    def check_not_too_full(self, plan):
        """Charging and discharging at once only wastes energy, so real batteries hold more."""
        net = plan[:, 0] - plan[:, 1]
        gained = -STEP_HOURS * np.where(net > 0, net / EFFICIENCY, net * EFFICIENCY).cumsum(axis=0)
        assert (gained <= [0.5 * each["kwh"] + 1e-6 for each in self.batteries]).all()


if __name__ == "__main__":
    print_header("Scenario", "Devices off, kWh", "Optimum, kWh", "Room to a limit, p.u.")
    for scenario in map(Path, sys.argv[1:] or map(reference, OPTIMA)):
        off, best, room = Search(scenario).run()
        print_row(scenario.stem, f"{off:.5f}", f"{best:.5f}", f"{room:.1e}")
