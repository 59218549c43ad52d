"""An outside inverter in the plant. It is 10 kVA, and stands for 100 kVA."""

import sys

import numpy as np
import pytest

from cosim.case import load_case
from cosim.errors import InputError, RunError
from cosim.hil import gateway
from cosim.hil.inverter import Ratings
from cosim.plants.plant import Plant
from cosim.scenario.load import load_scenario
from cosim.signals import Setpoints
from tests.hil.lab import LabInverter, eventually, gateway_on, scenario_file


@pytest.fixture
def inverter():
    with LabInverter() as inverter:
        yield inverter


def test_the_plant_gets_what_was_measured_not_what_was_asked(tmp_path, inverter):
    with gateway_on(tmp_path, inverter.section()) as step:
        outcome = step(p_kw=(50, 45), q_kvar=(-20, 0))
        assert inverter.asked == (5000, -2000)
    simulated = Plant(step.case).apply(Setpoints(0, np.r_[45.0, 15, 15, 15], np.r_[-18.0, 0, 0, 0]))
    assert (outcome.p_kw[0], outcome.q_kvar[0]) == pytest.approx((45, -18))
    assert outcome.node_pu == pytest.approx(simulated.node_pu, abs=1e-8)
    assert outcome.soc == pytest.approx(simulated.soc)


@pytest.mark.parametrize(
    ("p_kw", "q_kvar", "scale", "expected"),
    [
        (100, 0, 10, (8000, 0)),  # its kW
        (-100, 0, 10, (-5000, 0)),  # its charging setting, which is below its rating
        (0, -90, 10, (0, -4000)),
        (80, 60, 1, (8000, 6000)),  # its kVA
        (500, 0, 100, (1000, 0)),  # the simulated device's kVA
        (np.nan, np.inf, 10, (0, 0)),
    ],
)
def test_set_points_are_clamped(tmp_path, inverter, p_kw, q_kvar, scale, expected):
    with gateway_on(tmp_path, inverter.section(scale=scale)) as step:
        step.gateway.apply(Setpoints(0, np.r_[p_kw, 0.0, 0, 0], np.r_[q_kvar, 0.0, 0, 0]))
        assert inverter.asked == expected


def test_no_clamped_set_point_exceeds_a_rating():
    random = np.random.default_rng(2)
    for _ in range(500):
        apparent = random.uniform(1, 100)
        ratings = Ratings(apparent, *random.uniform(0, apparent, 5))
        watts, vars_ = ratings.clamp(*random.normal(0, apparent, 2))
        assert -ratings.absorb <= watts <= ratings.inject
        assert -ratings.absorb_vars <= vars_ <= ratings.inject_vars
        assert np.hypot(watts, vars_) <= apparent * (1 + 1e-12)


def test_it_stays_within_its_circle_between_two_set_points(tmp_path, inverter):
    with gateway_on(tmp_path, inverter.section(scale=1)) as step:
        for p_kw, q_kvar in ((7, 7), (8, 0), (0, 7), (8, 6), (7, 7)):
            step(p_kw=(p_kw, 0), q_kvar=(q_kvar, 0))
    assert max(np.hypot(*asked) for asked in inverter.writes) <= 10_000


def test_an_empty_simulated_battery_is_not_discharged(tmp_path, inverter):
    with gateway_on(tmp_path, inverter.section(), ["battery.b1.soc=0.1"]) as step:
        step(p_kw=(50, 0))
        assert inverter.asked == (0, 0)


@pytest.mark.parametrize(
    ("device", "lab"),
    [
        ("b1", {"base": 0}),
        ("b1", {"base": 50000, "without": ["WSet", "VarSet"]}),  # takes percentages alone
        ("pv1", {"without": ["WSet", "WSetPct", "WSetEna"]}),  # takes a power limit alone
    ],
)
def test_inverters_differ(tmp_path, device, lab):
    with LabInverter(**lab) as inverter, gateway_on(tmp_path, inverter.section(device)) as step:
        outcome = step(p_kw=(40, 40), q_kvar=(8, 8))
        assert inverter.asked == (4000, 800)
    assert step.case.fleet.per_device(outcome.p_kw)[step.case.fleet.of_kind("pv")] == pytest.approx(
        36 if device == "pv1" else 40
    )


def test_an_inverter_without_var_control_is_noted(tmp_path):
    lab = LabInverter(without=["VarSetEna"])
    with lab as inverter, gateway_on(tmp_path, inverter.section()) as step:
        assert step(p_kw=(40, 0), q_kvar=(8, 0)).q_kvar[0] == 0
        assert "takes no reactive set-point" in step.gateway.note


@pytest.mark.parametrize("error", [KeyboardInterrupt, RunError, ZeroDivisionError])
def test_any_error_leaves_it_at_zero(tmp_path, inverter, error):
    with pytest.raises(error), gateway_on(tmp_path, inverter.section()) as step:
        step(p_kw=(50, 0), q_kvar=(20, 0))
        raise error
    assert inverter.writes[-1] == (0, 0)


def test_it_returns_to_zero_by_itself_when_the_plant_hangs(tmp_path, inverter):
    with gateway_on(tmp_path, inverter.section(revert_after="2s")) as step:
        step(p_kw=(50, 0), q_kvar=(20, 0))
        assert inverter.writes[-1] == (5000, 2000)
        eventually(lambda: inverter.asked == (0, 0), 10)


def test_a_connection_dropped_between_steps_is_no_miss(tmp_path, inverter):
    with gateway_on(tmp_path, inverter.section(max_misses=1)) as step:
        inverter.hang_up()
        assert step(p_kw=(50, 0)).p_kw[0] == pytest.approx(45)


def test_a_slow_inverter_counts_as_unchanged_until_it_recovers(tmp_path, inverter):
    with gateway_on(tmp_path, inverter.section(timeout="2s")) as step:
        step(p_kw=(50, 0))
        inverter.delay = 0.4  # each request is in time, but not all of a step's
        assert step(p_kw=(10, 0)).p_kw[0] == pytest.approx(45)
        assert step.gateway.figures()["inverter_misses"] == 1
        assert "did not answer within 2 s" in step.gateway.note
        inverter.delay = 0
        assert step(p_kw=(20, 0)).p_kw[0] == pytest.approx(18)
        assert (step.gateway.figures()["inverter_misses"], step.gateway.note) == (0, "")


def test_a_dead_inverter_ends_the_run_and_the_others_are_made_safe(tmp_path, inverter):
    taken = []
    with LabInverter() as other, pytest.raises(RunError) as failure:
        sections = inverter.section(max_misses=2) + other.section("pv1")
        with gateway_on(tmp_path, sections) as step:
            step(p_kw=(50, 40))
            inverter.__exit__()
            while True:
                taken.append(step(p_kw=(10, 40)).p_kw[0])
    assert taken == pytest.approx([45])
    assert f"'b1' at 127.0.0.1:{inverter.port} cannot be reached" in str(failure.value)
    assert "NOT MADE SAFE" in str(failure.value) and "within 60 s" in str(failure.value)
    assert (4000, 0) in other.writes and other.writes[-1] == (0, 0)


def test_an_inverter_that_stops_obeying_ends_the_run(tmp_path, inverter):
    ends = pytest.raises(RunError, match=r"did not take the value written to WSet.*NOT MADE SAFE")
    with ends, gateway_on(tmp_path, inverter.section(max_misses=1)) as step:
        step(p_kw=(50, 0))
        inverter.deaf = True
        step(p_kw=(10, 0))


@pytest.mark.parametrize(
    ("lab", "words"),
    [
        ({"models": (1, 203)}, "has no inverter measurements"),
        ({"base": 30000}, "has no SunSpec map"),
        ({"without": ["WMaxRtg"]}, "states no power rating"),
        ({"without": ["W_SF"]}, "states no power rating"),
        ({"without": ["WSet", "WSetPct"]}, "takes no real power set-point"),
        ({"without": ["WSetRvrtTms"]}, "no reversion timer.*watchdog = false"),
    ],
)
def test_nothing_is_written_to_an_unfit_device(tmp_path, lab, words):
    with LabInverter(**lab) as inverter:
        with pytest.raises(RunError, match=words), gateway_on(tmp_path, inverter.section()):
            pass
        assert inverter.writes == []


def test_a_timer_that_never_runs_needs_consent(tmp_path, inverter):
    inverter.timers_run = False
    refused = pytest.raises(RunError, match="does not start its reversion timer")
    with refused, gateway_on(tmp_path, inverter.section()):
        pass
    with gateway_on(tmp_path, inverter.section(watchdog=False)) as step:
        assert step(p_kw=(50, 0)).p_kw[0] == pytest.approx(45)


NAMED = '[[sunspec.inverter]]\nhost = "127.0.0.1"\n'


@pytest.mark.parametrize(
    ("more", "overrides", "words"),
    [
        ('[[sunspec.inverter]]\ndevice = "b1"', [], "host"),
        ('[[sunspec.inverter]]\ndevice = "b1"\nhost = "127.0.0.1:502"', [], "port is its own key"),
        (NAMED + 'device = "b11"', [], "Did you mean 'b1'"),
        (NAMED + 'device = "pv1"', ["pv.pv1.balanced=false"], "balanced = true"),
        (NAMED + 'device = "b1"', ["realtime.speed=60"], "settle: must be shorter than the 0.5 s"),
        (NAMED + 'device = "b1"\nrevert_after = "5s"', ["realtime.speed=1"], "revert_after"),
        (f'{NAMED}device = "b1"\n{NAMED}device = "pv1"', [], "is named 2 times"),
        ("", ["sunspec.serve=true"], "Set realtime.speed"),
        ("", ["sunspec.serve=b2", "realtime.speed=1"], "sunspec.serve: there is no device 'b2'"),
    ],
)
def test_a_bad_section_is_named(tmp_path, more, overrides, words):
    with pytest.raises(InputError, match=words) as refusal:
        gateway.check(load_case(load_scenario(scenario_file(tmp_path, more), overrides)))
    assert "lab.toml" in str(refusal.value)


def test_without_the_extra_the_error_gives_the_install_line(tmp_path, monkeypatch):
    case = load_case(load_scenario(scenario_file(tmp_path, NAMED + 'device = "b1"')))
    monkeypatch.setitem(sys.modules, "pymodbus", None)
    with pytest.raises(InputError, match=r'pip install "feeder-cosim\[hil\]"'):
        gateway.check(case)
