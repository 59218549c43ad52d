"""Why a voltage is outside its limits, and which keys of the scenario mend that."""

from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Complexes, Floats
from cosim.dispatch.model.problem import LIMIT_TOLERANCE_PU, Horizon, Plan
from cosim.network.feeder import GROUND, Branch, Feeder
from cosim.network.topology import spanning_tree

_SAME_BASE = 1e-3  # relative: a transformer between two such base voltages is a regulator


class Cause(NamedTuple):
    why: str
    mend: str = ""  # other than a change of the limits


def voltage_cause(
    feeder: Feeder, controls: str, voltages: Complexes, monitor: int, limit_pu: float
) -> Cause:
    """Follows the way to the source as far as the voltage stays beyond the limit.

    `controls` is the scenario's `feeder.controls`, and `voltages` are one step's.
    """
    tree, sizes = spanning_tree(feeder), np.abs(feeder.monitor_matrix @ voltages)
    sign, buses = np.sign(sizes[monitor] - limit_pu), tree.bus_of[feeder.monitors.nodes[:, 0]]
    worst = np.full(len(tree.buses) + 1, -np.inf)
    np.maximum.at(worst, buses, sign * sizes)
    bus, way = buses[monitor], []
    while tree.parent[bus] >= 0 and worst[tree.parent[bus]] > sign * limit_pu:
        bus = tree.parent[bus]
    held = f"holds bus {tree.buses[bus]} at {abs(worst[bus]):.4f} p.u."
    if tree.parent[bus] < 0:
        source = next(s for s in feeder.sources if bus in tree.bus_of[s.nodes[s.phases]])
        if (sign * (np.abs(source.emf[source.phases]) - limit_pu)).max() > 0:
            return Cause(f"the source's own voltage {held}", _source_mend(source.name))
    feeding = [feeder.branches[index] for index in tree.branches[bus]]
    inward = tree.bus_of == tree.parent[bus]
    raising = [each for each in feeding if _has_tap_up(feeder, each, voltages, inward)]
    if sign > 0 and raising:
        return _tap_cause(feeder, controls, raising, held)
    if sign > 0:
        return Cause("capacitors, generation or unbalance raise it along the feeder")
    while bus >= 0:
        way += [feeder.branches[index] for index in tree.branches[bus]]
        bus = tree.parent[bus]
    is_frozen = controls == "fixed" and any(_is_regulator(feeder, each) for each in way)
    return Cause(
        "the load pulls it down along the feeder" + ", behind a frozen regulator" * is_frozen,
        'set feeder.controls = "active" or "dispatched"' * is_frozen,
    )


def note_on_cause(
    horizon: Horizon, plan: Plan, bounds: tuple[Floats, Floats], controls: str
) -> str:
    """For a step's note, where a setting of the feeder is behind the plan's worst voltage."""
    limits = horizon.problem.limits
    rows, lower, upper = limits.voltages, *bounds
    sizes = limits.magnitudes(plan.voltages)[:, rows]
    excess = np.maximum(sizes - upper[rows], lower[rows] - sizes)
    if excess.max(initial=0) <= LIMIT_TOLERANCE_PU:
        return ""
    step, row = np.unravel_index(excess.argmax(), excess.shape)
    key, limit = ("v_max", upper[row]) if sizes[step, row] > upper[row] else ("v_min", lower[row])
    feeder, monitor = horizon.problem.feeder, limits.monitors[row]
    cause = voltage_cause(feeder, controls, plan.voltages[step], monitor, limit)
    if not cause.mend:
        return ""
    return f"{cause.why}: {cause.mend}, or change limits.{key} or limits.skip"


def _source_mend(name: str) -> str:
    if name.startswith("vsource."):
        return f'set feeder.commands = ["edit {name} pu=1.0"]'
    return "change that voltage in the model"


def _tap_cause(feeder: Feeder, controls: str, raising: list[Branch], held: str) -> Cause:
    names = ", ".join(each.name for each in raising)
    if not _is_regulator(feeder, raising[0]):
        return Cause(f"the tap or ratio of {names} {held}", "change that in the model")
    if controls == "dispatched":
        return Cause(f"the tap of {names} {held}")
    what = "frozen tap" if controls == "fixed" else "control"
    return Cause(f"the {what} of {names} {held}", 'set feeder.controls = "dispatched"')


def _is_regulator(feeder: Feeder, branch: Branch) -> bool:
    if branch.kind != "transformer":
        return False
    bases = feeder.base_kv[branch.nodes[branch.nodes != GROUND]]
    return bool(np.ptp(bases) < _SAME_BASE * bases.max())


def _has_tap_up(feeder: Feeder, branch: Branch, voltages: Complexes, inward: Bools) -> bool:
    """Of a branch across which the voltage rises. `inward` marks the nodes on its source's side.

    Power that flows back through a transformer also raises the voltage, whatever its tap.
    """
    nodes = branch.nodes.ravel()
    own = np.where(nodes == GROUND, 0, voltages[nodes])
    taken = (own * (branch.y @ own).conj()).real @ inward[nodes]
    return branch.kind == "transformer" and (bool(taken > 0) or _is_regulator(feeder, branch))
