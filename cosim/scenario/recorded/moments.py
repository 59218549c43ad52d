"""A column of single moments, such as arrivals, read as the times of a profile are."""

from zoneinfo import ZoneInfo

import numpy as np

from cosim.arrays import Floats
from cosim.scenario.clock import wall_seconds
from cosim.scenario.profile_schema import Profile
from cosim.scenario.recorded import zones
from cosim.scenario.recorded.clock_reader import ClockReader
from cosim.scenario.recorded.time_columns import TimeColumns
from cosim.scenario.tables import Table
from cosim.scenario.time_schema import TimeSection


def read_moments(
    table: Table, name: str, time: TimeSection, timezone: str | None, date_order: str | None
) -> Floats:
    """Each row's date and time, in seconds from the start of the run."""
    how = Profile.model_construct(date_order=date_order)
    reader = ClockReader(table, TimeColumns({"stamp": name}), how, time.start.year)
    clock, start = reader.clock, wall_seconds(time.start)
    wall, offsets = clock.wall, clock.offsets
    if np.isnan(wall).any():
        raise reader.error(int(np.isnan(wall).argmax()))
    if clock.kind != "dated" or not clock.has_year:
        raise table.error(0, name, "the date is not whole. Write it as 2026-06-21T18:00")
    problem = "this time has no offset from UTC, and others have. Give all of them one, or none"
    if offsets is None and (zone := timezone or time.timezone):
        offsets = zones.both_offsets(wall, ZoneInfo(zone))[0]
        problem = f"the clocks of {zone} skip this time. Correct it, or the timezone"
    if offsets is None:
        return wall - start
    if np.isnan(offsets).any():
        raise table.error(int(np.isnan(offsets).argmax()), name, problem)
    return wall - offsets - start + zones.offset_at_start(time, wall, offsets)
