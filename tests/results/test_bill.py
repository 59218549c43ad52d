"""The bill, against sums by hand over steps.csv."""

import csv
import json
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

import cosim
from tests.federation.runs import small
from tests.results.report.runs import ended_early, words

# From a Friday to a Wednesday, over a clock change and a month's end.
TARIFF = {
    "time": {"start": "2026-03-27T00:00", "duration": "6d", "step": "1h", "timezone": "CET"},
    "profiles.load": {"synthetic": "cloudy", "scale": 0.4},
    "profiles.solar": "cloudy",
    "profiles.price": {"daily": {"00:00": 80, "12:00": -10, "16:00": 250}},
    "profiles.export_price": -20,
    "pv.pv1": {"name": "pv1", "bus": "671", "kva": 2500},
    "battery.b1.kva": 200,
    "controller": {"method": "local", "horizon": "1h", "peak_kw": 1100},
    "demand_charge": [
        {"per_kw": 5},
        {"per_kw": 12, "hours": "07:00-10:00", "weekends": False},
        {"per_kw": 3, "hours": "22:00-06:00", "months": [4]},
    ],
}


def by_hand(folder, side):
    energy, credit, peaks = 0, 0, {}
    with (folder / "steps.csv").open() as file:
        for step, row in enumerate(csv.DictReader(file)):
            kw = float(row[f"{side}head_p_kw"])
            energy += max(kw, 0) * float(row["price"]) / 1000
            credit += max(-kw, 0) * -20 / 1000
            utc = datetime(2026, 3, 26, 23, tzinfo=UTC) + timedelta(hours=step)
            now = utc.astimezone(ZoneInfo("CET"))
            for rate, applies in (
                (5, True),
                (12, 7 <= now.hour < 10 and now.weekday() < 5),
                (3, now.month == 4 and not 6 <= now.hour < 22),
            ):
                if applies:
                    key = f"{now:%Y-%m}", rate
                    peaks[key] = max(peaks.get(key, 0), kw)
    return energy, credit, peaks


def assert_billed(run):
    summary = run.summary
    for side in ("", "baseline_"):
        energy, credit, peaks = by_hand(run.path, side)
        demand = sum(rate * kw for (_, rate), kw in peaks.items())
        items = [item for item in summary["bill"] if item["item"] == "demand"]
        billed = {(item["month"], item["per_kw"]): item[f"{side}peak_kw"] for item in items}
        assert billed == pytest.approx(peaks) and credit < 0
        keys = ("energy_cost", "export_credit", "demand_cost", "cost")
        assert [summary[side + key] for key in keys] == pytest.approx(
            [energy, credit, demand, energy - credit + demand], rel=1e-12
        )


def test_each_item_is_the_sum_by_hand_even_in_a_run_that_was_killed(tmp_path):
    run = cosim.run(small(tmp_path, TARIFF), out=tmp_path / "run", in_process=True)
    assert_billed(run)
    assert len(run.summary["bill"]) == 2 + 5 and run.summary["cost"] != run.summary["baseline_cost"]
    assert "  demand" in str(run) and "kW in 2026-03 at 07:00-10:00" in str(run)
    page = words(run.path / "report.html")
    assert "Demand in 2026-04, 22:00-06:00" in page and f"{run.summary['cost']:,.2f}" in page
    assert_billed(cosim.open_run(ended_early(run, 100, "interrupted")))


def test_a_block_of_a_dispatch_is_billed_if_any_of_its_steps_is_in_the_window(tmp_path):
    charges = [{"per_kw": 2, "hours": "12:30-12:40"}, {"per_kw": 9, "hours": "20:00-21:00"}]
    keys = {"demand_charge": charges, "controller.horizon": ["1x1min", "1x1h"]}
    keys |= {"profiles.load": {"daily": {"00:00": 1, "12:01": 0.5}}}
    run = cosim.dispatch_once(small(tmp_path, keys), out=tmp_path / "run", report=False)
    assert run.summary["cost"] == pytest.approx(2 * run.steps["head_p_kw"][1])
    assert "energy_cost" not in json.loads((run.path / "summary.json").read_text())
