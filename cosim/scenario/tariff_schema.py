"""The [[demand_charge]] table: a price on the highest head power of each calendar month."""

from typing import TYPE_CHECKING, Annotated

from pydantic import Field

from cosim.scenario.section import Section
from cosim.scenario.time_schema import ALL_DAY, Hours

if TYPE_CHECKING:
    import pandas as pd

    from cosim.arrays import Bools

MAX_DEMAND_CHARGES = 12


class DemandCharge(Section):
    per_kw: float = Field(ge=0, le=1e9, description="in the currency of profiles.price")
    hours: Hours = Field(ALL_DAY, description='such as "17:00-21:00"')
    months: tuple[Annotated[int, Field(ge=1, le=12)], ...] = Field(
        tuple(range(1, 13)), min_length=1, description="in which it applies; 1 is January"
    )
    weekends: bool = Field(True, description="false leaves out Saturdays and Sundays")

    def applies(self, times: "pd.DatetimeIndex") -> "Bools":
        """Which of the steps that start at these local times it covers."""
        weekdays = times.day_of_week.to_numpy() < 5
        return self.hours.holds(times) & times.month.isin(self.months) & (weekdays | self.weekends)
