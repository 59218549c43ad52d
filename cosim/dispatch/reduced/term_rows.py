"""The rows that the objective's terms in head power, and fair curtailment, add to a round."""

import numpy as np

from cosim.arrays import Floats
from cosim.dispatch.model.terms import HEAD, Quantity, Term
from cosim.dispatch.reduced.instance import Flow, Instance, Iterate
from cosim.dispatch.reduced.program import Rows
from cosim.matrices import beside

_TERMINALS_PER_BARRIER = 48


class HeadRows:
    """Rows in units of a typical rating.

    A quadratic term is a square. An excess is one soft row. A peak is two: its level lies above
    the head power, and above its floor.
    """

    def __init__(self, instance: Instance, at: Iterate) -> None:
        self._instance, self._flow, steps = instance, at.flow, len(at.damping)
        coordinates, unit, scale = instance.coordinates, instance.unit_kw, instance.scale
        terms = {i: t for i, t in instance.network_terms.items() if t.quantity in HEAD}
        self.squared = {i: term for i, term in terms.items() if term.shape == "quadratic"}
        self._kinked = {i: term for i, term in terms.items() if not term.is_smooth}
        used = {term.quantity for term in (*self.squared.values(), *self._kinked.values())}
        self._gradients = {quantity: self._gradient(quantity) for quantity in used}
        self.tracked = self._rows([self._gradients[t.quantity] for t in self.squared.values()])
        roots = [np.sqrt(2 * scale * term.weight) for term in self.squared.values()]
        self.squares = Rows(
            self.tracked.support, self.tracked.values * _columns(roots, steps)[:, :, None]
        )

        slopes, self._levels = instance.slopes(at) if self._kinked else {}, {}
        rows, prices, duals = [], [], []
        self.level_costs = np.zeros(len(coordinates.peaks))
        self._level_slots: list[int] = []
        for index, term in self._kinked.items():
            counted, paid = term.weight > 0, scale * unit * slopes[index]
            if term.shape == "excess":
                rows.append(counted * self._gradients[term.quantity] / unit)
                prices.append(np.where(counted, scale * unit * term.weight, 1.0))
                duals.append(np.minimum(counted * paid, prices[-1]))
                continue
            # A peak without a step in this horizon rests on its floor, at any cost.
            cost = scale * unit * float(term.weight.max()) or 1.0
            self.level_costs[len(self._level_slots)] = cost
            self._level_slots.append(len(rows))
            self._levels[index] = term.level(at.flow.quantities[term.quantity])
            rows += [term.relative_weight * self._gradients[term.quantity] / unit] * 2
            rows[-1] = 0 * rows[-1]
            paid = np.divide(paid, term.relative_weight, out=0 * paid, where=counted)
            prices += [np.full((steps, 1), 2 * cost)] * 2
            duals += [paid, np.full((steps, 1), max(cost - paid.sum(), 0) / steps)]
        self.rows = self._rows(rows)  # without the levels
        # These rows move with the whole fleet, so a barrier as weak as one device's is felt late.
        self.centring = max(len(instance.network.fleet.terminals) / _TERMINALS_PER_BARRIER, 1.0)
        self.price, self.duals = _columns(prices, steps), _columns(duals, steps)

    def with_levels(self) -> Rows:
        coordinates, values = self._instance.coordinates, self.rows.values.copy()
        if self._level_slots:
            head = np.full(len(coordinates.levels), coordinates.head_cluster)
            places = coordinates.local_places(head, coordinates.levels)
            for slot, place in zip(self._level_slots, places, strict=True):
                values[:, slot : slot + 2, place] = -1
        return self.rows._replace(values=values)

    def level_duals(self) -> Floats:
        """(steps, peaks) the links' multipliers that go with `duals`."""
        slots = np.array(self._level_slots, np.int64)
        return -self.duals[:, slots] - self.duals[:, slots + 1]

    def values(self, flow: Flow) -> Floats:
        """Of the soft rows, with each level where this round found it."""
        instance, values = self._instance, []
        for index, term in self._kinked.items():
            x, counted, unit = flow.quantities[term.quantity], term.weight > 0, instance.unit_kw
            if term.shape == "excess":
                values.append(np.where(counted, (x - term.target) / unit, -1.0))
                continue
            level = self._levels[index]
            floor = max(term.floor, level - 2 * instance.network.fleet.terminal_kva.sum())
            values.append(
                np.where(
                    counted,
                    (term.relative_weight * x - level) / unit,
                    -1.0 + (floor - level) / unit,
                )
            )
            values.append(np.full_like(x, (floor - level) / unit))
        return _columns(values, len(flow.sizes))

    def expected(self, move: Floats) -> list[tuple[Term, Floats]]:
        """Each squared term, with its quantity after this move as the program has it."""
        return self._after(self.squared, self.tracked, move)

    def unpriced(self, trial: Iterate, move: Floats) -> float:
        """What the kinked terms' errors cost beyond their slopes, as above a peak's floor."""
        if not self._kinked:
            return 0.0
        rows = self._rows([self._gradients[term.quantity] for term in self._kinked.values()])
        cost = 0.0
        for index, (term, expected) in zip(
            self._kinked, self._after(self._kinked, rows, move), strict=True
        ):
            found = trial.flow.quantities[term.quantity]
            cost += term.value(found) - term.value(expected)
            cost -= float(np.vdot(trial.slopes[index], found - expected))
        return self._instance.scale * max(cost, 0.0)

    def slopes(self, duals: Floats, move: Floats) -> dict[int, Floats]:
        """The terms' slopes at a program's solution."""
        pairs = zip(self.squared, self.expected(move), strict=True)
        slopes, slot = {index: term.slope(x) for index, (term, x) in pairs}, 0
        for index, term in self._kinked.items():
            share = term.relative_weight if term.shape == "peak" else term.weight > 0
            slopes[index] = (
                share * duals[:, [slot]] / (self._instance.scale * self._instance.unit_kw)
            )
            slot += 2 if term.shape == "peak" else 1
        return slopes

    def _after(self, terms: dict[int, Term], rows: Rows, move: Floats) -> list[tuple[Term, Floats]]:
        if not terms:
            return []
        changes = rows.times(self._instance.layout.supports, move).T[:, :, None]
        return [
            (term, self._flow.quantities[term.quantity] + change)
            for term, change in zip(terms.values(), changes, strict=True)
        ]

    def _gradient(self, quantity: Quantity) -> Floats:
        """(steps, width): each step's own in a single cluster, and else the reference step's."""
        instance, steps = self._instance, len(self._flow.sizes)
        gradient = np.tile(instance.response.head[HEAD.index(quantity)], (steps, 1))
        if instance.coordinates.is_one_cluster:
            members, widths = instance.layout.supports
            exact = instance.gradient(self._flow, [(quantity, np.ones((steps, 1)))])
            gradient[:, : widths[0]] = exact[:, members[0, : widths[0]]]
        return gradient

    def _rows(self, values: list[Floats]) -> Rows:
        instance = self._instance
        if not values:
            shape = len(self._flow.sizes), 0, instance.response.head.shape[1]
            return Rows(np.zeros(0, np.int64), np.zeros(shape))
        support = np.full(len(values), instance.coordinates.head_cluster)
        return Rows(support, np.stack(values, axis=1))


def sharing_rows(instance: Instance) -> tuple[Rows, Floats]:
    """Each sharing device's upper and lower row over its rating, and their right-hand sides."""
    horizon, coordinates = instance.horizon, instance.coordinates
    variables, count = horizon.problem.variables, len(horizon.problem.variables.sharing)
    support = len(instance.layout.supports.widths) - count + np.arange(count)
    kva = variables.fleet.values("kva")[variables.sharing]
    low, high = (each / kva for each in variables.fair_range(horizon.envelope))
    values = np.tile(
        coordinates.local_rows(coordinates.sharing_kw, support) / kva[:, None], (len(low), 1, 1)
    )
    values[
        :, np.arange(count), coordinates.local_places(support, np.repeat(coordinates.share, count))
    ] = high
    both = np.stack([values, -values], axis=2).reshape(len(low), 2 * count, -1)
    return Rows(np.repeat(support, 2), both), np.stack([high, -low], axis=2).reshape(
        len(low), -1
    ) + 1e-7


def _columns(parts: list[Floats], steps: int) -> Floats:
    return beside(*parts) if parts else np.zeros((steps, 0))
