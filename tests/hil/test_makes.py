"""Real inverters' maps, each standing for a device ten times its size."""

import json

import pytest

import cosim
from cosim.errors import InputError, RunError
from tests.hil.lab import LabInverter, gateway_on
from tests.hil.makes import Enphase, Fimer, FranklinWH, Gen24, SunnyBoy
from tests.support import cosim_command, free_port

SWINGS = [(40, 0), (-30, 0), (-45, 0), (10, 0), (0, 0), (25, 0)]


@pytest.mark.parametrize(
    ("make", "device", "keys", "powers"),
    [
        (FranklinWH, "b1", {"invert": ["WSet"]}, SWINGS),
        (FranklinWH, "b1", {"setpoint": "WSetPct", "watchdog": False}, SWINGS),
        (SunnyBoy, "pv1", {"watchdog": False, "read_back": False}, [(18.4, 9.2), (9.2, -18.4)]),
        (SunnyBoy, "pv1", {"watchdog": False}, [(18.4, 9.2)]),
        (Fimer, "pv1", {}, [(40, 12), (10, -30), (0, 0)]),
        (Gen24, "b1", {}, [*SWINGS, (-20, 18)]),
        (Gen24, "pv1", {}, [(3, 6), (1, -6)]),
        (Enphase, "pv1", {"watchdog": False}, [(45, 0), (12, 0)]),
    ],
)
def test_each_make_gives_what_is_asked_and_is_left_at_zero(tmp_path, make, device, keys, powers):
    with make() as inverter:
        with gateway_on(tmp_path, inverter.section(device, **keys)) as step:
            for p_kw, q_kvar in powers:
                step(p_kw=(p_kw, p_kw), q_kvar=(q_kvar, q_kvar))
                assert inverter.gives == pytest.approx((100 * p_kw, 100 * q_kvar))
                assert step.gateway.note == ""
                assert step.gateway.figures()["inverter_error_kva"] == pytest.approx(0, abs=1e-9)
        assert inverter.gives == (0, 0)


@pytest.mark.parametrize(
    ("make", "changed", "device", "words"),
    [
        (SunnyBoy, {}, "b1", "only a limit on its output, so it can stand for a PV"),
        (SunnyBoy, {}, "pv1", "no reversion timer for WMaxLimPct of model 123.*watchdog = false"),
        (Enphase, {}, "b1", "only a limit on its output"),
        (Enphase, {702: {"WMaxRtg": 0}}, "pv1", "states no power rating.*rated_kw"),
        (Gen24, {124: {"WChaMax": 0}}, "b1", "no battery is attached.*charge_kw"),
    ],
)
def test_a_refusal_gives_the_true_reason(tmp_path, make, changed, device, words):
    with make(changed=changed) as inverter:
        with pytest.raises(RunError, match=words), gateway_on(tmp_path, inverter.section(device)):
            pass
        assert inverter.writes == []


def test_a_rating_can_be_given_or_lowered(tmp_path):
    inverter, keys = Enphase(changed={702: {"WMaxRtg": 0}}), {"rated_kw": 6, "watchdog": False}
    with inverter, gateway_on(tmp_path, inverter.section("pv1", **keys)) as step:
        step(p_kw=(0, 30))
        assert inverter.gives == (3000, 0)
    with Gen24() as inverter, gateway_on(tmp_path, inverter.section(charge_kw=2)) as step:
        assert step(p_kw=(-40, 0)).p_kw[0] == pytest.approx(-20)
        assert "more than its ratings allow" in step.gateway.note
        assert step.gateway.figures()["inverter_error_kva"] == pytest.approx(20)
        assert step(p_kw=(90, 0)).p_kw[0] == pytest.approx(50)  # its WChaMax is 100%


def test_an_inverter_that_does_the_opposite_is_named_and_stopped(tmp_path):
    words = r"'b1' at .* does the opposite .* 3000 W sent, -3000 W measured.*invert = \[\"WSet\"\]"
    with FranklinWH() as inverter:
        with pytest.raises(RunError, match=words), gateway_on(tmp_path, inverter.section()) as step:
            for p_kw in (30, -30, 30):
                assert step(p_kw=(p_kw, 0)).p_kw[0] == pytest.approx(-p_kw)
                assert step.gateway.figures()["inverter_error_kva"] == pytest.approx(60)
        assert inverter.gives == (0, 0)


def test_a_measurement_with_the_wrong_sign_can_be_turned(tmp_path):
    class Consumer(Fimer):
        def show(self, watts, vars_):
            super().show(watts, -vars_)

    inverter = Consumer()
    with inverter, gateway_on(tmp_path, inverter.section("pv1", invert="Var")) as step:
        assert step(q_kvar=(0, 30)).q_kvar.sum() == pytest.approx(30)
        assert inverter.gives[1] == 3000


def test_one_that_shows_its_set_points_and_ignores_them_is_deaf_and_not_safe(tmp_path):
    class Deaf(FranklinWH):
        def output(self):
            return 700, 0

    ends = pytest.raises(RunError, match=r"NOT MADE SAFE.*still gives 700 W")
    with Deaf() as inverter, ends, gateway_on(tmp_path, inverter.section()) as step:
        for p_kw in (-30, -30, 30):
            assert step(p_kw=(p_kw, 0)).p_kw[0] == pytest.approx(7)
            assert "is deaf to its set-point" in step.gateway.note
    assert "is deaf to its set-point for WSet in 3 steps" in step.gateway.warnings[-1]


def test_a_pv_short_of_sun_is_no_miss(tmp_path):
    with Fimer() as inverter, gateway_on(tmp_path, inverter.section("pv1", max_misses=1)) as step:
        inverter.sun = 1000
        assert step().p_kw.sum() == pytest.approx(10)
        assert "it lacks sun" in step.gateway.note


def test_ignored_vars_leave_real_power_and_a_warning(tmp_path):
    keys = {"watchdog": False, "invert": "WSet"}
    with FranklinWH() as inverter, gateway_on(tmp_path, inverter.section(**keys)) as step:
        outcome = step(p_kw=(20, 0), q_kvar=(10, 0))
    assert (outcome.p_kw[0], outcome.q_kvar[0]) == pytest.approx((20, 0))
    assert "real power alone, as it ignores writes to VarSetEna" in step.gateway.warnings[1]


def test_a_set_point_that_is_ignored_gives_way_to_the_next(tmp_path):
    class Listed(Enphase):
        ignores = ("WSetEna",)

    listed = {704: dict.fromkeys(("WSet", "WSet_SF", "WSetMod", "WSetEna"), 0)}
    inverter = Listed(changed=listed)
    with inverter, gateway_on(tmp_path, inverter.section("pv1", watchdog=False)) as step:
        assert step(p_kw=(0, 30)).p_kw.sum() == pytest.approx(30)


def test_the_older_timers_run_during_a_run_and_are_stopped_after_it(tmp_path):
    """They release the inverter, which would undo the zero that it is left at."""
    with Fimer() as inverter:
        with gateway_on(tmp_path, inverter.section("pv1", revert_after="20s")) as step:
            step()
            timers = [inverter.get(f"WMaxLimPct_{n}Tms", 123) for n in ("Win", "Rvrt", "Rmp")]
            assert timers == [0, 20, 0]
        assert inverter.get("WMaxLimPct_RvrtTms", 123) == 0
    assert "own programme, not to zero" in step.gateway.warnings[0]
    assert "only the device's own promise" in step.gateway.warnings[0]


def test_a_hybrids_panels_are_held_back_when_it_stands_for_a_battery(tmp_path):
    left_discharging = {124: {"OutWRte": 4000, "InWRte": -4000}}
    with Gen24(changed=left_discharging) as inverter:
        inverter.sun = 2500
        with gateway_on(tmp_path, inverter.section()) as step:
            assert step(p_kw=(20, 0)).p_kw[0] == pytest.approx(20)
        assert inverter.gives == (0, 0)


def test_a_zero_that_is_refused_at_first_is_written_again(tmp_path):
    class Busy(Gen24):
        refusals = 0

        def check(self, name, value):
            self.refusals -= 1
            return 6 if self.refusals >= 0 else super().check(name, value)

    with Busy() as inverter:
        with gateway_on(tmp_path, inverter.section()) as step:
            step(p_kw=(30, 0), q_kvar=(12, 0))
            inverter.refusals = 4
        assert inverter.gives == (0, 0)


def test_a_seconds_lag_before_read_back_is_no_miss(tmp_path):
    keys = {"invert": "WSet", "timeout": "0.9s", "max_misses": 1}
    with FranklinWH(lag=1) as inverter, gateway_on(tmp_path, inverter.section(**keys)) as step:
        assert step(p_kw=(30, 0)).p_kw[0] == pytest.approx(30)


def test_an_inverter_that_is_always_slow_is_given_time(tmp_path):
    with Gen24() as inverter:
        inverter.delay = 0.15  # a step's ten requests take longer than the time-out
        with gateway_on(tmp_path, inverter.section(timeout="1s", max_misses=1)) as step:
            assert step(p_kw=(30, 0)).p_kw[0] == pytest.approx(30)


@pytest.mark.parametrize("make", [FranklinWH, SunnyBoy, Fimer, Gen24, Enphase, LabInverter])
def test_a_scan_only_reads(make):
    with make() as inverter:
        found = cosim.scan("127.0.0.1", port=inverter.port, timeout=30)
    assert inverter.functions == {3}
    assert found["battery"]["drivable"] == (make in (FranklinWH, Gen24, LabInverter))
    assert found["pv"]["drivable"]


def test_the_scan_command_says_how_it_would_be_driven():
    with SunnyBoy() as inverter:
        arguments = ("scan", "127.0.0.1", "--port", str(inverter.port), "--timeout", "30")
        words = " ".join(cosim_command(*arguments).stdout.split())
        found = json.loads(cosim_command(*arguments, "--json").stdout)
    assert "SMA SB3.6-1AV-41" in words and "3 kW and 0 kvar, from model 101" in words
    assert "As a battery No:" in words and "As a PV Yes, with watchdog = false" in words
    assert "From 0 to 3.68 kW, through WMaxLimPct of model 123" in words
    assert (found["pv"]["q_min_kvar"], found["pv"]["q_max_kvar"]) == (-1.84, 1.84)


def test_a_scan_of_nothing_says_so():
    with pytest.raises(RunError, match="cannot be reached"):
        cosim.scan("127.0.0.1", port=free_port())
    with pytest.raises(InputError, match="port is its own key"):
        cosim.scan("127.0.0.1:1502")
