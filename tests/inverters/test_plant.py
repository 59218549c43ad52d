"""A scenario's own curves and trips: in each plant, in the run folder, and after resuming."""

import json
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.plants.plant import Plant
from cosim.results.writer import encode_checkpoint
from cosim.scenario.load import scenario_for_model
from tests.circuits import HEAD, REGULATOR, TAIL, case_of, write
from tests.dispatch.closed_loop import Loop, prediction_error
from tests.dispatch.test_local import INVERTER_CONTROL, WEAK
from tests.glm_models import HOUSE, SCHEDULE, SPUR

STEEP = {"volt_var": [[0.97, 0.44], [1.05, -0.44]], "volt_watt": [[1.0, 1], [1.06, 0]]}


def weak(folder, source=1.08, **pv):
    path = write(folder, WEAK.format(source=source))
    return path, {"pv": [{"name": "pv", "bus": "end", "kva": 1500, **pv}], "profiles.solar": 0.2}


def idle_steps(case, count, engine=None):
    with closing(Plant(case, engine)) as plant:
        outcomes = [plant.apply(plant.idle()) for _ in range(count)]
        assert not any("curves" in warning for warning in plant.warnings)
        return outcomes


def assert_on_steep_curves(case, outcome):
    """Worked out here, from the voltages that the plant reports."""
    for index, device in enumerate(case.fleet.devices):
        mine = case.fleet.owner == index
        monitors = [case.feeder.monitors.names.index(each.name) for each in device.terminals]
        voltage = outcome.monitor_pu[monitors].mean()
        q, cap = (np.interp(voltage, *np.transpose(STEEP[key])) for key in STEEP)
        expected = device.kva * complex(min(cap, np.sqrt(1 - q * q)), q)
        found = complex(outcome.p_kw[mine].sum(), outcome.q_kvar[mine].sum())
        assert abs(found - expected) < 1e-3 * device.kva


@pytest.mark.parametrize("engine", ["opendss", "gridlabd", "sweep"])
def test_each_plant_settles_where_opendss_inverter_control_does(tmp_path, engine):
    import opendssdirect

    reference = opendssdirect.NewContext()
    reference(WEAK.format(source=1.08) + INVERTER_CONTROL)
    reference.PVsystems.First()
    (outcome,) = idle_steps(case_of(*weak(tmp_path, volt_var=True)), 1, engine)
    assert outcome.q_kvar.sum() == pytest.approx(reference.PVsystems.kvar(), abs=0.05)


def test_they_settle_together_with_the_regulators_that_they_move(tmp_path):
    devices = [{"name": bus, "bus": bus, "kva": 1500, **STEEP} for bus in ("c", "b.1")]
    settings = {"pv": devices, "feeder.controls": "active", "profiles.load": [1, 0.2, 1.2]}
    case = case_of(write(tmp_path, HEAD + REGULATOR + TAIL), settings | {"time.duration": "3min"})
    outcomes = idle_steps(case, 3)
    assert sum(outcome.tap_operations for outcome in outcomes)
    for outcome in outcomes:
        assert_on_steep_curves(case, outcome)


def test_a_glm_with_a_house_and_a_schedule_runs_them_and_validates(tmp_path):
    model = write(tmp_path, SPUR + SCHEDULE + HOUSE, "farm.glm")
    devices = [("farm", 1500), ("home.1.2", 20)]
    settings = {"pv": [{"name": bus, "bus": bus, "kva": kva, **STEEP} for bus, kva in devices]}
    settings |= {"federation.in_process": True, "controller.horizon": "2min"}
    scenario = scenario_for_model(model, settings | {"time.duration": "5min"})
    run = cosim.run(scenario, out=tmp_path / "run", report=False)
    assert run.setpoints["q_kvar"].abs().max() > 1 and run.steps["curtailed_kw"].min() > 1
    assert cosim.validate(run)["verdict"].tolist() == ["skipped", "pass", "pass"]


def test_a_battery_is_dispatched_for_real_power_while_its_curve_sets_the_vars():
    loop = Loop.of("battery.*.volt_var=[[0.9, 0.44], [1.0, -0.44]]", "controller.objective=peak")
    decisions, outcomes = loop.run(2)
    batteries = loop.case.fleet.on_curves
    assert outcomes[0].q_kvar[batteries].max() < -1 and not decisions[0].setpoints.q_kvar[0]
    assert abs(outcomes[0].p_kw[batteries]).max() > 1
    np.testing.assert_allclose(outcomes[0].p_kw, decisions[0].setpoints.p_kw, atol=1e-3)
    assert max(map(prediction_error, decisions, outcomes)) < 1e-5


def test_half_of_ieee123_on_curves_is_foreseen_and_the_limits_are_kept():
    curves = ("volt_var=true", "volt_watt=[[1.03, 1], [1.07, 0]]")
    on_curves = [f"pv.pv{number}.{each}" for number in range(1, 17, 2) for each in curves]
    sunny = ("pv.*.kva=250", "profiles.load=0.4", "profiles.solar=[0.7, 1, 0.9]")
    loop = Loop.of(
        *on_curves, *sunny, "time.duration=3min", "controller.bound=true", scenario="ieee123"
    )
    decisions, outcomes = loop.run()
    assert max(map(prediction_error, decisions, outcomes)) < 1e-5
    assert loop.limited_pu(outcomes).max() < 1.05 + 1e-5
    assert loop.limited_pu(idle_steps(loop.case, 3)).max() > 1.055
    assert outcomes[1].q_kvar[loop.case.fleet.on_curves].min() < -10
    assert {(each.status, each.lower_bound) for each in decisions} == {("optimal", None)}
    assert "There is no lower bound" in " ".join(loop.case.warnings)


@pytest.mark.parametrize("method", ["relaxed", "balanced"])
def test_other_methods_say_that_they_plan_without_the_curves_and_still_predict_them(method):
    loop = Loop.of(
        "pv.0.power_factor=-0.9", f"controller.method={method}", "controller.horizon=2min"
    )
    decision, outcome = loop.step()
    assert "plans without the inverters' curves" in " ".join(loop.case.warnings)
    assert prediction_error(decision, outcome) < 1e-5 and "fallback" not in decision.status
    assert not decision.figures.get("relaxation_is_bound")


def test_a_tripped_pv_is_off_until_its_voltage_has_been_back_for_the_delay(tmp_path):
    path, settings = weak(tmp_path, 1.03, power_factor=0.95, trip={"reconnect_after": "3min"})
    case = case_of(path, settings | {"profiles.solar": 0.6, "time.duration": "6min"})
    outcomes = idle_steps(case, 6)
    assert outcomes[0].node_pu.max() > 1.1
    assert [outcome.tripped for outcome in outcomes] == [0, 1, 1, 1, 0, 1]
    assert outcomes[1].curtailed_kw == pytest.approx(900) and not outcomes[1].q_kvar.any()

    with closing(Plant(case)) as first, closing(Plant(case)) as resumed:
        for _ in range(3):
            first.apply(first.idle())
        resumed.restore(json.loads(encode_checkpoint(first.snapshot())))
        assert not resumed.measure().in_service[0]
        for unbroken in outcomes[3:]:
            np.testing.assert_allclose(resumed.apply(resumed.idle()).node_pu, unbroken.node_pu)


def test_a_run_records_them_and_validate_holds_them_to_their_curves(tmp_path):
    path, settings = weak(tmp_path, 1.16, volt_watt=[[1.04, 1], [1.2, 0]], volt_var="A")
    settings["pv"].append(
        {"name": "old", "bus": "end", "kva": 1500, "power_factor": 0.9, "trip": True}
    )
    settings |= {"profiles.solar": [0.3, 0.6, 0.7], "time.duration": "3min"}
    settings |= {"federation.in_process": True, "controller.horizon": "2min"}
    run = cosim.run(case_of(path, settings).scenario, out=tmp_path / "run", report=False)
    assert run.steps["tripped"].tolist() == run.steps["baseline_tripped"].tolist() == [0, 1, 1]
    assert run.steps["voltage_error_pu"].max() < 1e-5 and not run.steps["clipped_kva"].any()
    assert run.steps["curtailed_kw"].iat[1] == pytest.approx(900)
    np.testing.assert_allclose(run.steps["curtailed_kw"], run.steps["baseline_curtailed_kw"], 1e-6)
    assert set(cosim.validate(run)["verdict"]) == {"pass"}

    saved = run.path / "scenario.toml"
    saved.write_text(saved.read_text().replace("-0.25", "-0.3"))
    assert "pv on end" in cosim.validate(run.path, engines="sweep")["reason"].iat[0]
    assert len(pd.read_csv(run.path / "setpoints.csv")) == 3 * 6
