"""The power flow of a feeder on which some inverters follow their own curves.

They settle within seconds, so a step's solution is the point at which all rest on their curves
together. Newton's method finds the voltages that they read there. Its linear systems are solved
through the feeder's own factorisation, so the cost is linear in the number of inverters.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.network.curves import Curves, Functions
from cosim.network.feeder import BASE_KVA, Feeder
from cosim.network.krylov import solve_loop
from cosim.network.loads import port_power
from cosim.network.powerflow import NotConverged, PowerFlow
from cosim.network.voltmeters import Voltmeter, Voltmeters

_TOLERANCE = 3e-8  # of an inverter's rating
_TOLERANCE_PU = 1e-9  # for a curve so steep that the flow's own error passes that
_MOST_ATTEMPTS, _MOST_TRIALS, _CREEPS = 6, 30, 80
_SHORTEST_STEP = 0.02
_FASTEST_PACE = 0.05  # the share of a reading's error that one creep takes up
_NEWTON_TOLERANCE = 1e-4
_SLOPE_REACH = 0.3  # of the readings' error: slopes this wide see the corners that a step will meet
_FIRST_READINGS_PU = (1.0, 1.2, 0.8)  # a feeder may have a solution only with the curves' help

_Flow = Callable[[Floats, Complexes | None], Complexes]  # voltages, from readings and a guess


@dataclass(frozen=True)
class Autonomous:
    """An inverter that follows curves. It acts either at `sites` or through two `loads`."""

    functions: Functions
    meter: Voltmeter
    kva: float
    sites: tuple[int, ...] = ()  # injections' ports that are its own; they share its power equally
    loads: tuple[int, ...] = ()  # that give its kVA as kW, and as kvar, at a multiplier of one


class AutonomousFlow(PowerFlow):
    """The real power given for such an inverter is what it would give without its curves.

    `on` and `offset_pu` cover the inverters that were passed in, and then the feeder's own.
    """

    def __init__(self, feeder: Feeder, ports: Ints, inverters: Sequence[Autonomous]) -> None:
        super().__init__(feeder, ports)
        every = (*inverters, *feeder.autonomous)
        self.on: Bools = np.ones(len(every), bool)
        self.offset_pu = np.zeros(len(every))  # added to what each reads
        self.curves = Curves([each.functions for each in every])
        self.meters = Voltmeters(feeder, [each.meter for each in every])

        counts = np.array([len(each.sites) for each in inverters], np.int64)
        self._sites = np.array([site for each in inverters for site in each.sites], np.int64)
        self._site_owner = np.repeat(np.arange(len(inverters)), counts)
        self._rating = np.array([each.kva / BASE_KVA for each in inverters])[self._site_owner]
        self._site_rating = self._rating / counts[self._site_owner]
        self._native = slice(len(inverters), None)
        native = np.array([each.loads for each in feeder.autonomous], np.int64)
        self._kw, self._kvar = native.reshape(-1, 2).T

        # Outlets are the rows of `incidence` through which the inverters act: loads', then sites'.
        owner_of_load = np.full(len(feeder.loads), -1)
        owner_of_load[self._kw] = owner_of_load[self._kvar] = np.arange(len(every))[self._native]
        load_of = feeder.load_ports.load
        self._load_outlets = np.flatnonzero(owner_of_load[load_of] >= 0)
        self._is_kvar = np.isin(load_of[self._load_outlets], self._kvar)
        self._outlets = np.r_[self._load_outlets, self._loads + self._sites]
        self._owner = np.r_[owner_of_load[load_of[self._load_outlets]], self._site_owner]
        self._into_nodes = sparse.csr_array(self.incidence[self._outlets].T)
        entries = np.ones(len(self._owner)), (self._owner, np.arange(len(self._owner)))
        self._by_owner = sparse.csr_array(entries, (len(every), len(self._owner)))
        self._site_sums = self._by_owner[:, len(self._load_outlets) :]

    def solve(
        self, load: Floats, injection: Complexes, start: Complexes | None = None
    ) -> Complexes:
        wanted = self._wanted(load, injection)

        def flow(readings: Floats, guess: Complexes | None) -> Complexes:
            point = self._giving(self._power(readings, wanted), load, injection)
            return PowerFlow.solve(self, *point, guess)

        readings, voltages = self._first(flow, wanted.shape, start)
        pace, last = np.full((len(load), 1), _FASTEST_PACE), np.zeros_like(readings)
        for _ in range(_MOST_ATTEMPTS):
            found = self._settle(flow, load, injection, readings.copy(), voltages.copy())
            if found is not None:
                return found
            # Newton's method can stall among the corners. Creep nearer, as real inverters do.
            for _ in range(_CREEPS):
                missed = self._read(voltages) - readings
                swings = np.sum(missed * last, axis=1, keepdims=True) < 0
                pace, last = np.minimum(pace * np.where(swings, 0.5, 1.05), _FASTEST_PACE), missed
                readings = readings + pace * missed
                voltages = flow(readings, voltages)
        raise NotConverged(
            f"the inverters of {self.feeder.name} found no common point on their curves"
        )

    def realised(
        self, load: Floats, injection: Complexes, voltages: Complexes
    ) -> tuple[Floats, Complexes]:
        """The multipliers and injections that the curves make of these, at these voltages."""
        power = self._power(self._read(voltages), self._wanted(load, injection))
        return self._giving(power, load, injection)

    def adjoint(
        self,
        load: Floats,
        injection: Complexes,
        voltages: Complexes,
        gradient: Complexes,
        tolerance: float = 1e-9,
    ) -> Complexes:
        direct, mirrored = self._linearised(*self.realised(load, injection, voltages), voltages)
        direct[:, 1::2] *= -1
        respond = partial(self._respond, direct, mirrored, tolerance=tolerance, adjoint=True)
        currents = self._currents(self._voltage_slope(load, injection, voltages), voltages)
        slopes, adjoint = self.meters.slopes(voltages), respond(gradient)
        if not currents.any():
            return adjoint
        prices = solve_loop(
            lambda x: self._worth(currents, respond(self.meters.gradient(slopes, x))),
            self._worth(currents, adjoint),
            tolerance,
        )
        return adjoint + respond(self.meters.gradient(slopes, prices))

    def site_prices(
        self, load: Floats, injection: Complexes, voltages: Complexes, adjoint: Complexes
    ) -> Complexes:
        prices = super().site_prices(load, injection, voltages, adjoint)
        slope = self.curves.wanted_slope(self._read(voltages), self._wanted(load, injection))
        worth = self._worth(self._currents(slope * self.on, voltages), adjoint)
        prices[:, self._sites] = worth[:, self._site_owner] / self._rating
        return prices

    def jacobian(self, load: Floats, injection: Complexes, voltages: Complexes) -> sparse.csr_array:
        point = load[None], injection[None], voltages[None]
        true_load, true_injection = self.realised(*point)
        currents = self._currents(self._voltage_slope(*point), point[2])[0]
        giving = self._into_nodes @ sparse.diags_array(currents) @ self._by_owner.T
        meters = self.meters
        entries = meters.slopes(point[2])[0], (meters.owner, np.arange(len(meters.owner)))
        reading = sparse.csr_array(entries) @ meters.incidence
        loop = sparse.vstack([giving.real, giving.imag]) @ sparse.hstack(
            [reading.real, reading.imag]
        )
        return sparse.csr_array(super().jacobian(true_load[0], true_injection[0], voltages) - loop)

    def _first(
        self,
        flow: _Flow,
        shape: tuple[int, ...],
        start: Complexes | None,
    ) -> tuple[Floats, Complexes]:
        guesses = [np.full(shape, each) for each in _FIRST_READINGS_PU]
        if start is not None:
            guesses.insert(0, np.zeros(shape) + self._read(np.atleast_2d(start)))
        for readings in guesses[:-1]:
            with suppress(NotConverged):
                return readings, flow(readings, start)
        return guesses[-1], flow(guesses[-1], start)

    def _settle(
        self,
        flow: _Flow,
        load: Floats,
        injection: Complexes,
        readings: Floats,
        voltages: Complexes,
    ) -> Complexes | None:
        """Newton's method, with a step length for each row. None where it does not get there."""
        wanted, missed = self._wanted(load, injection), self._read(voltages) - readings
        direction, step = np.zeros_like(missed), np.ones((len(load), 1))
        moved = np.ones(len(load), bool)
        for _ in range(_MOST_TRIALS):
            power = self._power(readings, wanted)
            off = np.abs(self._power(readings + missed, wanted) - power)
            going = np.sum((off > _TOLERANCE) & (np.abs(missed) > _TOLERANCE_PU), axis=1) > 0
            if not going.any():
                return voltages
            if (fresh := going & moved).any():
                point, left = self._giving(power, load, injection), missed * fresh[:, None]
                direction[fresh] = self._newton_step(point, voltages, readings, wanted, left)[fresh]
            trial = readings + step * direction * going[:, None]
            try:
                tried = flow(trial, voltages)
            except NotConverged:
                step, moved = step / 2, np.zeros_like(moved)
                continue
            left = self._read(tried) - trial
            before, after = (np.linalg.norm(each, axis=1) for each in (missed, left))
            # At a corner of a curve even a short step may not help. The next slopes will.
            helps = (after < (1 - step[:, 0] / 10) * before) | (step[:, 0] < _SHORTEST_STEP)
            moved = going & helps
            readings[moved], missed[moved] = trial[moved], left[moved]
            voltages[moved] = tried[moved]
            step = np.where((moved | ~going)[:, None], np.minimum(2 * step, 1), step / 2)
        return None

    def _newton_step(
        self,
        point: tuple[Floats, Complexes],
        voltages: Complexes,
        readings: Floats,
        wanted: Floats,
        missed: Floats,
    ) -> Floats:
        reach = _SLOPE_REACH * np.sqrt(np.mean(missed**2, axis=1, keepdims=True))
        slope = self.curves.voltage_slope(readings, wanted, reach)
        currents = self._currents(slope * self.on, voltages)
        if not currents.any():
            return missed
        direct, mirrored = self._linearised(*point, voltages)
        slopes = self.meters.slopes(voltages)

        def loop(change: Floats) -> Floats:
            driven = (self._into_nodes @ (currents * change[:, self._owner]).T).T
            moved = self._respond(direct, mirrored, driven, _NEWTON_TOLERANCE, adjoint=False)
            return self.meters.change(slopes, moved)

        return solve_loop(loop, missed, _NEWTON_TOLERANCE)

    def _read(self, voltages: Complexes) -> Floats:
        return self.meters.read(voltages) + self.offset_pu

    def _wanted(self, load: Floats, injection: Complexes) -> Floats:
        wanted = (self._site_sums @ (injection[:, self._sites].real / self._rating).T).T
        wanted[:, self._native] = load[:, self._kw]
        return wanted

    def _power(self, readings: Floats, wanted: Floats) -> Complexes:
        return self.curves.power(readings, wanted) * self.on

    def _voltage_slope(self, load: Floats, injection: Complexes, voltages: Complexes) -> Complexes:
        wanted = self._wanted(load, injection)
        return self.curves.voltage_slope(self._read(voltages), wanted) * self.on

    def _giving(
        self, power: Complexes, load: Floats, injection: Complexes
    ) -> tuple[Floats, Complexes]:
        injection = injection.astype(complex)
        injection[:, self._sites] = power[:, self._site_owner] * self._site_rating
        if len(self._kw):
            load, own = load.copy(), power[:, self._native]
            load[:, self._kw], load[:, self._kvar] = own.real, own.imag
        return load, injection

    def _currents(self, change: Complexes, voltages: Complexes) -> Complexes:
        """(steps, outlets) what this change in each inverter's power injects."""
        across = self._divisor(voltages)
        given = change[:, self._site_owner] * self._site_rating
        if len(outlets := self._load_outlets):
            drawn = port_power(self.feeder.load_ports, np.abs(across[:, : self._loads]))[0]
            own = change[:, self._owner[: len(outlets)]]
            shares = np.where(self._is_kvar, own.imag, own.real)
            given = np.hstack([-drawn[:, outlets] * shares, given])
        return (given / across[:, self._outlets]).conj() * self._live_ports[self._outlets]

    def _worth(self, currents: Complexes, adjoint: Complexes) -> Floats:
        """(steps, inverters) what each one's currents change the adjoint's function by."""
        across = self._into_nodes.T @ adjoint.T
        return (self._by_owner @ (across.conj() * currents.T).real).T
