import json
from pathlib import Path

import pytest

from cosim.results.words import describe

SUMMARY = json.loads((Path(__file__).parent / "format_1" / "summary.json").read_text("utf-8"))


@pytest.mark.parametrize(
    ("cost", "baseline", "ending"),
    [
        (75, 100, "(25.0% less)"),
        (110, 100, "(10.0% more)"),
        (55.5, 0.5, "(55 more)"),
        (5, 0, "(5 more)"),
        (-30, 10, "(40 less)"),
        (30, -10, "(40 more)"),
        (-30, -10, "(20 less)"),
        (100.01, 100, "with no control"),
        (0, 0, "with no control"),
    ],
)
def test_a_change_is_a_percentage_only_where_that_means_something(cost, baseline, ending):
    lines = dict(describe(SUMMARY | {"cost": cost, "baseline_cost": baseline}))
    assert lines["Cost"].endswith(ending)


@pytest.mark.parametrize("forecast", ["perfect", "persistence"])
def test_sun_that_was_held_back_for_safety_is_not_blamed_on_a_weight(forecast):
    curtailed = {"curtailed_kwh": 2, "unforced_curtailed_kwh": 2, "forecast": forecast}
    lines = dict(describe(SUMMARY | curtailed | {"objective": {"curtailment": 1}}))
    assert ("larger weight" in lines["  unforced"]) == (forecast == "perfect")
    assert ("held back" in lines["  unforced"]) == (forecast != "perfect")
