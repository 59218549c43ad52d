"""The controller's model against the engine that reads the user's file."""

from contextlib import closing
from dataclasses import dataclass

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.case import Case
from cosim.errors import RunError
from cosim.network.feeder import BASE_KVA, Feeder
from cosim.network.jumps import has_jumps
from cosim.network.loads import port_power
from cosim.network.powerflow import PowerFlow
from cosim.plants.engine import Engine, Flow

TOLERANCES_PU = {"opendss": 1e-6, "gridlabd": 1e-4}

_TRIAL_LOAD = 0.6
_TRIAL_SHARE = 0.1 + 0.05j  # of each terminal's rating


@dataclass(frozen=True, eq=False)
class Comparison:
    engine: str
    max_voltage_error_pu: float
    worst_node: str
    nominal: Flow  # the engine's solution at nominal load, with the devices off
    warnings: tuple[str, ...]  # the mismatch, if there is one, and the engine's own
    completed: bool = True  # every trial was solved

    @property
    def agrees(self) -> bool:
        return self.completed and self.max_voltage_error_pu <= TOLERANCES_PU[self.engine]


def compare_with_engine(case: Case) -> Comparison:
    """Solve both at nominal load, and at light load with every device running."""
    name, engine = _native_engine(case)
    nominal, off = case.feeder.nominal_load, np.zeros(len(case.fleet.terminals), complex)
    light = nominal * [1 if load.follows == "fixed" else _TRIAL_LOAD for load in case.feeder.loads]
    kva = np.array([device.kva / len(device.terminals) for device in case.fleet.devices], float)
    trials = [(nominal, off), (light, kva[case.fleet.owner] * _TRIAL_SHARE)]

    results: list[tuple[Floats, Flow, Feeder, Floats, Complexes]] = []
    failures = []
    with closing(engine):
        for load, kva in trials:
            injection = np.asarray(kva / BASE_KVA, complex)
            try:
                flow = engine.solve(load, kva.real, kva.imag, 0)
                if flow.load is not None:
                    load = np.where(np.isnan(flow.load), load, flow.load)
                feeder = case.feeder_at(engine.settings())
                errors = _errors(case, feeder, load, injection, flow.voltages)
            except RunError as failure:
                if not results:
                    raise
                failures.append(
                    f"With the devices at a tenth of their ratings, the trial failed: {failure}"
                    " Look for a device that is too large for its bus."
                )
            else:
                results.append((errors, flow, feeder, load, injection))
        warnings = [*failures, *engine.warnings]

    errors, flow, feeder, load, injection = max(results, key=lambda result: result[0].max())
    error, node = float(errors.max()), feeder.nodes[errors.argmax()]
    if error > TOLERANCES_PU[name]:
        suspect = _suspect(case, feeder, load, injection, flow.voltages)
        warnings.append(
            f"The controller's model differs from {name} by {error:.1e} p.u. at node {node}."
            f" The difference comes most from {suspect}."
        )
    return Comparison(name, error, node, results[0][1], tuple(warnings), not failures)


def _native_engine(case: Case) -> tuple[str, Engine]:
    if case.opendss:
        from cosim.plants.opendss import OpendssEngine

        return "opendss", OpendssEngine(case)
    from cosim.plants.gridlabd import open_gridlabd

    return "gridlabd", open_gridlabd(case)


def _errors(
    case: Case, feeder: Feeder, load: Floats, injection: Complexes, truth: Complexes
) -> Floats:
    flow = PowerFlow(feeder, case.fleet.ports)
    # A jump in a load's law allows two solutions, so there the model looks for the engine's.
    start = truth if has_jumps(feeder.load_ports) else None
    errors = np.abs(np.abs(flow.solve(load[None], injection[None], start)[0]) - np.abs(truth))
    if not np.isfinite(errors).all():
        node = feeder.nodes[np.isfinite(errors).argmin()]
        raise RunError(
            f"the voltage of node {node} is not a number. Check what is connected there."
        )
    return errors


def _suspect(
    case: Case, feeder: Feeder, load: Floats, injection: Complexes, truth: Complexes
) -> str:
    """Where the engine's voltages leave the most current unexplained by the model."""
    ports = feeder.load_ports
    incidence = feeder.incidence(np.vstack([ports.nodes, case.fleet.ports]))
    across = incidence @ truth
    drawn = load[ports.load] * port_power(ports, np.abs(across[: len(ports.load)]))[0]
    power = np.r_[drawn, -injection]
    current = np.divide(power, across, out=np.zeros_like(power), where=across != 0).conj()
    left = feeder.admittance @ truth - feeder.source_current + incidence.T @ current
    node = np.abs(left).argmax()
    owners = np.unique(ports.load[(ports.nodes == node).any(axis=1)])
    names = ", ".join(feeder.loads[owner].name for owner in owners[:4])
    return f"node {feeder.nodes[node]}" + (f" ({names})" if names else "")
