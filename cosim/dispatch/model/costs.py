"""The part of the objective that needs no power flow, over the `Variables` and the energies."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosim.arrays import Floats
from cosim.dispatch.model.cycling import discharge_penalty
from cosim.dispatch.model.problem import Horizon
from cosim.dispatch.model.scaling import unserved_price
from cosim.dispatch.model.terms import Term
from cosim.dispatch.model.variables import Variables
from cosim.matrices import apply, pick

_MOST_DISCOUNT = 0.4  # on the price of unserved energy, for a need that can wait without end
_TYPICAL_SLACK_HOURS = 4.0


class DeviceCosts(NamedTuple):
    """x . variables + energy . kWh + curvature . kWh**2 / 2, less a constant. Rows are steps.

    It covers all terms on devices but those that `need_total`, and both penalties.
    """

    x: Floats
    energy: Floats
    curvature: Floats


def need_total(term: Term) -> bool:
    """Whether it is the square of a sum over devices, which no device's own cost can hold."""
    return term.quantity == "total_kw" and term.shape == "quadratic"


def total_row(variables: Variables, term: Term) -> sparse.csr_array:
    """The members' summed real power in kW, as one row over the variables."""
    return sparse.csr_array(variables.net_kw[term.members].sum(axis=0)[None])


class PowerCosts(NamedTuple):
    constant: float
    net: Floats  # (steps, devices) per kW
    throughput: Floats  # (steps, stores) per kW
    energy: Floats  # (steps, stores) per kWh
    curvature: Floats


def power_costs(horizon: Horizon) -> PowerCosts:
    """The same terms without the penalties, by device."""
    fleet, steps = horizon.problem.fleet, len(horizon.hours)
    constant, net = 0.0, np.zeros((steps, len(fleet.devices)))
    throughput, energy, curvature = np.zeros((3, steps, len(fleet.stores)))
    for term in horizon.terms:
        if term.on_network or need_total(term):
            continue
        stores = np.searchsorted(fleet.stores, term.members)
        zero = np.zeros((steps, len(term.members) if term.is_per_member else 1))
        constant += term.value(zero)
        if term.quantity == "energy_kwh":
            energy[:, stores] += term.slope(zero)
            curvature[:, stores] += 2 * term.weight * (term.shape == "quadratic")
        elif term.quantity == "throughput_kw":
            throughput[:, stores] += term.weight
        else:
            net[:, term.members] += term.weight
    return PowerCosts(constant, net, throughput, energy, curvature)


def device_costs(horizon: Horizon, reward: float = 0.0) -> DeviceCosts:
    """`reward` is paid for each kWh of available power that is used, to break ties."""
    variables, costs = horizon.problem.variables, power_costs(horizon)
    fleet, hours = variables.fleet, horizon.hours[:, None]
    # Charging plus discharging power is twice the discharging power, less the net.
    net = costs.net - reward * hours * fleet.having("curtailable")
    net[:, fleet.stores] -= costs.throughput
    x = apply(variables.net_kw, net, transposed=True)
    x += apply(variables.discharge_kw, 2 * costs.throughput, transposed=True)
    return DeviceCosts(x + penalties(horizon), costs.energy, costs.curvature)


def penalties(horizon: Horizon) -> Floats:
    """(steps, variables) the costs that steer a method, and are no part of the objective."""
    variables = horizon.problem.variables
    costs = apply(variables.discharge_kw, discharge_penalty(horizon), transposed=True)
    if len(variables.yielding):
        # Where the limits cannot serve all, those that can wait the longest give way first.
        slack = horizon.envelope.energy.slack_hours
        share = 1 - _MOST_DISCOUNT * slack / (slack + _TYPICAL_SLACK_HOURS)
        per_kw = unserved_price(horizon) * horizon.hours[:, None] * share
        costs += apply(variables.unserved_kw.T, per_kw)
    return costs


def quantity_rows(variables: Variables, term: Term) -> tuple[sparse.csr_array, sparse.csr_array]:
    """A quantity of the devices, as rows over the variables plus rows over the energies in kWh."""
    stores = len(variables.fleet.stores)
    own = np.searchsorted(variables.fleet.stores, term.members)
    if term.quantity == "energy_kwh":
        return sparse.csr_array((len(own), variables.size)), pick(own, stores)
    if term.quantity == "throughput_kw":
        rows = (variables.charge_kw + variables.discharge_kw)[own]
    else:
        rows = variables.net_kw[term.members] if term.is_per_member else total_row(variables, term)
    return sparse.csr_array(rows), sparse.csr_array((rows.shape[0], stores))
