"""Whether the horizon is too short for what the objective asks of stored energy."""

from datetime import timedelta

import numpy as np

from cosim.case import Case
from cosim.devices import EV
from cosim.dispatch.methods import PLANNING
from cosim.scenario.section import format_duration

_HALF_DAY = timedelta(hours=12)  # a shorter horizon can miss the day's cheap hours, or its peak
_HOUR = timedelta(hours=1)


def short_horizon(case: Case) -> list[str]:
    scenario, fleet = case.scenario, case.fleet
    settings, length = scenario.controller, sum(scenario.horizon_spans) * scenario.time.step
    is_planned = settings.method in PLANNING and scenario.federation.controller == "own"
    if not is_planned or length >= min(_HALF_DAY, scenario.time.duration):
        return []
    has_cost = "cost" in settings.weights
    shaves = "peak" in settings.weights or (has_cost and bool(scenario.demand_charge))
    trades = has_cost and _prices_differ(case)
    longer = f"controller.horizon = {_whole_day(scenario.time.step)}"
    plugs = (device for device in fleet.devices if isinstance(device, EV))
    stays = (each.depart - each.arrive for plug in plugs for each in plug.sessions)

    found = []
    if fleet.batteries and shaves:
        found.append(f"the batteries cannot save their energy for the day's peak. Set {longer}.")
    elif fleet.batteries and trades and settings.terminal != "worth":
        found.append(
            "the batteries see little of the day's prices, so they save little and may keep"
            f' reversing. Set controller.terminal = "worth", or {longer}.'
        )
    is_tight = scenario.limits.thermal or scenario.limits.import_kw is not None
    if (shaves or trades or is_tight) and max(stays, default=0) > length / _HOUR + 1e-6:
        found.append(
            "a session that outlasts it draws its energy evenly, and not in the hours that are"
            f" cheapest or have the most room. Set {longer}."
        )
    opening = f"The horizon of {format_duration(length)} is too short for this objective"
    return [f"{opening}: {each}" for each in found]


def _prices_differ(case: Case) -> bool:
    tracks = case.profiles.truth
    own = [track for name, track in tracks.series.items() if name in ("price", "export_price")]
    return bool(own and np.ptp(tracks.values[1:, own]) > 0)


def _whole_day(step: timedelta) -> str:
    if step >= _HOUR or _HOUR % step:
        return '"24h"'
    return f'["{_HOUR // step}x{format_duration(step)}", "23x1h"]'
