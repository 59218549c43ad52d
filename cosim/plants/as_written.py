"""A day with no control, against OpenDSS running the model as written."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.case import Case
from cosim.errors import InputError, RunError
from cosim.network.feeder import BASE_KVA, GROUND
from cosim.network.jumps import JUMP_TOLERANCE_PU, has_jumps
from cosim.network.loads import port_power
from cosim.network.opendss.circuit import Circuit
from cosim.network.opendss.clock import start_clock
from cosim.network.opendss.read import briefly
from cosim.network.opendss.session import DSSException, Element, reason
from cosim.network.opendss.shapes import MODES
from cosim.network.powerflow import PowerFlow
from cosim.plants.opendss import OpendssEngine
from cosim.plants.plant import Plant
from cosim.scenario.load import scenario_for_model

TOLERANCE_PU = 1e-5
HEAD_TOLERANCE = 1e-3  # of the day's highest head power

# Twelve steps cover a day, and most end between the points of an hourly shape.
_STEPS, _STEP = 12, timedelta(minutes=125)
_SEVERAL = (
    "Loads of models 3, 4, 6 or 7 jump at vminpu and vmaxpu, so some steps have two solutions."
    " The plant's is up to {:.1e} p.u. from that of OpenDSS running the model as written."
)
_LEAST_KVA = 1e-3
_NAMED_SHARE = 0.05  # of the largest difference of any element
# Properties that the controller's model is known to simplify, and then others that may act.
_SUSPECTS = (
    ("cvrcurve", "balanced", "limitcurrent", "controlmode", "rneut", "xneut"),
    ("model", "vminpu", "vmaxpu", "dispmode", "usefuel", *MODES),
)


@dataclass(frozen=True)
class Day:
    """`error_pu` is None where the trial failed, which `warnings` then explains."""

    error_pu: float | None  # the larger of the plant's and the controller's
    agrees: bool
    warnings: tuple[str, ...] = ()


def compare_day(case: Case, always: bool = True) -> Day | None:
    """Run the model's own shapes and devices, without the scenario's devices, in both.

    None where nothing in the model changes with time or, unless `always`, nothing that the
    scenario uses.
    """
    model = case.opendss
    if model is None:
        return None
    timed = model.has_shapes or model.roles.driven
    if not (model.roles.native or (timed and (always or model.use.shaped))):
        return None
    try:
        return _compare(_trial_case(case))
    except (InputError, RunError, DSSException) as error:
        why = reason(error) if isinstance(error, DSSException) else str(error)
        return Day(None, False, (f"A day of the model as written could not be compared: {why}",))


def _trial_case(case: Case) -> Case:
    assert case.opendss
    section, model = case.scenario.feeder, case.opendss
    step = f"{_STEP.total_seconds():.0f}s"
    settings = {
        "feeder.commands": list(section.commands),
        "feeder.load_model": section.load_model,
        "feeder.devices": "native" if section.devices == "leave" else section.devices,
        "feeder.dispatch": list(section.dispatch),
        "time.start": case.scenario.time.start.replace(tzinfo=None),
        "time.step": step,
        "time.duration": f"{_STEPS * _STEP.total_seconds():.0f}s",
        "controller.method": "none",
        "controller.horizon": step,
        "profiles.load": "model" if model.has_shapes or model.load_multiplier != 1 else 1,
        "profiles.solar": "model" if model.has_shapes else 1,
    }
    return Case(scenario_for_model(section.path, settings))


def _compare(case: Case) -> Day:
    assert case.opendss
    feeder, jumps = case.feeder, has_jumps(case.feeder.load_ports)
    flow = PowerFlow(feeder, case.fleet.ports)
    # What a control makes of these depends on the voltage, so they are taken from the plant.
    governed = case.opendss.roles.governed_loads
    differences: dict[str, tuple[float, Element]] = {}
    rows = []
    with (
        closing(case.opendss.compile(as_written=True)) as written,
        closing(Plant(case, OpendssEngine(case, as_written=True))) as plant,
    ):
        for step, (truth, head) in enumerate(_plain_day(case, written)):
            outcome, load = plant.apply(plant.idle()), case.profiles.window(step, 1).load
            assert plant.flow
            if plant.flow.load is not None:
                load[0, governed] = np.nan_to_num(plant.flow.load[governed])
            if outcome.source_pu is not None:
                flow = PowerFlow(feeder.with_source(outcome.source_pu), case.fleet.ports)
            injection = np.array([outcome.p_kw + 1j * outcome.q_kvar], complex) / BASE_KVA
            ours = plant.flow.voltages
            model_pu = _apart(flow.solve(load, injection, truth if jumps else None)[0], truth)
            plant_pu, other_pu = _apart(ours, truth), 0.0
            head_kva = abs(complex(outcome.head_p_kw, outcome.head_q_kvar) - head)
            if jumps and model_pu <= TOLERANCE_PU < plant_pu:
                # Both are right if they solve the same equations.
                other_pu, plant_pu = plant_pu, _apart(flow.solve(load, injection, ours)[0], ours)
                head_kva = 0.0
            if max(model_pu, plant_pu) > TOLERANCE_PU:
                _note_differences(case, written, load[0], truth, differences)
            rows.append((plant_pu, model_pu, other_pu, head_kva, abs(head)))
        plant_pu, model_pu, other_pu, head_kva, peak_kva = np.max(rows, axis=0).tolist()
        error = max(plant_pu, model_pu)
        agrees = error <= TOLERANCE_PU and head_kva <= HEAD_TOLERANCE * max(peak_kva, 1)
        notes = [_SEVERAL.format(other_pu)] if other_pu else []
        if not agrees:
            notes.append(
                f"Over a day in {written.shapes.mode} mode, the plant differs from the model as"
                f" written by {plant_pu:.1e} p.u. and {head_kva:.2g} kVA at the head, and the"
                f" controller's model by {model_pu:.1e} p.u."
            )
        return Day(error, agrees, (*notes, *_named(differences)))


def _plain_day(case: Case, written: Circuit) -> Iterator[tuple[Complexes, complex]]:
    """The voltages and head kVA of each step, from a circuit that is left to itself."""
    assert case.opendss
    for element, shape in list(written.shapes.borrowed()):  # a warning names these
        element.edit(**{written.shapes.mode: shape})
    written.session.solution.LoadMult(written.load_multiplier)
    start_clock(written, case.opendss.start_seconds(case.scenario.time.start))
    place = {name: index for index, name in enumerate(written.nodes)}
    order = [place[name] for name in case.feeder.nodes]
    for step in range(1, _STEPS + 1):
        if not written.converge(_STEP.total_seconds()) <= JUMP_TOLERANCE_PU:
            raise RunError(f"OpenDSS does not converge {step * _STEP} after the start.")
        sources = written.session.elements("vsource")
        yield written.voltages()[order], -sum(source.kva().sum() for source in sources)


def _apart(first: Complexes, second: Complexes) -> float:
    if not np.isfinite(most := np.abs(np.abs(first) - np.abs(second)).max()):
        raise RunError("some voltages are not numbers.")
    return float(most)


def _note_differences(
    case: Case,
    written: Circuit,
    load: Floats,
    voltages: Complexes,
    largest: dict[str, tuple[float, Element]],
) -> None:
    """Keep the most by which each element's kVA at a node differs, at the engine's voltages."""
    feeder, ports = case.feeder, case.feeder.load_ports
    ends = np.append(voltages, 0)[ports.nodes]
    across = ends[:, 0] - ends[:, 1]
    drawn = load[ports.load] * port_power(ports, np.abs(across))[0] * BASE_KVA
    per_volt = np.divide(drawn, across, out=np.zeros_like(drawn), where=across != 0)
    ours: dict[str, dict[int, complex]] = defaultdict(lambda: defaultdict(complex))
    for index, nodes, kva in zip(ports.load, ports.nodes, ends * per_volt[:, None], strict=True):
        by_node = ours[feeder.loads[index].name.partition(" (")[0]]
        by_node[nodes[0]] += kva[0]
        by_node[nodes[1]] -= kva[1]
    for name, by_node in ours.items():
        if element := written.session.find(name):
            for node, kva in zip(written.nodes_of(element).ravel(), element.kva(), strict=True):
                by_node[GROUND if node == GROUND else feeder.node_index[written.nodes[node]]] -= kva
            if (most := max(map(abs, by_node.values()))) > largest.get(name, (_LEAST_KVA,))[0]:
                largest[name] = (most, element)


def _named(differences: dict[str, tuple[float, Element]]) -> tuple[str, ...]:
    ranked = sorted(differences.values(), key=lambda each: -each[0])
    notes = []
    for kva, element in ranked:
        if kva >= _NAMED_SHARE * ranked[0][0]:
            set_by_user = element.written()
            found = ([name for name in names if name in set_by_user] for names in _SUSPECTS)
            cause = ", ".join(next(filter(None, found), set_by_user[-3:]))
            notes.append(f"{element.name} is not followed exactly; look at its {cause}.")
    return briefly(notes)
