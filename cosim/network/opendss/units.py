"""The taps and capacitors of an OpenDSS model, and the laws of their controls."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np

from cosim.arrays import Ints
from cosim.network.feeder import GROUND, Branch
from cosim.network.opendss.circuit import Circuit
from cosim.network.opendss.read import Model
from cosim.network.opendss.session import Element
from cosim.network.opendss.settings import capacitor_steps, controlled_element, tap_size
from cosim.network.positions.laws import Band, CapacitorLaw, Law, Phase, RegulatorLaw
from cosim.network.positions.unit import Unit

_ROUNDING = 1e-6  # of a step
_CAPACITOR_KINDS: dict[str, Any] = {k: k for k in ("current", "voltage", "kvar", "time", "pf")}
_CAPACITOR_KINDS["powerfactor"] = "pf"


class OpendssUnits:
    """A `Catalogue`. A transformer with no RegControl has its taps on its second winding."""

    def __init__(self, model: Model) -> None:
        self._model, session = model, model.settled().session
        self._branches = {branch.name: branch for branch in model.feeder.branches}
        self._windings = {
            element.name: control.integer("tapwinding")
            for control in session.elements("regcontrol")
            if (element := controlled_element(control)) and element.name in self._branches
        }
        kinds = [(b.name, b.kind, b.in_losses) for b in model.feeder.branches]
        shunts = [name for name, kind, in_series in kinds if kind == "capacitor" and not in_series]
        self.usual = [*self._windings, *shunts]
        self.names = [*shunts, *(name for name, kind, _ in kinds if kind == "transformer")]

    def unit(self, name: str) -> Unit:
        element = self._model.settled().session.find(name)
        assert element is not None
        if element.kind == "capacitor":
            steps = capacitor_steps(element)
            order = sorted(range(len(steps)), key=lambda step: not steps[step])
            values = {
                count: tuple(float(rank < count) for rank in range(len(steps)))
                for count in range(len(steps) + 1)
            }
            keys = tuple(f"{name}.step{step + 1}" for step in order)
            return Unit(name, "capacitor", name, keys, values, sum(steps))
        winding = self._windings.get(name, 2)
        size, tap = tap_size(element, winding - 1), float(element.numbers("taps")[winding - 1])
        start = round((tap - 1) / size)
        down = max(int((tap - element.number("mintap")) / size + _ROUNDING), 0)
        up = max(int((element.number("maxtap") - tap) / size + _ROUNDING), 0)
        ratios = {start + n: (round(tap + n * size, 12),) for n in range(-down, up + 1)}
        return Unit(name, "tap", name, (f"{name}.tap{winding}",), ratios, start)

    def branches(self, settings: Mapping[str, float], names: Iterable[str]) -> list[Branch]:
        wanted = set(names)
        return [b for b in self._model.feeder_at(settings).branches if b.name in wanted]

    def laws(self) -> tuple[list[Law], list[str]]:
        circuit, laws, others = self._model.settled(), list[Law](), []
        for control in circuit.session.elements("regcontrol", "capcontrol"):
            element = controlled_element(control)
            if element is None or element.name not in self._branches:
                continue
            if control.kind == "regcontrol":
                if control.integer("maxtapchange"):
                    laws.append(self._regulator(circuit, control, element))
            elif law := self._capacitor(circuit, control, element):
                laws.append(law)
            else:
                others.append(control.name)
        return laws, others

    def _regulator(self, circuit: Circuit, control: Element, transformer: Element) -> RegulatorLaw:
        number, branch = control.number, self._branches[transformer.name]
        terminal, tapped = control.integer("winding") - 1, control.integer("tapwinding") - 1
        size, unit = tap_size(transformer, tapped), self.unit(transformer.name)
        transformer.select_winding(terminal + 1)
        is_delta, phases = transformer.text("conn") == "delta", branch.phases
        rated = 1e3 * transformer.number("kv") / (1 if is_delta or phases == 1 else np.sqrt(3))
        nodes = branch.nodes[terminal]
        turn = _delta_turn(transformer)
        winding = _pairs(nodes[:phases], turn) if is_delta and phases > 1 else None
        if winding is None:
            winding = np.column_stack([nodes[:phases], np.full(phases, nodes[phases])])
        if transformer.kind == "autotrans":
            winding[:, 1] = GROUND
        remote = None
        if control.text("bus"):
            far = circuit.nodes_of(control)[0]
            remote = _pairs(far, turn if is_delta else 0)
        reverse: Literal["", "regulate", "neutral", "cogen"] = ""
        if control.integer("cogen") or control.integer("reversible"):
            reverse = "cogen" if control.integer("cogen") else "regulate"
            reverse = "neutral" if control.integer("revneutral") else reverse
        return RegulatorLaw(
            unit=unit.name,
            branch=branch.name,
            terminal=terminal,
            winding=winding,
            remote=remote,
            phase=_phase(control, "ptphase"),
            pt_ratio=number("ptratio"),
            remote_pt_ratio=number("remoteptratio"),
            ct_amps=number("ctprim"),
            forward=Band(
                number("vreg"), number("band"), complex(number("r"), number("x")), number("ldc_z")
            ),
            backward=Band(
                number("revvreg"),
                number("revband"),
                complex(number("revr"), number("revx")),
                number("rev_z"),
            ),
            reverse=reverse,
            reverse_kw=number("revthreshold"),
            reverse_delay=number("revdelay"),
            highest_volts=number("vlimit"),
            volts_per_step=size * rated / number("ptratio") * (1 if tapped == terminal else -1),
            ratio=(unit.values[unit.start][0] - unit.start * size, size),
            delay=number("delay"),
            inverse_time=bool(control.integer("inversetime")),
            tap_delay=number("tapdelay"),
            most_steps=control.integer("maxtapchange"),
        )

    def _capacitor(
        self, circuit: Circuit, control: Element, capacitor: Element
    ) -> CapacitorLaw | None:
        number, kind = control.number, _CAPACITOR_KINDS.get(control.text("type"))
        watched = self._branches.get(control.text("element") or capacitor.name)
        if kind is None or watched is None:
            return None
        terminal, pt_phase = control.integer("terminal") - 1, _phase(control, "ptphase")
        between = int(capacitor.text("conn") == "delta" and isinstance(pt_phase, int))
        pairs = override_pairs = _pairs(watched.nodes[terminal, : watched.phases], between)
        if bus := control.text("vbus"):
            at_bus = [at for at, name in enumerate(circuit.nodes) if name.startswith(f"{bus}.")]
            override_pairs = _pairs(np.array(at_bus), between) if at_bus else pairs
        on, off = number("onsetting"), number("offsetting")
        if kind == "pf":
            on, off = (2 + each if each < 0 else each for each in (on, off))
        kvar, steps = float(capacitor.numbers("kvar").sum()), capacitor.integer("numsteps")
        return CapacitorLaw(
            unit=capacitor.name,
            kind=kind,
            branch=watched.name,
            terminal=terminal,
            pairs=pairs,
            override_pairs=override_pairs,
            pt_phase=pt_phase,
            ct_phase=_phase(control, "ctphase"),
            pt_ratio=number("ptratio"),
            ct_ratio=number("ctratio"),
            on=on,
            off=off,
            override=(number("vmin"), number("vmax")) if control.integer("voltoverride") else None,
            least_kvar=(kvar * number("pctminkvar") / 100, kvar / steps / 2),
            steps=steps,
            on_delay=number("delay"),
            off_delay=number("delayoff"),
            dead_time=number("deadtime"),
        )


def _pairs(nodes: Ints, turn: int) -> Ints:
    """Each node with the one `turn` places after it, or with the ground."""
    others = np.roll(nodes, -turn) if turn and len(nodes) > 1 else np.full(len(nodes), GROUND)
    return np.column_stack([nodes, others])


def _delta_turn(transformer: Element) -> int:
    """Which neighbour a delta winding reaches to. It sets a wye-delta's phase shift."""
    kinds = transformer.text("conns").strip("[]").replace(",", " ").split()
    if transformer.kind == "autotrans" or kinds[0] == kinds[1]:
        return 1
    rated = transformer.numbers("kvs")
    high_is_delta = kinds[int(rated[0] < rated[1])] == "delta"
    return -1 if high_is_delta != (transformer.text("leadlag") in ("lead", "euro")) else 1


def _phase(control: Element, name: str) -> Phase:
    text = control.text(name)
    for word in ("max", "min", "avg"):
        if text == word:
            return word
    return max(int(text) - 1, 0)
