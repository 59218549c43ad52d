"""The manual's page on runs, against a run folder."""

import re

import cosim
from tests.federation.runs import small
from tests.support import ROOT


def test_every_file_column_and_key_of_a_run_is_listed(tmp_path):
    session = {"arrive": "2026-06-21T12:00", "depart": "2026-06-21T12:02", "kwh": 0.1}
    keys = {
        "time.duration": "2min",
        "feeder.controls": "dispatched",
        "profiles": {"price": 50, "export_price": 20, "head_p_kw": 2000, "fleet_p_kw": 0},
        "ev": [{"name": "car", "bus": "675.1", "kva": 11, "sessions": [session]}],
        "pv.1": {"name": "pv2", "bus": "671", "kva": 50},
        "battery.b1.trip": True,
        "demand_charge": [{"per_kw": 10}],
        "limits": {"v_max": 1.08, "import_kw": 9000, "unbalance": 0.1},
        "controller": {"horizon": "2min", "margin": "auto", "fair_curtailment": True},
        "sensors": {},
    }
    run = cosim.run(small(tmp_path, keys), out=tmp_path / "run", in_process=True, report=False)
    assert not run.summary["fallback_steps"]  # or the method's own columns would be missing
    names = [*run.steps, *run.setpoints, *run.voltages, *run.summary]
    names += [path.name for path in run.path.iterdir()]
    listed = re.findall(r"`([\w.]+)/?`", (ROOT / "docs" / "runs.md").read_text("utf-8"))
    assert {name.removeprefix("baseline_") for name in names} - set(listed) == set()
