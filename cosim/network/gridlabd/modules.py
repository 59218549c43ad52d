"""Which modules a model needs, and which of those that it names the installed GridLAB-D has."""

from dataclasses import dataclass, field
from functools import cache
from importlib.util import find_spec
from pathlib import Path

# A test compares these with the classes that each module registers.
CLASSES = {
    "powerflow": """node link capacitor fuse meter line line_spacing overhead_line underground_line
        overhead_line_conductor underground_line_conductor line_configuration
        transformer_configuration transformer load regulator_configuration regulator triplex_node
        triplex_meter triplex_line triplex_line_configuration triplex_line_conductor switch
        substation pqload series_reactor restoration volt_var_control fault_check motor
        power_metrics recloser sectionalizer emissions load_tracker triplex_load vfd
        series_compensator performance_motor sync_check""",
    "generators": """diesel_dg windturb_dg inverter rectifier battery solar central_dg_control
        controller_dg inverter_dyn sync_ctrl energy_storage sec_control""",
    "residential": """residential_enduse appliance house waterheater lights refrigerator
        clotheswasher dishwasher occupantload plugload microwave range freezer dryer evcharger
        ZIPload thermal_storage evcharger_det""",
    "commercial": "office multizone",
    "climate": "climate weather csv_reader",
    "tape": "player shaper",
    "reliability": "metrics eventgen",
}
MODULE_OF = {kind: module for module, kinds in CLASSES.items() for kind in kinds.split()}

# These bid and move thermostats. They draw no power, so a model runs without them.
MARKET_CLASSES = {
    *("auction", "stubauction", "stub_bidder", "controller", "controller2", "double_controller"),
    *("passive_controller", "generator_controller", "supervisory_control"),
}
BILLING_PROPERTIES = {"power_market", "bill_mode"}


@cache
def is_installed(module: str) -> bool:
    spec = find_spec("gridlabd")
    folders = (spec and spec.submodule_search_locations) or ()
    libraries = (path for folder in folders for path in Path(folder, "lib").glob("*"))
    return module in {path.name.partition(".")[0] for path in libraries}


@dataclass
class Modules:
    """What staging has seen so far, in the order of the model's text."""

    named: set[str] = field(default_factory=set)
    supplied: list[str] = field(default_factory=list)  # used before any line names them
    lacking: list[str] = field(default_factory=list)

    def name(self, module: str) -> bool:
        """Note a `module` line, and say whether it can stay."""
        self.named.add(module)
        if not is_installed(module) and module not in self.lacking:
            self.lacking.append(module)
        return is_installed(module)

    def use(self, kind: str) -> None:
        module = MODULE_OF.get(kind)
        if module and module not in self.named:
            self.named.add(module)
            self.supplied.append(module)

    def lacks(self, kind: str) -> bool:
        return kind in MARKET_CLASSES and "market" in self.lacking
