"""The GridLAB-D engine for an OpenDSS feeder, which is converted to GLM."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from cosim.arrays import Bools, Complexes, Floats
from cosim.case import Case
from cosim.errors import InputError, RunError
from cosim.network.feeder import BASE_KVA, GROUND, Feeder, LoadPorts
from cosim.network.gridlabd.buses import PortLoads, constant_power
from cosim.network.gridlabd.convert import Conversion
from cosim.network.gridlabd.demand import drawn_power
from cosim.network.gridlabd.process import require_gridlabd
from cosim.network.gridlabd.read import listing
from cosim.network.gridlabd.session import Session, numbers
from cosim.network.gridlabd.staged import Staged
from cosim.network.loads import port_power
from cosim.plants.engine import Engine, Flow

_LAW_TOLERANCE_PU = 1e-8  # of power, over all loads
_MOST_ROUNDS = 20
_CLOCK = """\
clock {
  timezone UTC0;
  starttime '2000-01-01 00:00:00';
  stoptime '2000-01-01 00:00:01';
}
"""


def open_gridlabd(case: Case) -> Engine:
    """GridLAB-D on the case's own .glm, or else on its converted feeder."""
    require_gridlabd()
    if case.opendss is None:
        from cosim.plants.glm import GlmEngine

        return GlmEngine(case)
    return ConvertedEngine(case)


class ConvertedEngine(Engine):
    """GridLAB-D's loads keep one law at every voltage. Where OpenDSS's change theirs (outside
    `vminpu` to `vmaxpu`) or follow an exponent, the law is set again and the flow repeated."""

    def __init__(self, case: Case) -> None:
        self._case = case
        self._settings: dict[str, float] = {}
        self._notes: dict[str, None] = {}
        self._magnitudes = case.feeder.load_ports.v_nominal
        self._source_pu: Complexes | None = None
        self._open(case.feeder)

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(self._notes)

    def _open(self, feeder: Feeder) -> None:
        plant = self._case.scenario.plant
        grid, loads = _convert(self._case, feeder)
        session = Session(
            Staged({Staged.MASTER: _CLOCK + grid.glm + loads.glm()}),
            grid.solver,
            plant.timeout.total_seconds(),
        )
        links = [(link, "power_out") for link in grid.head_links]
        links += [(link, side) for side in ("power_in", "power_out") for link in grid.loss_links]
        session.watch([*grid.layout.probes, *links])
        self._feeder, self._grid, self._loads, self._session = feeder, grid, loads, session
        self._across = feeder.incidence(feeder.load_ports.nodes)
        uncounted = [branch for star in grid.stars for branch in star.uncounted]
        self._cores = feeder.stamp(grid.cores) - feeder.stamp(uncounted)
        self._notes |= dict.fromkeys(_notes(grid))

    def solve(self, load: Floats, p_kw: Floats, q_kvar: Floats, seconds: float) -> Flow:
        grid, ports = self._grid, self._feeder.load_ports
        live = self._feeder.energised[ports.nodes[:, 0]]
        scale = load[ports.load] * live
        devices = constant_power(-(p_kw + 1j * q_kvar) / BASE_KVA)
        swings = [] if self._source_pu is None else grid.swing_assignments(self._source_pu)
        for _ in range(_MOST_ROUNDS):
            law = _tangent_law(ports, self._magnitudes, self._loads.triplex) * scale[:, None]
            values = self._session.solve(
                swings + self._loads.assignments(np.vstack([law, devices]))
            )
            probed, head, into, out_of = np.split(
                numbers(values),
                np.cumsum([len(grid.layout.probes), len(grid.head_links), len(grid.loss_links)]),
            )
            voltages = self._completed(grid.layout.voltages(probed))
            if not np.isfinite(voltages).all():
                raise RunError("GridLAB-D did not converge: its voltages are not numbers.")
            self._magnitudes = np.where(live, abs(self._across @ voltages), ports.v_nominal)
            wanted = port_power(ports, self._magnitudes)[0] * scale
            missed = abs(wanted - drawn_power(law, self._magnitudes))
            if missed.sum() < _LAW_TOLERANCE_PU:
                break
        else:
            name = self._feeder.loads[ports.load[missed.argmax()]].name
            note = f"In GridLAB-D, {name} sits on a jump of its law; one side of it was taken."
            self._notes[note] = None
        core_kw = np.vdot(voltages, self._cores @ voltages).real * BASE_KVA
        head_kva = head.sum() / 1e3
        losses_kw = (into - out_of).sum().real / 1e3 + core_kw
        return Flow(voltages, float(losses_kw), float(head_kva.real), float(head_kva.imag))

    def _completed(self, voltages: Complexes) -> Complexes:
        """Add star points, and shift each ungrounded part until no current leaves it by ground."""
        parts = [nodes for nodes in self._grid.floating if nodes]
        shifts = np.zeros((len(parts), len(voltages)))
        for shift, nodes in zip(shifts, parts, strict=True):
            shift[nodes] = 1 / self._feeder.base_kv[nodes]
        for star in reversed(self._grid.stars):
            voltages[star.node] = voltages[star.others] @ star.weights
            shifts[:, star.node] = (shifts[:, star.others] @ star.weights).real
        leaving = shifts @ self._feeder.admittance
        return voltages - np.linalg.solve(leaving @ shifts.T, leaving @ voltages) @ shifts

    def settings(self) -> Mapping[str, float]:
        return dict(self._settings)

    def change(self, settings: Mapping[str, float]) -> None:
        """A tap moves an impedance too, and a switch the tree: so the feeder is written anew."""
        wanted = {**self._settings, **settings}
        if wanted != self._settings:
            before = self._session
            self._open(self._case.feeder_at(wanted))
            before.close()
            self._settings = wanted

    def set_source(self, source_pu: Complexes) -> None:
        self._source_pu = source_pu

    def close(self) -> None:
        self._session.close()


def export_glm(case: Case, folder: Path) -> tuple[Path, tuple[str, ...]]:
    """Write the feeder at nominal load as `feeder.glm`; also say what was not carried over."""
    feeder, ports = case.feeder, case.feeder.load_ports
    grid, loads = _convert(case, feeder)
    law = _tangent_law(ports, ports.v_nominal, loads.triplex)
    notes = [*_notes(grid), "Taps and capacitors stand as they settled, without their controls."]
    differs = np.zeros(len(law), bool)
    for magnitude in np.outer((0.9, 1.1), ports.v_nominal):
        exact = port_power(ports, magnitude)[0]
        differs |= abs(exact - drawn_power(law, magnitude)) > 1e-9 * abs(exact)
    if names := [feeder.loads[index].name for index in np.unique(ports.load[differs])]:
        notes.append(
            "These loads follow one ZIP law at every voltage, where OpenDSS changes theirs outside"
            f" vminpu to vmaxpu or uses an exponent: {listing(names)}."
        )
    if case.fleet.devices:
        notes.append("Batteries and PVs are idle; the load object at their bus takes their power.")
    comments = "".join(f"// {re.sub(r'[^ -~]|[$]', '_', note)}\n" for note in notes)
    idle = constant_power(np.zeros(len(case.fleet.ports), complex))
    law = law * feeder.nominal_load[ports.load, None]
    path = folder / "feeder.glm"
    path.write_text(comments + _CLOCK + grid.glm + loads.glm(np.vstack([law, idle])), "ascii")
    return path, tuple(notes)


def _convert(case: Case, feeder: Feeder) -> tuple[Conversion, PortLoads]:
    ports = np.vstack([feeder.load_ports.nodes, case.fleet.ports])
    grid = Conversion(feeder, ports, case.scenario.plant.solver)
    floating = [node for part in grid.floating for node in part]
    earthed = ports[(ports[:, 1] == GROUND) & np.isin(ports[:, 0], floating), 0]
    if names := [feeder.nodes[node] for node in np.unique(earthed)]:
        raise InputError(
            f"{feeder.name}: GridLAB-D cannot express a load to ground behind a delta winding,"
            f" as at {listing(names)}. Choose another engine."
        )
    return grid, PortLoads(grid.layout, ports, "load")


def _notes(grid: Conversion) -> list[str]:
    notes = [f"GridLAB-D solves with NR, because {grid.needs['NR']}."] if "NR" in grid.needs else []
    if not grid.floating:
        return notes
    buses = [grid.feeder.nodes[part[0]].rpartition(".")[0] for part in grid.floating if part]
    return [
        *notes,
        f"GridLAB-D gives no neutral shift behind the delta windings at {listing(buses)}. There it"
        " solves line-to-line voltages, and those to ground follow from the shunts' balance.",
    ]


def _tangent_law(ports: LoadPorts, magnitudes: Floats, triplex: Bools) -> Complexes:
    """Terms in 1, |v| and |v|**2 that touch each port's law here. A ZIP law is met exactly."""
    power, slope = port_power(ports, magnitudes)
    region = (ports.edges < (magnitudes / ports.v_nominal)[:, None]).sum(axis=1)
    linear = ports.polynomial[np.arange(len(region)), region, 1] / ports.v_nominal
    linear = np.where(triplex[: len(linear)], 0, linear)
    square = (slope - linear) / (2 * magnitudes)
    law = np.column_stack([power - magnitudes * (linear + magnitudes * square), linear, square])
    return np.where(abs(law) < 1e-13 * abs(power)[:, None], 0, law)
