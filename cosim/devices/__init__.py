"""Device physics, for controller and plant alike. Power is positive into the grid.

Each kind of device has one file, which states what its devices can do over some steps. Everything
else works from that statement, the `Envelope`, and never asks which kind a device is.
"""

from cosim.devices.base import Inverter, Outlook, Store, Terminal
from cosim.devices.battery import Battery
from cosim.devices.deferrable import Deferrable
from cosim.devices.envelope import Envelope
from cosim.devices.ev import EV
from cosim.devices.fleet import Fleet
from cosim.devices.pv import PV

# By the name of their table in a scenario. A fleet lists its devices in this order.
KINDS: dict[str, type[Inverter]] = {each.kind: each for each in (Battery, PV, EV, Deferrable)}

__all__ = [
    "EV",
    "KINDS",
    "PV",
    "Battery",
    "Envelope",
    "Fleet",
    "Inverter",
    "Outlook",
    "Store",
    "Terminal",
]
