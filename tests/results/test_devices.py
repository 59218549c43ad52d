"""What a run says of EVs, curtailment, and the limits at the head and on unbalance."""

import json

import numpy as np
import pytest
from opendssdirect import dss

import cosim
from cosim.results import setpoints
from tests.federation.runs import small
from tests.results.report.runs import words


def session(arrive, depart, kwh):
    return {"arrive": f"2026-06-21T12:{arrive}", "depart": f"2026-06-21T12:{depart}", "kwh": kwh}


# Six minutes at 60 kW are 6 kWh, so the van leaves 4 kWh short.
EVS = [
    {"name": "car", "bus": "675.1", "kva": 60, "sessions": [session("01", "09", 3)]},
    {"name": "van", "bus": "634", "kva": 60, "sessions": [session("02", "08", 10)]},
]


def stepped(scenario, out, *commands, resume=False):
    with cosim.Simulation(scenario, out=out, resume=resume) as simulation:
        for each in commands:
            simulation.step(each)
    return simulation.close()


def test_a_shortfall_is_reported_through_helics_a_resume_and_every_engine(tmp_path):
    keys = {"ev": EVS, "time.duration": "10min", "controller.method": "reduced"}
    scenario = small(tmp_path, keys)
    stepped(scenario, tmp_path / "run", *[None] * 4)
    run = cosim.run(scenario, out=tmp_path / "run", resume=True)
    drawn = -run.setpoints.groupby("device")["p_kw"].sum() / 60
    assert drawn[["car", "van"]].tolist() == pytest.approx([3, 6], abs=1e-4)
    assert run.steps["ev_p_kw"].sum() / 60 == pytest.approx(-9, abs=1e-4)
    assert run.summary["shortfall_kwh_by_ev"] == pytest.approx({"car": 0, "van": 4}, abs=1e-4)
    assert run.steps["ev_shortfall_kwh"][7] == pytest.approx(4, abs=1e-4)
    assert run.summary["ev_shortfall_kwh"] == pytest.approx(4, abs=1e-4)
    assert run.summary["baseline_ev_shortfall_kwh"] == pytest.approx(4)
    assert "SHORT by 4 kWh, against 4 kWh with no control; worst: van by 4 kWh" in str(run)
    page = words(run.path / "report.html")
    assert "EVs left 4 kWh short" in page and "2 EVs" in page and "Shortfall (kWh)" in page
    assert "Were the EVs served?" in page
    assert set(cosim.validate(run)["verdict"]) == {"pass"}

    path = run.path / "setpoints.csv"  # a car that charges before it has come
    path.write_text(path.read_text().replace("car,675.1,0.0,0.0,0.0", "car,675.1,-9,0.0,-9", 1))
    assert "car on 675.1 realised -9 kW" in cosim.validate(run, engines="sweep")["reason"][0]


@pytest.mark.parametrize("section", [{"serve": ["car"]}, {"inverter": {"device": "car"}}])
def test_sunspec_refuses_an_ev(tmp_path, section):
    section = {k: v | {"host": "127.0.0.1"} if k == "inverter" else v for k, v in section.items()}
    with pytest.raises(cosim.InputError, match="'car' has sessions"):
        cosim.Simulation(small(tmp_path, {"ev": EVS, "sunspec": section}), out=tmp_path / "run")


def test_shares_lost_and_the_flow_between_phases(tmp_path):
    keys = {"pv.1": {"name": "pv2", "bus": "671", "kva": 50}, "time.duration": "4min"}
    keys["event"] = [{"at": "3min", "action": "trip", "target": "pv1"}]  # not a curtailment
    scenario = small(tmp_path, keys)
    stepped(scenario, tmp_path / "run", {"pv1": (15, 0)}, None)
    run = stepped(scenario, tmp_path / "run", {"pv2": (0, 0)}, None, resume=True)
    shares = {"pv1": 45 / (3 * 60), "pv2": 30 / (4 * 30)}
    assert run.summary["curtailed_share_by_pv"] == pytest.approx(shares)
    assert "pv1 lost 25.0%" in str(run) and run.summary["between_phases_kwh"] == 0

    checkpoint = stepped(scenario, tmp_path / "old", None).path / "checkpoint.json"
    earlier = {k: v for k, v in json.loads(checkpoint.read_text()).items() if k != "ledger"}
    checkpoint.write_text(json.dumps(earlier))  # as a release without the ledger left it
    old = stepped(scenario, checkpoint.parent, None, resume=True)
    assert old.summary["curtailed_share_by_pv"] == {"pv1": None, "pv2": None}

    (tmp_path / "mine.py").write_text(
        "class Opposed:\n def decide(self, state): return {'b1': ([50, -20, -10], 0)}"
    )
    scenario = small(tmp_path, {"controller": {"class": "mine.py:Opposed"}})
    run = stepped(scenario, tmp_path / "opposed", *[None] * 6)
    assert run.summary["between_phases_kwh"] == pytest.approx(30 * 6 / 60)


@pytest.mark.parametrize(
    ("keys", "name"),
    [
        ({"limits.import_kw": 2000}, "the import at the head"),
        ({"limits.export_kw": 0, "pv.0.kva": 6000, "pv.0.bus": "632"}, "the export at the head"),
    ],
)
def test_a_broken_limit_at_the_head(tmp_path, keys, name):
    run = stepped(small(tmp_path, keys | {"limits.v_max": 1.1}), tmp_path / "run", *[None] * 6)
    limit = keys.get("limits.import_kw", 0)
    excess = abs(run.steps["head_p_kw"]).max() - limit
    assert run.summary["max_head_excess_kw"] == pytest.approx(excess) and excess > 100
    assert run.summary["max_violation_pu"] == pytest.approx(excess / max(limit, 100))
    assert f"BROKEN in 6 steps; worst: {name}" in str(run)
    assert f"past its limit by up to {excess:,.1f} kW" in str(run)
    assert cosim.figures(run)["head_power"].layout.shapes[0].y0 == limit


def test_unbalance_is_that_of_plain_opendss_and_dead_buses_have_none(tmp_path):
    keys = {"limits.unbalance": 0.005, "limits.v_max": 1.1, "profiles": {"load": 1, "solar": 0}}
    keys["event"] = [{"at": "5min", "action": "open", "target": "line.692675"}]
    run = stepped(small(tmp_path, keys), tmp_path / "run", *[None] * 6)
    plain = dss.NewContext()
    plain.Basic.AllowChangeDir(False)
    plain(f'redirect "{run.scenario.feeder.path}"\nset tolerance=1e-9\nsolve')
    ratios = {}
    for bus in plain.Circuit.AllBusNames():
        plain.Circuit.SetActiveBus(bus)
        if len(plain.Bus.Nodes()) == 3:
            ratios[bus] = np.divide(*plain.Bus.SeqVoltages()[:0:-1])
    worst = max(ratios, key=ratios.get)
    first = run.steps.iloc[0]
    assert first["unbalance"] == pytest.approx(ratios[worst], rel=1e-5)
    assert first["violation_pu"] == pytest.approx(ratios[worst] - 0.005, rel=1e-4)
    assert first["worst_node"] == f"the unbalance at {worst}"
    assert run.summary["max_unbalance"] < 0.03 and "unbalance" in cosim.figures(run)


def test_the_report_sums_a_large_fleet_by_kind(tmp_path):
    rule = {"share": 1, "pv": {"kva": 2}, "battery": {"kva": 1, "kwh": 2}}
    keys = {"fleet": [rule] * 20, "controller.method": "local", "controller.peak_kw": 100}
    run = cosim.dispatch_once(small(tmp_path, keys), out=tmp_path / "run")
    lines = cosim.figures(run)["devices"].data
    assert [line.name for line in lines if line.showlegend] == ["battery (301)", "PV (301)"]
    assert lines[0].y[:-1] == pytest.approx(run.steps["fleet_p_kw"].to_numpy())
    assert "500 of 602 devices" in words(run.path / "report.html")


def test_the_bundled_evs_are_served_within_the_transformers_rating(tmp_path):
    run = cosim.run("ev_charging", out=tmp_path, in_process=True, report=False)
    assert run.steps["baseline_loading_pu"].max() > 1.2
    assert run.steps["loading_pu"].max() == pytest.approx(1, abs=1e-5)
    assert run.summary["ev_shortfall_kwh"] < 0.01 and not run.summary["violating_steps"]


def test_set_points_read_in_blocks_give_the_same_report_and_audit(tmp_path, monkeypatch):
    scenario = small(tmp_path, {"time.duration": "7min"})
    run = stepped(scenario, tmp_path / "run", *({"b1": (9 * k - 20, k)} for k in range(7)))
    whole = cosim.report(run).read_bytes()
    monkeypatch.setattr(setpoints, "_ROWS_AT_ONCE", 10)  # three steps of four terminals
    assert cosim.report(run).read_bytes() == whole
    assert cosim.validate(run, engines="sweep")["verdict"][0] == "pass"
    with (run.path / "setpoints.csv").open("a") as file:
        file.write("2026-06-21 12:07:00,b1,675.1,0,0,0,0,0\n" * 30)
    assert "has 58 rows, not 28" in cosim.validate(run, engines="sweep")["reason"][0]
