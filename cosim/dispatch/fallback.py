"""What the controller commands when it has no new plan: the rest of the last one, and then idle."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cosim.arrays import Floats
from cosim.dispatch import planners, status
from cosim.dispatch.model.problem import Horizon
from cosim.dispatch.planners import Answer
from cosim.errors import RunError


class Substitute(NamedTuple):
    p_kw: Floats
    q_kvar: Floats
    status: str
    instead: str  # in words
    node_pu: Floats | None


def substitutes(
    horizon: Horizon, last: tuple[Horizon, Answer] | None, sun_is_known: bool
) -> Iterator[Substitute]:
    """One for each row of the horizon."""
    for row in range(len(horizon.hours)):
        step = horizon.rows(slice(row, row + 1))
        if kept := last and _planned_for(step, *last):
            commands, kind, instead = kept, status.FALLBACK_PLAN, "the last plan goes on"
        else:
            p_kw = planners.uncontrolled_kw(step, sun_is_known)[0]
            commands, kind, instead = (p_kw, 0 * p_kw), status.FALLBACK_IDLE, "the devices idle"
        node_pu = None
        with suppress(RunError):
            node_pu = np.abs(planners.first_flow(step, *step.envelope.clip_step(*commands)))
        yield Substitute(*commands, kind, instead, node_pu)


def _planned_for(step: Horizon, earlier: Horizon, answer: Answer) -> tuple[Floats, Floats] | None:
    since = step.start_hours - earlier.start_hours + earlier.hours[0] / 2
    row = int(np.searchsorted(np.cumsum(earlier.hours), since))
    if since < 0 or row >= len(answer.p_kw):
        return None
    return step.envelope.clip_step(answer.p_kw[row], answer.q_kvar[row])
