"""Every objective that a scenario can name, as terms. No method knows these names."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from cosim.arrays import Floats
from cosim.dispatch.model.problem import Horizon
from cosim.dispatch.model.terms import Quantity, Term, UnsupportedTerm

KW_PER_MW = 1000
_NEAR_HOURS, _NEAR_WEIGHT, _PEAK_DEVIATIONS = 6.0, 0.1, 2.0


@dataclass(frozen=True)
class Weighted:
    """The sum of named objectives, as `Problem.objective`."""

    weights: Mapping[str, float]

    def __call__(self, horizon: Horizon) -> tuple[Term, ...]:
        named = tuple(
            replace(term, weight=weight * term.weight)
            for name, weight in self.weights.items()
            if weight
            for term in _DEFINITIONS[name](horizon)
        )
        return named + _clear_of_peaks(horizon, named) + _end_worth(horizon)


def _clear_of_peaks(horizon: Horizon, terms: Iterable[Term]) -> tuple[Term, ...]:
    """Under a doubtful forecast, the next hours keep below each peak where that costs little.

    A plan that runs level with the peak so far would set a new one with every error.
    """
    if horizon.head_deviation_kw is None:
        return ()
    is_near = (np.cumsum(horizon.hours) - horizon.hours < _NEAR_HOURS)[:, None]
    below_kw = _PEAK_DEVIATIONS * horizon.head_deviation_kw
    return tuple(
        replace(term, weight=_NEAR_WEIGHT * term.weight * is_near, target=term.target - below_kw)
        for term in terms
        if term.shape == "peak"
    )


def _end_worth(horizon: Horizon) -> tuple[Term, ...]:
    """The energy that the horizon adds to the stores counts as earned."""
    if (worth := horizon.end_worth) is None:
        return ()
    last, members = _last_row(horizon), worth.members
    return (
        Term("energy_kwh", "linear", -last * worth.per_kwh, worth.now_kwh[None], members),
        Term("energy_kwh", "quadratic", last * worth.fall / 2, worth.around_kwh[None], members),
    )


def _last_row(horizon: Horizon) -> Floats:
    steps = len(horizon.hours)
    return np.eye(steps, 1, 1 - steps)


def _integral(quantity: Quantity) -> Callable[[Horizon], list[Term]]:
    return lambda horizon: [Term(quantity, "linear", horizon.hours[:, None])]


def _voltage_deviation(horizon: Horizon) -> list[Term]:
    return [Term("voltage_squared", "quadratic", horizon.hours[:, None], np.ones((1, 1)))]


def _cost(horizon: Horizon) -> Iterator[Term]:
    """All head power earns or pays the export price, and imports pay the difference as well."""
    series, mwh = horizon.conditions.series, np.divide(horizon.hours[:, None], KW_PER_MW)
    price = series.get("price", 0 * horizon.hours)[:, None]
    export_price = series["export_price"][:, None] if "export_price" in series else price
    yield Term("head_p_kw", "linear", mwh * export_price)
    if "export_price" in series:
        if (export_price > price).any():  # a subscribed one; a profile is refused before the run
            raise UnsupportedTerm(
                "the export price is above the price. Set controller.cap_export_price = true"
            )
        yield Term("head_p_kw", "excess", mwh * (price - export_price))
    for window in horizon.demand:
        so_far = np.full((1, 1), window.so_far_kw)
        yield Term("head_p_kw", "peak", np.where(window.rows, window.per_kw, 0.0)[:, None], so_far)


def _peak(horizon: Horizon) -> list[Term]:
    """It is no use to go below the run's peak so far."""
    so_far = np.full((1, 1), -np.inf if horizon.peak_kw is None else horizon.peak_kw)
    return [Term("head_p_kw", "peak", np.ones((len(horizon.hours), 1)), so_far)]


def _head_tracking(quantity: Quantity) -> Callable[[Horizon], list[Term]]:
    return lambda horizon: [
        Term(
            quantity,
            "quadratic",
            horizon.hours[:, None],
            horizon.conditions.series[quantity][:, None],
        )
    ]


def _fleet_power(horizon: Horizon) -> list[Term]:
    target = horizon.conditions.series["fleet_p_kw"][:, None]
    batteries = horizon.problem.fleet.of_kind("battery")
    return [Term("total_kw", "quadratic", horizon.hours[:, None], target, batteries)]


def _degradation(horizon: Horizon) -> list[Term]:
    batteries = horizon.problem.fleet.of_kind("battery")
    return [Term("throughput_kw", "linear", horizon.hours[:, None], members=batteries)]


def _soc_target(horizon: Horizon) -> list[Term]:
    fleet = horizon.problem.fleet
    batteries = fleet.of_kind("battery")
    target = (fleet.values("soc_target") * fleet.values("kwh"))[None, batteries]
    return [Term("energy_kwh", "quadratic", _last_row(horizon), target, batteries)]


def _curtailment(horizon: Horizon) -> list[Term]:
    pvs = horizon.problem.fleet.of_kind("pv")
    sun_kw = horizon.envelope.power.available_kw[:, pvs]
    return [Term("net_kw", "linear", -horizon.hours[:, None], sun_kw, pvs)]


_DEFINITIONS: dict[str, Callable[[Horizon], Iterable[Term]]] = {
    "losses": _integral("losses_kw"),
    "phase_losses": _integral("phase_losses_kw"),
    "voltage_deviation": _voltage_deviation,
    "cost": _cost,
    "peak": _peak,
    "head_power": _head_tracking("head_p_kw"),
    "head_reactive": _head_tracking("head_q_kvar"),
    "fleet_power": _fleet_power,
    "degradation": _degradation,
    "soc_target": _soc_target,
    "curtailment": _curtailment,
    "operations": lambda _: (),  # no set-point changes them; see `cosim.dispatch.positions`
}
