"""The curves of a model's InvControls, for the controller. The plant runs the real ones."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosim.arrays import Floats
from cosim.network.autonomous import Autonomous
from cosim.network.curves import Functions, Points
from cosim.network.feeder import GROUND
from cosim.network.opendss.circuit import Circuit
from cosim.network.opendss.controls import InverterControl
from cosim.network.opendss.roles import Roles
from cosim.network.opendss.session import Element
from cosim.network.voltmeters import Voltmeter

_CURVES = {
    "voltvar": ("vvc_curve1",),
    "voltwatt": ("voltwatt_curve",),
    "vv_vw": ("vvc_curve1", "voltwatt_curve"),
    "wattvar": ("wattvar_curve",),
}
# Any other value makes the inverter's power depend on the steps before.
_WITHOUT_MEMORY = {"voltage_curvex_ref": "rated", "rateofchangemode": "inactive"}
_RUNNING = 1e-9  # a PV that has cut out has no power at all
_FAR = 3.0  # OpenDSS continues a curve's end segments; no voltage or power gets this far


def read_autonomous(
    circuit: Circuit, controls: Sequence[InverterControl], roles: Roles, warnings: list[str]
) -> tuple[Autonomous, ...]:
    """Each control that is not foreseen gets a warning."""
    native = {unit.name: unit for unit in roles.native}
    found: dict[str, Autonomous] = {}
    unforeseen: set[str] = set()
    for control in controls:
        if reason := _why_not(control):
            if not control.name.startswith("storagecontroller."):
                unforeseen.update(control.elements)
            warnings.append(
                f"{control.name} runs in the plant, but the controller does not foresee {reason}:"
                " it expects the power of the step before."
            )
            continue
        for name in control.elements:
            unit, element = native.get(name), circuit.session.find(name)
            if unit is None or element is None or unit.kw is None or unit.kvar is None:
                continue
            if name not in found:
                meter = _meter(circuit, control, element)
                found[name] = Autonomous(
                    _limits(element), meter, unit.kva, (), (unit.kw, unit.kvar)
                )
            functions = _with_curves(found[name].functions, control, element)
            found[name] = replace(found[name], functions=functions)
        if control.sets_kw and any(name.startswith("storage.") for name in control.elements):
            warnings.append(
                f"{control.name} runs in the plant, but the controller does not foresee its"
                " volt-watt on Storage: it expects the power of the step before."
            )
    return tuple(
        _keeping_own_vars(each, circuit.session.find(name))
        for name, each in found.items()
        if name not in unforeseen
    )


def _why_not(control: InverterControl) -> str:
    if not control.name.startswith("invcontrol."):
        return "it"
    if control.mode not in _CURVES:
        return f"the mode {control.mode}"
    for name in _CURVES[control.mode]:
        x = control.curves[name][0] if name in control.curves else np.zeros(0)
        if not len(x) or (np.diff(x) < 0).any():
            return f"its {name}"
    for name, plain in _WITHOUT_MEMORY.items():
        if control.properties[name] != plain:
            return f"its {name}"
    return "its hysteresis_offset" if float(control.properties["hysteresis_offset"]) else ""


def _limits(element: Element) -> Functions:
    value, kva = element.number, element.number("kva") or 1
    rated = value("pmpp" if element.kind == "pvsystem" else "kwrated") / (100 * kva)
    follows = bool(element.integer("varfollowinverter"))
    least = max(value("%pminnovars") * rated, _RUNNING * follows)
    return Functions(
        least_for_vars=least if least > 0 else -1.0,
        least_for_all_vars=max(value("%pminkvarmax") * rated, 0),
        most_given=value("kvarmax") / kva,
        most_absorbed=value("kvarmaxabs") / kva,
        watts_first=bool(element.integer("wattpriority")),
    )


def _with_curves(functions: Functions, control: InverterControl, element: Element) -> Functions:
    kva, is_pv = element.number("kva") or 1, element.kind == "pvsystem"
    rated = element.number("pmpp" if is_pv else "kwrated") / kva
    curves = {name: control.curves[name] for name in _CURVES[control.mode]}
    if control.mode != "voltwatt":
        of_spare = control.properties["refreactivepower"] == "varaval"
        functions = replace(functions, vars_of_spare=of_spare, vars_of_limits=not of_spare)
    if "vvc_curve1" in curves:
        functions = replace(functions, volt_var=_points(*curves["vvc_curve1"]))
    if "wattvar_curve" in curves:
        x, y = curves["wattvar_curve"]
        functions = replace(functions, watt_var=_points(x * min(rated, 1), y))
    if "voltwatt_curve" in curves and is_pv:
        (x, y), axis = curves["voltwatt_curve"], control.properties["voltwattyaxis"]
        bases = {"pmpppu": rated, "pctpmpppu": rated * element.number("%pmpp") / 100}
        functions = replace(
            functions,
            volt_watt=_points(x, y * bases.get(axis, 1.0)),
            watts_of_wanted=axis == "pavailablepu",
        )
    return functions


def _keeping_own_vars(inverter: Autonomous, element: Element | None) -> Autonomous:
    """Under volt-watt alone, the element keeps to its own `pf` or `kvar`."""
    functions = inverter.functions
    if functions.volt_var or functions.watt_var or element is None:
        return inverter
    if [name for name in element.written() if name in ("pf", "kvar")][-1:] == ["kvar"]:
        functions = replace(functions, volt_var=((1.0, element.number("kvar") / inverter.kva),))
    else:
        ratio = float(np.tan(np.arccos(element.number("pf"))))
        functions = replace(functions, watt_var=((-1.0, -ratio), (1.0, ratio)))
    return replace(inverter, functions=functions)


def _points(x: Floats, y: Floats) -> Points:
    x = x + 1e-6 * np.cumsum(np.diff(x, prepend=-np.inf) == 0)  # an upright part gets a slope
    if len(x) > 1:
        first, last = np.diff(y)[[0, -1]] / np.diff(x)[[0, -1]]
        x, y = (
            np.r_[x[0] - _FAR, x, x[-1] + _FAR],
            np.r_[y[0] - _FAR * first, y, y[-1] + _FAR * last],
        )
    return tuple(zip(x.tolist(), y.tolist(), strict=True))


def _meter(circuit: Circuit, control: InverterControl, element: Element) -> Voltmeter:
    """OpenDSS reads each phase to ground, over the element's own rating, or else its `MonBus`."""
    phases = element.integer("phases")
    nodes = circuit.nodes_of(element)[0, :phases].tolist()
    ports = [(node, GROUND) for node in nodes]
    rated_kv = [element.number("kv") / (np.sqrt(3) if phases > 1 else 1)] * phases
    if buses := control.properties["monbus"].strip("[]").replace(",", " ").split():
        ports = [_bus_port(circuit, bus.strip('"')) for bus in buses]
        volts = control.properties["monbusesvbase"].strip("[]").replace(",", " ").split()
        rated_kv = [float(each) / 1e3 for each in volts]
    nominal = [kv / circuit.base_kv[port[0]] for port, kv in zip(ports, rated_kv, strict=False)]
    how = control.properties["monvoltagecalc"]
    if how.isdigit():
        chosen = min(int(how), len(ports)) - 1
        return Voltmeter((ports[chosen],), "mean", (nominal[chosen],))
    takes = "max" if how == "max" else "min" if how == "min" else "mean"
    return Voltmeter(tuple(ports), takes, tuple(nominal))  # type: ignore[arg-type]


def _bus_port(circuit: Circuit, written: str) -> tuple[int, int]:
    bus, *numbers = written.split(".")
    nodes = [circuit.nodes.index(f"{bus}.{number}") for number in numbers or ["1"]]
    return nodes[0], nodes[1] if len(nodes) == 2 else GROUND
