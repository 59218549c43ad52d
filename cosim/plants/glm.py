"""The GridLAB-D engine for a user's own .glm, with its houses, schedules and controls running."""

from collections.abc import Iterator, Mapping
from datetime import timedelta
from itertools import accumulate

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.case import Case
from cosim.errors import RunError
from cosim.network.feeder import BASE_KVA, GROUND
from cosim.network.gridlabd.buses import PortLoads, constant_power
from cosim.network.gridlabd.demand import Metering, drawn_currents
from cosim.network.gridlabd.islands import ISLANDS
from cosim.network.gridlabd.read import read_model
from cosim.network.gridlabd.session import Assignment, Session, number, numbers, written
from cosim.plants.engine import Engine, Flow

_SAME_PU = 1e-7


class GlmEngine(Engine):
    """The model's objects stay as they are. Loads of our own, beside them, draw the devices' power
    and whatever a profile adds to or takes from the steady loads."""

    def __init__(self, case: Case) -> None:
        self._scenario = scenario = case.scenario
        self._timeout = scenario.plant.timeout.total_seconds()
        self._model = model = read_model(scenario.feeder.path, scenario.plant.solver, self._timeout)
        self._active = scenario.feeder.controls == "active"
        self._law = model.demand.law_under(scenario.feeder.load_model)
        self._ports = np.vstack([model.demand.ports, case.fleet.ports])
        self._count = len(case.feeder.loads)
        self._state = dict(model.grid.settled)
        self._voltages = model.grid.voltages
        self._source_pu: Complexes | None = None
        self._swing_nodes = [node for bus in model.grid.swings for node in bus.nodes.values()]
        self._elapsed = 0.0  # seconds since the scenario's start
        self._notes = dict.fromkeys(self._clock_notes())
        self._prepare()
        self._start()

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(self._notes)

    def _clock_notes(self) -> Iterator[str]:
        time, own = self._scenario.time, self._model.start
        if own is None:
            return
        if time.step < timedelta(seconds=2):
            yield "GridLAB-D takes 2 s of its clock for a step, so the model's schedules run fast."
        if self._model.has_players and own.date() != time.start.date():
            yield (
                f"The model's players follow time.start ({time.start:%Y-%m-%d}), not the model's"
                f" own clock ({own:%Y-%m-%d})."
            )

    def _start(self) -> None:
        """Load the model with its clock at the present step."""
        scenario, grid, snapshot = self._scenario, self._model.grid, self._model.snapshot
        self._loads = PortLoads(grid.layout, self._ports, "cosim")
        switches = any(event.action in ("open", "close") for event in scenario.event)
        islands = switches and snapshot.solver == "NR" and not snapshot.of("fault_check")
        self._started = round(self._elapsed)
        self._session = Session(
            snapshot.staged,
            snapshot.solver,
            self._timeout,
            added=self._loads.glm() + ISLANDS * islands,
            start=scenario.time.start.replace(tzinfo=None) + timedelta(seconds=self._started),
            period=round(scenario.time.step.total_seconds()),
        )
        frozen = self._frozen_controls()
        self._pending = frozen + grid.assignments(self._state)
        if self._active:
            # Released only after a first flow, or regulators leap on the flat start's voltages.
            self._session.solve(self._pending)
            self._pending = [(i, name, str(snapshot.items[i][name])) for i, name, _ in frozen]
            for item in snapshot.of("regulator"):
                self._pending += [(item["name"], f"first_run_flag_{n}", "1") for n in range(3)]
        self._watch()

    def _frozen_controls(self) -> list[Assignment]:
        snapshot = self._model.snapshot
        rules: list[Assignment] = []
        for item in snapshot.of("regulator_configuration"):
            rules.append((item["name"], "Control", "MANUAL"))
        for item in snapshot.of("capacitor"):
            frozen = {"control": "MANUAL", "control_level": "INDIVIDUAL"}
            frozen |= {"time_delay": "0", "dwell_time": "0"}
            rules += [(item["name"], name, value) for name, value in frozen.items()]
        return rules

    def _prepare(self) -> None:
        """What depends on the switches and capacitors."""
        self._energised = self._model.energised(self._state)
        self._conducting = self._model.grid.conducting(self._state, self._energised)
        self._shunts = self._model.shunts(self._state)

    def _watch(self) -> None:
        model, grid = self._model, self._model.grid
        self._metering = Metering(grid, [*model.measured_buses, *grid.swings])
        groups = [
            grid.layout.probes,
            self._metering.probes,
            [
                (link.item["name"], side)
                for link in grid.links
                for side in ("power_in", "power_out")
            ],
            [(knob.item, knob.name) for knob in grid.knobs.values()],
        ]
        self._cuts = list(accumulate(map(len, groups[:-1])))
        self._session.watch([probe for group in groups for probe in group])

    def solve(self, load: Floats, p_kw: Floats, q_kvar: Floats, seconds: float) -> Flow:
        model, grid, steady = self._model, self._model.grid, self._model.demand
        devices = constant_power(-(p_kw + 1j * q_kvar) / BASE_KVA)
        wanted = np.vstack([self._law * load[steady.owner, None], devices])
        extra = wanted - np.vstack([steady.law, 0 * devices])
        changes, self._pending = self._pending + self._loads.assignments(self._held(extra)), []
        changes += self._swing_assignments()
        # Controls take time to act, so their flow is read at the end of the step.
        start = round(self._elapsed) - self._started
        until = start + round(seconds) - 1 if self._active else 0
        self._elapsed += seconds
        values = self._session.solve(changes, start, until)

        probed, currents, powers = np.split(numbers(values[: self._cuts[-1]]), self._cuts[:-1])
        if not np.isfinite(probed).all():
            raise RunError("GridLAB-D did not converge: its voltages are not numbers.")
        knobs = zip(grid.knobs.items(), values[self._cuts[-1] :], strict=True)
        found = {key: knob.read(value) for (key, knob), value in knobs}
        if not found.items() <= self._state.items():
            self._state |= found
            self._prepare()
        # FBS leaves the last voltages standing behind an open switch.
        self._voltages = voltages = grid.layout.voltages(probed) * self._energised
        if self._source_pu is None:
            self._state |= grid.swing_settings(voltages)
        elif abs(voltages[self._swing_nodes] - self._source_pu).max() > _SAME_PU:
            raise RunError(
                "the model sets its own swing voltage, so the source cannot follow another. Remove"
                " the player or schedule on the swing bus. For voltages that differ by phase, also"
                " remove a substation's positive_sequence_voltage."
            )

        left = self._metering.delivered(currents, self._conducting) - self._shunts @ voltages
        power = voltages * (left - drawn_currents(self._ports, wanted, voltages)).conj()
        head = -sum(power[node] for bus in grid.swings for node in bus.nodes.values()) * BASE_KVA
        losses_kw = float((powers[::2] - powers[1::2]).real @ self._conducting) / 1e3
        multipliers = None
        if model.measured_nodes:
            multipliers = np.full(self._count, np.nan)
            measured = power[model.measured_nodes].view(float)
            multipliers[len(steady.loads) :] = measured / model.measured_units
        return Flow(voltages, losses_kw, float(head.real), float(head.imag), multipliers)

    def set_source(self, source_pu: Complexes) -> None:
        self._source_pu = source_pu

    def _swing_assignments(self) -> list[Assignment]:
        if self._source_pu is None:
            return []
        grid, items = self._model.grid, self._model.snapshot.items
        nodes = self._swing_nodes
        volts = dict(zip(nodes, self._source_pu * grid.layout.volts[nodes], strict=True))
        moves = []
        for bus in grid.swings:
            moves += [(bus.item, f"voltage_{p}", written(volts[n])) for p, n in bus.nodes.items()]
            # A substation that has this property writes it over its phases' voltages.
            if number(items[bus.item].get("positive_sequence_voltage", 0)):
                reference = str(items[bus.item]["reference_phase"])[-1]
                value = written(volts[bus.nodes[reference]])
                moves.append((bus.item, "positive_sequence_voltage", value))
        return moves

    def _held(self, law: Complexes) -> Complexes:
        """The same laws, but a triplex port's term in |v| becomes its tangent in 1 and |v|**2."""
        grounded = np.append(self._voltages, 0)
        across = abs(grounded[self._ports[:, 0]] - grounded[self._ports[:, 1]])
        across = np.where(across > 0, across, np.where(self._ports[:, 1] == GROUND, 1.0, 2.0))
        tangent = np.column_stack([across / 2, -np.ones(len(law)), 1 / (2 * across)])
        return law + tangent * (law[:, 1] * self._loads.triplex)[:, None]

    def settings(self) -> Mapping[str, float]:
        settled = self._model.grid.settled
        return {key: value for key, value in self._state.items() if value != settled[key]}

    def all_settings(self) -> Mapping[str, float]:
        return dict(self._state)

    def positions(self) -> Mapping[str, float]:
        return {key: self._state[key] for key in self._model.grid.knobs}

    def change(self, settings: Mapping[str, float]) -> None:
        moved = {key: value for key, value in settings.items() if value != self._state[key]}
        if not moved:
            return
        self._model.check_radial(self._state | moved)
        self._state |= moved
        dead = ~self._energised
        self._prepare()
        if not (dead & self._energised).any():
            self._pending += self._model.grid.assignments(moved)
            return
        # Neither solver recovers from the zero volts of an outage.
        self._session.close()
        self._start()
        if self._model.start:
            self._notes["GridLAB-D started anew to restore supply; so did its houses."] = None

    def skip(self, seconds: float) -> None:
        """Let this time pass with idle devices, as a resumed run needs."""
        # An hour a call keeps within the timeout. A model with no clock has nothing to catch up.
        for start in range(0, round(seconds) if self._model.start else 0, 3600):
            pending, self._pending = self._pending, []
            self._session.solve(pending, start)
        if not self._model.start:
            self._started += round(seconds)
        self._elapsed += seconds

    def close(self) -> None:
        self._session.close()
