"""Taps, capacitor steps and switches of a circuit, by key.

Keys read "transformer.reg1.tap2" (a ratio), "capacitor.c1.step1" and "line.sw1.closed" (0 or 1).
With "transformer.reg1.held" at 1, the element's own control does not move it.
"""

from collections.abc import Collection, Iterable, Mapping

from cosim.errors import InputError, did_you_mean
from cosim.network.opendss.circuit import Circuit
from cosim.network.opendss.session import Element

_KINDS = {
    "tap": ("transformer", "autotrans"),
    "step": ("capacitor",),
    "held": ("transformer", "autotrans", "capacitor"),
    "closed": ("line", "transformer", "autotrans", "capacitor", "reactor"),
}
_SAME = 1e-9


class Settings:
    """Moves a circuit's settings, and reports those that differ from the settled circuit."""

    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit
        self._settled: dict[str, float] = {}
        self._held: set[str] = set()
        self._free: list[tuple[str, Element]] = []  # each control that acts, with its element

    def release_controls(self, but: Collection[str] = ()) -> None:
        """Let the controls of all other elements act in every solve, and report their moves."""
        session = self.circuit.session
        for control in session.elements("regcontrol", "capcontrol"):
            if (element := controlled_element(control)) and element.name in but:
                control.active().Enabled(False)
            elif element:
                self._free.append((element.name, control))
        session.run("set controlmode=static")
        for control in session.elements("capcontrol"):
            # No time passes between snapshots, so a dead time would never end.
            control.edit(deadtime=0)
        self.controlled()

    def controlled(self) -> dict[str, float]:
        """Watch the taps and capacitors that have a control, and give all that are watched."""
        session = self.circuit.session
        for control in session.elements("regcontrol"):
            if transformer := controlled_element(control):
                self._watch(f"{transformer.name}.tap{control.integer('tapwinding')}")
        for control in session.elements("capcontrol"):
            if capacitor := controlled_element(control):
                for step in range(capacitor.integer("numsteps")):
                    self._watch(f"{capacitor.name}.step{step + 1}")
        return self.watched()

    def switch_key(self, written: str) -> str:
        """The key that opens or closes an element. A name without a class is a line's."""
        session, name = self.circuit.session, written.strip().lower()
        element = session.find(name) or session.find(f"line.{name}")
        if element is None:
            known = (each.name for each in session.elements(*_KINDS["closed"], disabled=True))
            hint = did_you_mean(name if "." in name else f"line.{name}", known)
            raise InputError(f"{self.circuit.path.name} has no element {written!r}.{hint}")
        if element.kind not in _KINDS["closed"]:
            kinds = ", ".join(_KINDS["closed"])
            raise InputError(f"{element.name} cannot be switched. Name one of: {kinds}.")
        if not element.enabled and not set(self._node_names(element)) <= {*self.circuit.nodes}:
            raise InputError(
                f"{element.name} is disabled, and some of its nodes are not in the circuit. Put"
                f' "enable {element.name}" and "open {element.name} 1" in feeder.commands.'
            )
        return f"{element.name}.closed"

    def watched(self) -> dict[str, float]:
        return {key: self._get(key) for key in self._settled}

    def changed(self) -> dict[str, float]:
        now = self.watched()
        return {key: value for key, value in now.items() if abs(value - self._settled[key]) > _SAME}

    def positions(self) -> dict[str, float]:
        """Every watched setting, with taps counted in whole steps."""
        found = {}
        for key in self._settled:
            element, field, place = self._parse(key)
            size = tap_size(element, place) if field == "tap" else 1
            found[key] = self._get(key) / size
        return found

    def move(self, settings: Mapping[str, float]) -> None:
        moved = False
        for key, value in settings.items():
            self._watch(key)
            if abs(self._get(key) - value) > _SAME:
                self._set(key, value)
                moved = True
        if moved:
            self.circuit.renumber()

    def move_to(self, settings: Mapping[str, float]) -> None:
        """Move these, and put all others back as they settled."""
        self.move({**self._settled, **settings})

    def elements(self, keys: Iterable[str]) -> list[Element]:
        return [self._parse(key)[0] for key in keys]

    def _watch(self, key: str) -> None:
        if key not in self._settled:
            self._settled[key] = self._get(key)

    def _parse(self, key: str) -> tuple[Element, str, int]:
        name, _, last = key.rpartition(".")
        field = last.rstrip("0123456789")
        element = self.circuit.session.find(name)
        if element is None or element.kind not in _KINDS.get(field, ()):
            raise InputError(f"{self.circuit.path} has no setting {key!r}.")
        return element, field, int(last.removeprefix(field) or 1) - 1

    def _get(self, key: str) -> float:
        element, field, place = self._parse(key)
        if field == "tap":
            return round(float(element.numbers("taps")[place]), 12)
        if field == "step":
            return float(capacitor_steps(element)[place])
        if field == "held":
            return float(element.name in self._held)
        if not element.enabled:
            return 0.0
        active = element.active()
        return float(not any(active.IsOpen(end + 1, 0) for end in range(active.NumTerminals())))

    def _set(self, key: str, value: float) -> None:
        element, field, place = self._parse(key)
        if field == "tap":
            element.edit(wdg=place + 1, tap=repr(float(value)))
        elif field == "step":
            steps = capacitor_steps(element)
            steps[place] = round(value)
            element.edit(states=" ".join(map(str, steps)))
            # A capacitor control opens the terminal along with the last step.
            (element.active().Close if any(steps) else element.active().Open)(1, 0)
            for control in self.circuit.session.elements("capcontrol"):
                control.edit(capacitor=control.text("capacitor"))  # takes up the new state
        elif field == "held":
            self._held = self._held | {element.name} if value else self._held - {element.name}
            for name, control in self._free:
                control.active().Enabled(name not in self._held)
        elif value:
            active = element.active()
            if not element.enabled:
                active.Enabled(True)
            for end in range(active.NumTerminals()):
                active.Close(end + 1, 0)
        else:
            element.active().Open(1, 0)

    @staticmethod
    def _node_names(element: Element) -> Iterable[str]:
        active = element.active()
        for written in active.BusNames():
            bus, *numbers = written.lower().split(".")
            numbers += map(str, range(len(numbers) + 1, active.NumPhases() + 1))
            yield from (f"{bus}.{number}" for number in numbers if number != "0")


def controlled_element(control: Element) -> Element | None:
    """The transformer of a RegControl, or the capacitor of a CapControl."""
    is_regulator = control.kind == "regcontrol"
    name = control.text("transformer" if is_regulator else "capacitor")
    names = [*(f"{kind}.{name}" for kind in _KINDS["tap" if is_regulator else "step"]), name]
    return next(filter(None, map(control.session.find, names)), None)


def tap_size(transformer: Element, winding: int) -> float:
    transformer.select_winding(winding + 1)
    span = transformer.number("maxtap") - transformer.number("mintap")
    return span / (transformer.integer("numtaps") or 1) or 1


def capacitor_steps(capacitor: Element) -> list[int]:
    if capacitor.active().IsOpen(1, 0):
        return [0] * capacitor.integer("numsteps")
    return [int(word) for word in capacitor.text("states").strip("[]").replace(",", " ").split()]
