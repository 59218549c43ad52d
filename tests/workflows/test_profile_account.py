"""What `cosim check` and the report say of the profiles."""

import pytest
from typer.testing import CliRunner

import cosim
from cosim.cli import app

SCENARIO = """
pv = [{ name = "roof", bus = "675", kva = 100 }]
feeder.model = "ieee13"
time = { start = 2026-06-21T12:00:00, duration = "2h", step = "1h", timezone = "Europe/Berlin" }
controller = { method = "none", horizon = "2h" }
profiles = { solar = [0.25, 0.75], loads = "meters.csv" }
"""


@pytest.fixture
def scenario(tmp_path):
    rows = "Interval End (UTC),671 (kWh)\n2026-06-21 11:00,577.5\n2026-06-21 12:00,1155\n"
    (tmp_path / "meters.csv").write_text(rows)
    (tmp_path / "study.toml").write_text(SCENARIO)
    return tmp_path / "study.toml"


def test_check_says_how_each_profile_was_read(scenario):
    shown = " ".join(CliRunner().invoke(app, ["check", str(scenario)]).output.split())
    assert (
        "column '671 (kWh)' times from 'Interval End (UTC)', in UTC, every 1h, stamped at the end "
        "unit: kWh per interval 0.5 to 1 times nominal power, with its peak at 2026-06-21 13:00"
    ) in shown
    assert "solar a list: 0.25 to 0.75" in shown


def test_the_report_plots_load_and_sun(scenario, tmp_path):
    run = cosim.dispatch_once(scenario, out=tmp_path / "run")
    load, sun = cosim.figures(run)["load_and_sun"].data
    # Load 671 is 1,155 kW of the feeder's published 3,466.
    assert load.y == pytest.approx([1 - 577.5 / 3466, 1])
    assert sun.y == pytest.approx([0.25, 0.75])
