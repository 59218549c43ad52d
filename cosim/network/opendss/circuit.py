"""A compiled OpenDSS circuit with its controls settled: what reader and plant both start from."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cosim.arrays import Bools, Complexes, Ints
from cosim.errors import InputError
from cosim.network.feeder import GROUND
from cosim.network.jumps import JUMP_TOLERANCE_PU
from cosim.network.opendss.alteration import Alteration
from cosim.network.opendss.bases import complete_bases
from cosim.network.opendss.controls import spare_storage
from cosim.network.opendss.faults import DISPATCHERS, Unused
from cosim.network.opendss.inverters import OwnInverter, Use, take_inverters
from cosim.network.opendss.script import compile_model
from cosim.network.opendss.session import DSSException, Element, Session, ffi, reason
from cosim.network.opendss.shapes import Shapes
from cosim.network.opendss.wiring import leave_out_orphans, reconnect_in_delta

MAX_NODES = 200_000
TOLERANCE_PU = 1e-9

_ITERATIONS = 100
_WHOLE_MATRIX = 2
_ADMITTANCE_LOADS = 2
_POSITIVE_SEQUENCE = 1
_PROTECTION = ("fuse", "recloser", "relay", "swtcontrol")
_FROZEN_CONTROLS = ("gendispatcher", "upfccontrol", "espvlcontrol")


class Circuit:
    """Compiles the model, runs `commands`, applies `load_model`, solves, and freezes controls.

    The Storage and PVSystem elements that `use` dispatches leave the circuit before that solve,
    and are described in `inverters`.
    """

    def __init__(
        self,
        path: Path,
        commands: Sequence[str] = (),
        load_model: str = "native",
        use: Use | None = None,
        alteration: Alteration | None = None,
    ) -> None:
        self.path, self.use = path, use or Use()
        self.session = session = Session()
        self.close = session.close
        self._unused = Unused(session, self.use.devices == "native" and not self.use.baseline)
        compiled = compile_model(session, path, commands, self._unused)
        self.files = tuple(dict.fromkeys(compiled.files))
        self.warnings = compiled.warnings
        self.inverters: tuple[OwnInverter, ...] = ()
        try:
            if not session.elements("vsource"):
                raise InputError(f"{path} has no enabled Vsource. Enable one.")
            session.run("makebuslist")
            if (count := session.circuit.NumNodes()) > MAX_NODES:
                raise InputError(f"{path} has {count:,} nodes; the limit is {MAX_NODES:,}.")
            # An orphan may have spoilt the voltages from which the master chose its bases.
            spoilt = leave_out_orphans(session, self.warnings)
            if spoilt:
                session.run("makebuslist")
                session.dss.YMatrix.SolutionInitialized(False)
            if compiled.names_bases and (spoilt or not compiled.assigns_bases):
                session.run("calcvoltagebases")
            self.shapes = Shapes(session, compiled.mode)
            stranded = reconnect_in_delta(session, self.warnings)
            self.inverters = take_inverters(session, self.use, self.shapes, stranded, self.warnings)
            self.warnings += spare_storage(session)
            self._regulating = any(x.integer("model") == 3 for x in session.elements("generator"))
            self._settle(load_model)
            guessed = compiled.assigns_bases and not compiled.names_bases
            base_kv = complete_bases(session, self.warnings, distrust=guessed)
            if alteration:
                altered = alteration.apply(session, path, self._unused)
                self.files += tuple(altered.files)
                self.warnings += altered.warnings
            self.nodes = tuple(name.lower() for name in session.circuit.AllNodeNames())
            self.base_kv = np.array([base_kv[name.rpartition(".")[0]] for name in self.nodes])
            self.renumber()
            if self.converge() > JUMP_TOLERANCE_PU:
                raise InputError(
                    f"{path}: OpenDSS does not converge on this model at nominal load. Look for"
                    " loads that are too large, or whose kV does not suit their bus."
                )
        except DSSException as error:
            raise InputError(f"{path}: OpenDSS cannot solve this model: {reason(error)}") from None

    def _settle(self, load_model: str) -> None:
        session, solution = self.session, self.session.solution
        if solution.LoadModel() == _ADMITTANCE_LOADS:
            session.run("set loadmodel=powerflow")
            for element in session.elements("load", "generator", "pvsystem", "storage"):
                element.edit(model=2)
        if load_model == "constant_power":
            session.run("batchedit load..* model=1 vminpu=0.5 vmaxpu=2 vlowpu=0.4")
        session.run("set mode=snapshot maxiterations=500 maxcontroliter=200")
        self.controls_act = solution.ControlMode() >= 0
        if not self._unused.solve(self.warnings.append):
            self.warnings.append(
                "The model's controls still move after 200 rounds; they are frozen as they stood."
            )
        frozen = session.elements(*_FROZEN_CONTROLS)
        self.warnings += [f"{control.name} acts in the first snapshot only." for control in frozen]
        if self.use.devices != "native":
            for control in session.elements(*DISPATCHERS):
                frozen.append(control)
                self.warnings.append(
                    f'{control.name} acts in the first snapshot only; feeder.devices = "native"'
                    " runs it."
                )
        for control in (*frozen, *session.elements(*_PROTECTION)):
            control.active().Enabled(False)
        if session.dss.Settings.CktModel() == _POSITIVE_SEQUENCE:
            session.run("set cktmodel=multiphase")  # or the engine would report powers times three
            self.warnings.append(
                "In this positive-sequence model all powers are those of one phase."
            )
        self.load_multiplier = solution.LoadMult()
        if self.load_multiplier != 1 and not self.use.shaped:
            self.warnings.append(
                f"The model sets LoadMult={self.load_multiplier:g}. That settles its controls;"
                " in a run profiles.load takes its place."
            )
        session.run(f"set controlmode=off loadmult=1 tolerance={TOLERANCE_PU}")
        solution.MaxIterations(_ITERATIONS)

    def renumber(self) -> None:
        """Match the engine's node numbers, which change with its set of elements, to `nodes`."""
        self.rebuild()
        index = {name: place for place, name in enumerate(self.nodes)}
        order = [index[name.lower()] for name in self.session.circuit.YNodeOrder()]
        self._node_of = np.array([GROUND, *order], np.int64)

    def rebuild(self) -> None:
        """Build the engine's matrix now, from the elements as they stand."""
        self.session.solution.BuildYMatrix(_WHOLE_MATRIX, True)
        if self._regulating:  # or the next solve may pair them with a matrix that is out of date
            self.session.dss.YMatrix.SystemYChanged(True)

    def nodes_of(self, element: Element) -> Ints:
        """(terminals, conductors) indices into `nodes`."""
        return self._node_of[element.references()]

    def growth(self, load: Element | None = None) -> float:
        """The factor that `Set Year` puts on this load, or on one without a growth shape."""
        solution = self.session.solution
        if not (year := solution.Year()):
            return 1.0
        if load is None or not (name := load.text("growth")):
            return (1 + solution.PctGrowth() / 100) ** (year - 1)
        shape = self.session.find(f"growthshape.{name}")
        assert shape is not None
        years, rates = shape.numbers("year").round(), shape.numbers("mult")
        elapsed = np.arange(years[0], year)
        return float(rates[np.searchsorted(years, elapsed, side="right") - 1].prod())

    def voltages(self) -> Complexes:
        """Per node, per unit."""
        volts = np.zeros(len(self.nodes), complex)
        volts[self._node_of[1:]] = self.session.circuit.YNodeVArray().view(complex)
        return volts / (self.base_kv * 1e3)

    def discharge(self, dead: Bools) -> None:
        """Start these nodes from zero. From another voltage, an island's iteration can diverge."""
        size = np.dtype(complex).itemsize * len(self._node_of)
        volts = np.frombuffer(ffi.buffer(self.session.dss.YMatrix.VVector(), size), complex)
        volts[1:][dead[self._node_of[1:]]] = 0

    def _converged(self) -> bool:
        """The engine also says so of voltages that are not numbers."""
        session = self.session
        return session.solution.Converged() and np.isfinite(session.circuit.YNodeVArray()).all()

    def converge(self, seconds: float = 0) -> float:
        """Solve, and return how far the voltages still move per iteration (0 once converged).

        With `seconds`, the running clock moves on by that much.
        """
        solution = self.session.solution
        if seconds:
            solution.StepSize(seconds)
            solution.MaxIterations(5 * _ITERATIONS)  # the step is over after this solve
            self.controls_settled = self.session.solve()
            solution.MaxIterations(_ITERATIONS)
            if self._converged():
                return 0.0
        for attempt in range(5):
            if attempt == 1:  # the factorisation holds the loads as they were; bring it up to date
                for load in self.session.elements("load"):
                    load.edit(model=load.integer("model"))
            self.controls_settled = self.session.solve(solution.SolveSnap)
            if self._converged():
                return 0.0
        solution.MaxIterations(1)
        solution.MinIterations(1)
        path = [self.voltages()]
        for _ in range(6):
            self.session.solve(solution.SolveSnap)
            path.append(self.voltages())
        solution.MaxIterations(_ITERATIONS)
        solution.MinIterations(2)
        return float(np.nan_to_num(np.abs(np.diff(path, axis=0)).max(), nan=np.inf))
