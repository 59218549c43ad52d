"""Which steps count for each demand charge. The controller and the bill both go by this."""

import numpy as np

from cosim.arrays import Bools, Ints
from cosim.scenario.schema import Scenario


def demand_windows(scenario: Scenario, steps: Ints) -> tuple[Ints, Bools]:
    """Each step's calendar month, as 12 * year + month - 1, and (charges, steps) what applies."""
    times = scenario.time.local_times(steps)
    months = (12 * times.year + times.month - 1).to_numpy().astype(np.int64)
    applies = [charge.applies(times) for charge in scenario.demand_charge]
    return months, np.array(applies, bool).reshape(-1, len(steps))
