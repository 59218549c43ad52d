"""A fleet's devices that follow curves, as the power flow takes them."""

import numpy as np

from cosim.arrays import Bools, Ints
from cosim.devices.fleet import Fleet
from cosim.network.autonomous import Autonomous, AutonomousFlow
from cosim.network.feeder import Feeder
from cosim.network.powerflow import PowerFlow
from cosim.network.voltmeters import Voltmeter
from cosim.scenario.controller_schema import ControllerSection


def sites_of(fleet: Fleet) -> tuple[Ints, Ints]:
    """Node pairs, and each terminal's among them. A terminal that follows curves shares none."""
    apart = fleet.on_curves * (1 + np.arange(len(fleet.terminals)))
    sites, site_of = np.unique(np.column_stack([fleet.ports, apart]), axis=0, return_inverse=True)
    return np.ascontiguousarray(sites[:, :2]), site_of.ravel()


def autonomous_devices(fleet: Fleet, site_of: Ints) -> list[Autonomous]:
    """In the fleet's order. Each reads the mean of its terminals' voltages."""
    firsts, sites = (np.cumsum(fleet.counts) - fleet.counts).tolist(), site_of.tolist()
    return [
        Autonomous(
            device.functions,
            Voltmeter(tuple(terminal.nodes for terminal in device.terminals)),
            device.kva,
            sites=tuple(sites[first : first + len(device.terminals)]),
        )
        for device, first in zip(fleet.devices, firsts, strict=True)
        if device.functions
    ]


def has_curves(feeder: Feeder, fleet: Fleet) -> bool:
    return bool(feeder.autonomous or fleet.on_curves.any())


def power_flow(feeder: Feeder, fleet: Fleet, sites: Ints, site_of: Ints) -> PowerFlow:
    """One that foresees the curves of the fleet and of the feeder, where there are any."""
    if not has_curves(feeder, fleet):
        return PowerFlow(feeder, sites)
    return AutonomousFlow(feeder, sites, autonomous_devices(fleet, site_of))


def set_in_service(flow: PowerFlow, fleet: Fleet, in_service: Bools) -> None:
    """A device that is off gives no vars either, which its real power alone does not tell."""
    if isinstance(flow, AutonomousFlow):
        own = in_service[fleet.having("has_functions")]
        flow.on[: len(own)] = own


def unforeseen(settings: ControllerSection, feeder: Feeder, fleet: Fleet) -> list[str]:
    """Warnings for what the controller's method leaves out of the curves."""
    method, notes = settings.method, []
    if settings.has_functions and method != "local":
        notes.append(
            f'The curves under [controller] are for method "local", and do nothing with "{method}".'
            " Give them to a [[pv]] or [[battery]] to have them act in the plant."
        )
    if not (fleet.devices and has_curves(feeder, fleet)):
        return notes
    if method in ("relaxed", "balanced"):
        notes.append(
            f'Method "{method}" plans without the inverters\' curves. Its predicted voltages and'
            ' its status do include them. Method "reduced" plans with them.'
        )
    if method in ("reduced", "relaxed") and settings.bound:
        notes.append("There is no lower bound, as it does not cover inverters that follow curves.")
    return notes
