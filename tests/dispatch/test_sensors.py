"""Control from a few sensors: what it may know, what it estimates, and which sensors it doubts."""

import json

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.dispatch.controller import Controller
from cosim.errors import InputError
from cosim.federation.impairments import SensorFaults
from cosim.federation.messages import Messages
from tests.dispatch.closed_loop import Loop

HIGH_SOURCE = 'plant.commands=["edit vsource.source pu=1.006"]'
WRONG = (HIGH_SOURCE, "plant.impedance_error=0.1", "plant.load_error=0.2")
SENSED = ("sensors.voltages=devices", "forecast.method=persistence")


def commands(decision):
    return np.r_[decision.setpoints.p_kw, decision.setpoints.q_kvar]


def test_only_the_listed_readings_leave_the_plant():
    loop = Loop.of('sensors.voltages=["675", "611.3"]', "controller.method=none")
    outcome = loop.step()[1]
    state = json.loads(Messages(loop.case).encode_state(loop.plant.measure()))
    volts = dict(zip(loop.case.feeder.monitors.names, state["voltage_pu"], strict=True))
    assert {name for name in volts if volts[name]} == {"675.1", "675.2", "675.3", "611.3"}
    assert state["load"] is state["source_pu"] is state["meter_kw"] is None
    assert (state["head_p_kw"], state["head_q_kvar"]) == (outcome.head_p_kw, outcome.head_q_kvar)


@pytest.mark.parametrize("method", ["reduced", "local"])
@pytest.mark.parametrize("forecast", ["persistence", "previous_day"])
def test_nothing_that_is_not_measured_changes_a_decision(method, forecast):
    def loop_with(today, *more):
        values = [0.6] * 24 * 60 + today * 20
        profile = {"values": values, "start": "2026-06-20T12:00"}
        given = ", ".join(f"{key} = {json.dumps(value)}" for key, value in profile.items())
        return Loop.of(
            *("sensors.voltages=devices", f"forecast.method={forecast}", "controller.margin=auto"),
            *(f"controller.method={method}", "time.start=2026-06-21T12:00:00", *more),
            *(f"profiles.load={{{given}}}", f"profiles.solar={{{given}}}"),
        )

    # The second controller lives on another plant under other load and sun, and hears the first's
    # readings. The rest of its messages is what its own plant could have told.
    one, other = loop_with([0.7, 0.8]), loop_with([0.3, 0.1], *WRONG)
    for _ in range(3):
        state = one.plant.measure()
        unlisted = np.where(one.case.measured, state.voltage_pu, 0.9)
        loads, source = np.full(len(one.case.feeder.loads), 0.2), 1.04 * one.case.feeder.source_pu
        leaky = type(state)(
            **vars(state) | {"voltage_pu": unlisted, "load": loads, "source_pu": source}
        )
        decision = one.controller.decide(state)
        assert not decision.status.startswith("fallback"), decision.note
        assert (commands(other.controller.decide(leaky)) == commands(decision)).all()
        one.plant.apply(decision.setpoints)


def test_without_correction_the_readings_are_ignored():
    def second_decision(*more):
        return commands(Loop.of(*SENSED, "profiles.solar=0.5", *more).run(2)[0][-1])

    off = "controller.correction=false"
    assert second_decision(off) == pytest.approx(second_decision(off, *WRONG), abs=1e-9)
    assert second_decision() != pytest.approx(second_decision(*WRONG), abs=1)


@pytest.mark.parametrize("controls", ["fixed", "active"])
def test_the_stated_uncertainty_covers_the_estimates_error(controls):
    ratios = []
    for seed in range(4):
        loop = Loop.of(
            *(*SENSED, *WRONG, f"plant.seed={seed}", "controller.method=none"),
            *("profiles.load=[0.5, 0.9, 0.9]", "time.duration=3min", f"feeder.controls={controls}"),
        )
        decisions, outcomes = loop.run()
        error = decisions[2].estimated_pu - outcomes[1].monitor_pu
        assert decisions[2].figures["source_error_pu"] == pytest.approx(0.006, abs=0.004)
        assert np.abs(error[loop.case.measured]).max() < 2e-4
        ratios.append(error / decisions[2].deviation_pu)
    assert 0.1 < np.sqrt(np.mean(np.square(ratios))) < 1.2 and np.abs(ratios).max() < 3.5


def test_the_estimator_keeps_a_wrong_plant_within_its_limits():
    def highest(*more):
        loop = Loop.of(*WRONG, "sensors.voltages=devices", "profiles.load=0.5", *more)
        return loop.limited_pu(loop.run(3)[1]).max()

    limit = "limits.v_max=1.06"
    assert (
        highest(limit, "controller.correction=false")
        > 1.06
        > highest(limit, "controller.margin=auto")
    )


def with_faults(loop):
    faults, decisions, outcomes = SensorFaults(loop.case), [], []
    for _ in range(loop.case.scenario.steps):
        decisions.append(loop.controller.decide(faults.observed(loop.plant.measure())))
        outcomes.append(loop.plant.apply(decisions[-1].setpoints))
    return decisions, outcomes


@pytest.mark.parametrize(
    ("fault", "named"),
    [("offset_pu = 0.04", "wild"), ("offset_pu = -1.0", "wild"), ("stuck = true", "stuck")],
)
def test_a_bad_sensor_is_named_ignored_and_taken_back(fault, named):
    loop = Loop.of(
        *(*SENSED, *WRONG, "sensors.voltages=all", "controller.method=none", "time.duration=12min"),
        f"profiles.load={np.linspace(0.5, 0.9, 12).tolist()}",
        f'sensors.fault=[{{bus = "675.1", at = "2min", until = "9min", {fault}}}]',
    )
    decisions, outcomes = with_faults(loop)
    assert f"{named} sensor ignored: 675.1" in decisions[8].note
    assert np.abs(decisions[8].estimated_pu - outcomes[7].monitor_pu).max() < 1e-3
    assert [each.figures["bad_sensors"] for each in (decisions[1], *decisions[-2:])] == [0, 0, 0]


def test_a_steady_feeder_has_no_stuck_sensors():
    steady = ("profiles.load=0.7", "profiles.solar=0.5", "controller.method=none")
    assert not any(d.figures["bad_sensors"] for d in Loop.of(*SENSED, *steady).run()[0])


def test_meters_report_late_and_teach_each_loads_level():
    loop = Loop.of(
        *("sensors.voltages=[]", "sensors.meters=all", "forecast.method=persistence"),
        *("sensors.meter_interval=3min", "sensors.meter_delay=2min", "plant.load_error=0.5"),
        *("profiles.load=0.6", "profiles.solar=0", "controller.method=none"),
    )
    reports, errors, outcome = {}, [], None
    for step in range(10):
        state = loop.plant.measure()
        decision = loop.controller.decide(state)
        if state.meter_kw is not None:
            reports[step] = np.nansum(state.meter_kw)
        outcome = loop.plant.apply(decision.setpoints)
        errors.append(np.abs(decision.estimated_pu - outcome.monitor_pu).max())
    drawn = outcome.head_p_kw - outcome.losses_kw
    assert reports == {5: pytest.approx(drawn, rel=1e-4), 8: pytest.approx(drawn, rel=1e-4)}
    assert errors[9] < 0.1 * errors[4]


def test_a_restored_controller_estimates_as_the_unbroken_one():
    meters = ("sensors.meters=all", "sensors.meter_interval=2min", "sensors.meter_delay=1min")
    loop = Loop.of(*SENSED, *WRONG, *meters, "controller.margin=auto")
    loop.run(5)
    resumed = Controller(loop.case)
    resumed.restore(json.loads(json.dumps(loop.controller.snapshot())))
    one, other = (each.decide(loop.plant.measure()) for each in (loop.controller, resumed))
    assert other.estimated_pu == pytest.approx(one.estimated_pu, abs=1e-9)
    assert other.figures["margin_pu"] == pytest.approx(one.figures["margin_pu"], rel=1e-6)
    assert other.objective == pytest.approx(one.objective, rel=1e-4)


def test_a_run_over_helics_reports_what_a_resumed_one_in_process_does(tmp_path):
    overrides = [
        *("time.duration=8min", "controller.horizon=3min", "controller.bound=false"),
        *('sensors.fault=[{bus = "66.3", at = "1min", stuck = true}]', "sensors.meters=all"),
        *("sensors.meter_interval=2min", "sensors.meter_delay=2min"),
    ]
    run = cosim.run("few_sensors", out=tmp_path / "a", overrides=overrides)
    with cosim.Simulation("few_sensors", out=tmp_path / "b", overrides=overrides) as first:
        for _ in range(3):
            first.step()
    with cosim.Simulation(
        "few_sensors", out=tmp_path / "b", overrides=overrides, resume=True
    ) as on:
        list(on)
    resumed = cosim.open_run(tmp_path / "b")
    for name in ("estimate_error_pu", "margin_pu"):
        assert resumed.steps[name][1:].tolist() == pytest.approx(run.steps[name][1:], abs=2e-5)
    assert run.summary["risk"] == 0.01 and resumed.summary["realised_risk"] == 0
    estimates = pd.read_parquet(run.path / "estimates")
    worst = (estimates["estimated_pu"] - estimates["true_pu"]).abs().max()
    assert worst == pytest.approx(run.summary["max_estimate_error_pu"]) and worst < 0.01
    page = (run.path / "report.html").read_text("utf-8")
    for words in ("Estimated against true voltages", "Voltage sensor at bus 66", "1% asked for"):
        assert words in page


def test_the_realised_risk_is_the_worst_voltages_share_of_steps(tmp_path):
    overrides = [
        *("controller.method=none", "controller.margin=auto", "federation.in_process=true"),
        *("time.duration=4min", "profiles.load=[1, 1.6, 1, 1]", "profiles.solar=0"),
        "limits.v_max=1.1",
    ]
    run = cosim.run("ieee13", out=tmp_path / "run", overrides=overrides, report=False)
    assert (run.summary["violating_steps"], run.summary["realised_risk"]) == (1, 0.25)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ('sensors.voltages=["6755"]', r"sensors.voltages: .* no bus '6755'.*675"),
        ("sensors.meters=nobody", r"sensors.meters: the feeder has no load 'nobody'"),
        ('sensors.fault=[{bus="650", stuck=true}]', r"sensors.fault 1, bus: '650' has no sensor"),
        ('sensors.fault=[{bus="675"}]', r"give stuck = true"),
        ('sensors={meters="all", meter_interval="90s"}', r"meter_interval: must be a whole number"),
    ],
)
def test_mistakes_are_named(override, message):
    with pytest.raises(InputError, match=message):
        Loop.of(override)
