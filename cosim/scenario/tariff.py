"""Which steps count for each demand charge, and which prices the objective `cost` can take."""

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.errors import InputError
from cosim.scenario.schema import Scenario
from cosim.scenario.tracks import Tracks


def demand_windows(scenario: Scenario, steps: Ints) -> tuple[Ints, Bools]:
    """Each step's calendar month, as 12 * year + month - 1, and (charges, steps) what applies."""
    times = scenario.time.local_times(steps)
    months = (12 * times.year + times.month - 1).to_numpy().astype(np.int64)
    applies = [charge.applies(times) for charge in scenario.demand_charge]
    return months, np.array(applies, bool).reshape(-1, len(steps))


def check_export_price(scenario: Scenario, truth: Tracks, forecast: Tracks | None) -> None:
    """Where exports earn more than imports cost, the cost is concave, and no plan is proved."""
    controller = scenario.controller
    if "cost" not in controller.weights or controller.cap_export_price:
        return

    def seen(name: str) -> Floats | None:
        tracks = forecast if forecast and name in forecast.series else truth
        return tracks.values[1:, tracks.series[name]] if name in tracks.series else None

    price, export_price = seen("price"), seen("export_price")
    if export_price is None or {"price", "export_price"} & set(scenario.federation.series):
        return
    price = 0 * export_price if price is None else price
    if len(above := np.flatnonzero(export_price > price)):
        step = above[0]
        raise InputError(
            f"{scenario.source}: profiles.export_price: at"
            f" {scenario.time.local_times(above[:1])[0]:%Y-%m-%d %H:%M} it is"
            f" {export_price[step]:g}, above the price of {price[step]:g}, and the objective"
            ' "cost" has no optimum that can be proved there. Set controller.cap_export_price ='
            " true to plan as if exports earned only the price at such times. That is exact while"
            " the feeder imports, and the bill still uses your prices."
        )
