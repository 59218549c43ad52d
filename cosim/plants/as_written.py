"""A day with no control, against OpenDSS running the model as written."""

from collections import defaultdict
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
_NAMED_SHARE = 0.05  # of the largest difference of any element
# Properties that the controller's model is known to simplify, and then those that act in time.
_SUSPECTS = (
    ("cvrcurve", "balanced", "limitcurrent", "controlmode", "rneut", "xneut"),
    ("model", "dispmode", "usefuel", *MODES),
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
    if not (
        model.roles.native
        or model.roles.driven
        or (model.has_shapes and (always or model.use.shaped))
    ):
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
    feeder, errors, heads = case.feeder, [], []
    # What a control makes of these depends on the voltage, so they are taken from the plant.
    governed = case.opendss.roles.governed_loads
    jumps, flow = has_jumps(feeder.load_ports), PowerFlow(feeder, case.fleet.ports)
    differences: dict[str, tuple[float, Element]] = {}
    with (
        closing(case.opendss.compile(as_written=True)) as written,
        closing(Plant(case, OpendssEngine(case, as_written=True))) as plant,
    ):
        for element, shape in list(written.shapes.borrowed()):  # a warning names these
            element.edit(**{written.shapes.mode: shape})
        written.session.solution.LoadMult(written.load_multiplier)
        start_clock(written, case.opendss.start_seconds(case.scenario.time.start))
        written.renumber()
        order = (
            [written.nodes.index(n) for n in feeder.nodes]
            if written.nodes != feeder.nodes
            else slice(None)
        )
        for step in range(_STEPS):
            if not written.converge(_STEP.total_seconds()) <= JUMP_TOLERANCE_PU:
                raise RunError(f"OpenDSS does not converge {(step + 1) * _STEP} after the start.")
            truth = written.voltages()[order]
            head = -sum(source.kva().sum() for source in written.session.elements("vsource"))
            outcome = plant.apply(plant.idle())
            load = case.profiles.window(step, 1).load[0]
            if plant.flow and plant.flow.load is not None:
                load[governed] = np.nan_to_num(plant.flow.load[governed])
            if outcome.source_pu is not None:
                flow = PowerFlow(feeder.with_source(outcome.source_pu), case.fleet.ports)
            injection = np.asarray(outcome.p_kw + 1j * outcome.q_kvar, complex) / BASE_KVA
            modelled = flow.solve(load[None], injection[None], truth if jumps else None)[0]
            errors.append(
                np.abs(np.array([outcome.node_pu, np.abs(modelled)]) - np.abs(truth)).max(axis=1)
            )
            heads.append((abs(complex(outcome.head_p_kw, outcome.head_q_kvar) - head), abs(head)))
            if not errors[-1].max() <= TOLERANCE_PU:
                _note_differences(case, written, load, truth, differences)
        (plant_pu, model_pu), (head_error, peak) = np.max(errors, axis=0), np.max(heads, axis=0)
        if not np.isfinite([plant_pu, model_pu]).all():
            raise RunError("some voltages are not numbers.")
        plant_agrees = plant_pu <= TOLERANCE_PU and head_error <= HEAD_TOLERANCE * max(peak, 1)
        if plant_agrees and model_pu <= TOLERANCE_PU:
            return Day(float(max(plant_pu, model_pu)), True)
        summary = (
            f"Over a day in {written.shapes.mode} mode, the plant differs from the model as written"
            f" by {plant_pu:.1e} p.u. and {head_error:.2g} kVA at the head, and the controller's"
            f" model by {model_pu:.1e} p.u."
        )
        return Day(float(max(plant_pu, model_pu)), False, (summary, *_named(differences)))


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
            if (most := max(map(abs, by_node.values()))) > largest.get(name, (1e-6,))[0]:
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
