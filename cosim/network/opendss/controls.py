"""The model's InvControl, ExpControl and StorageController elements, as plain data."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from cosim.arrays import Floats
from cosim.network.opendss.faults import DISPATCHERS
from cosim.network.opendss.session import Element, Session

_LISTS = {"invcontrol": "derlist", "expcontrol": "pvsystemlist", "storagecontroller": "elementlist"}
_CLASSES = {
    "invcontrol": ("pvsystem", "storage"),
    "expcontrol": ("pvsystem",),
    "storagecontroller": ("storage",),
}
_CURVES = ("vvc_curve1", "voltwatt_curve", "voltwattch_curve", "wattpf_curve", "wattvar_curve")
_UNREAD = ("vv_refreactivepower", "like", "derlist", "pvsystemlist", "elementlist")


@dataclass(frozen=True, eq=False)
class InverterControl:
    """Everything goes by OpenDSS's own names, in lower case."""

    name: str  # with its class, as "invcontrol.vv"
    elements: tuple[str, ...]  # those that it governs, as "pvsystem.roof"
    mode: str  # an InvControl's `CombiMode` or else `Mode`, as "vv_vw" or "voltvar"; or empty
    curves: Mapping[str, tuple[Floats, Floats]]  # x and y by property, as "vvc_curve1"
    properties: Mapping[str, str]  # all others, as {"refreactivepower": "varaval"}

    @property
    def sets_kw(self) -> bool:
        return self.name.startswith("storagecontroller.") or self.mode in ("voltwatt", "vv_vw")


def read_controls(session: Session) -> tuple[InverterControl, ...]:
    """Those that are enabled."""
    return tuple(map(_describe, session.elements(*DISPATCHERS)))


def withdraw(session: Session, taken: Collection[str]) -> list[str]:
    """Take these elements from their controls. Returns the controls that have none left."""
    return [x.name for x in session.elements(*DISPATCHERS) if not _keep_without(x, taken)]


def spare_storage(session: Session) -> list[str]:
    """Take Storage from the one kind of control under which the engine crashes, with warnings."""
    warnings = []
    for control in session.elements("invcontrol"):
        if control.text("voltwattyaxis") == "pavailablepu" and _describe(control).sets_kw:
            stores = {name for name in _members(control) if name.startswith("storage.")}
            if stores:
                _keep_without(control, stores)
                warnings.append(
                    f"{control.name} does not govern its Storage, as OpenDSS crashes on that with"
                    " VoltWattYAxis=PAvailablePU. Choose another axis."
                )
    return warnings


def _keep_without(control: Element, taken: Collection[str]) -> bool:
    """False when that leaves the control nothing, and so disables it."""
    members = _members(control)
    kept = [place for place, name in enumerate(members) if name not in taken]
    if not kept:
        control.active().Enabled(False)
    elif len(kept) < len(members):
        whole = control.kind == "invcontrol"
        names = (members[at] if whole else members[at].partition(".")[2] for at in kept)
        values = {_LISTS[control.kind]: " ".join(f'"{name}"' for name in names)}
        if control.kind == "storagecontroller":
            values["weights"] = " ".join(map(str, control.numbers("weights")[kept]))
        control.edit(**values)
    return bool(kept)


def _members(control: Element) -> list[str]:
    """With no list, a control governs every element that it can."""
    kinds = _CLASSES[control.kind]
    listed = control.text(_LISTS[control.kind]).strip("[]").split(",")
    names = [name for written in listed if (name := written.strip(' "'))]
    if not names:
        return [element.name for element in control.session.elements(*kinds)]
    return [
        name if name.startswith(("pvsystem.", "storage.")) else f"{kinds[0]}.{name}"
        for name in names
    ]


def _describe(control: Element) -> InverterControl:
    session = control.session
    values = {n: control.text(n) for n in session.properties(control) if n not in _UNREAD}
    curves = {
        name: (curve.numbers("xarray"), curve.numbers("yarray"))
        for name in _CURVES
        if (curve := session.find(f"xycurve.{values.pop(name, '')}"))
    }
    mode = values.get("combimode") or values.get("mode", "")
    return InverterControl(control.name, tuple(_members(control)), mode, curves, values)
