"""Loss, delay and noise, and what the plant applies in spite of them."""

import json

import numpy as np
import pytest

from cosim import InputError, load_scenario
from cosim.federation.impairments import Impairments
from cosim.federation.inbox import Inbox
from cosim.signals import Decision, Measurement, Setpoints


def scenario(**sections):
    return load_scenario("ieee13", sections)


def setpoints(step, p_kw):
    return Setpoints(step, np.array([float(p_kw)]), np.zeros(1))


def play(inbox, steps, answered=lambda step: True):
    """Step k is answered with k kW, and idle is -1 kW."""
    rows = []
    for step in steps:
        if answered(step):
            inbox.receive(Decision(setpoints(step, step), "optimal", objective=1.0), step, 0.01)
        decision, columns = inbox.choose(setpoints(step, -1))
        assert (decision.objective is None) == bool(columns["missed"])
        rows.append((decision.status, decision.setpoints.p_kw[0]))
    return rows


@pytest.mark.parametrize(("safe", "safe_kw"), [("idle", -1), ("zero", 0)])
def test_it_holds_then_goes_safe_then_recovers(safe, safe_kw):
    inbox = Inbox(scenario(realtime={"max_misses": 2, "safe": safe}))
    assert play(inbox, range(6), lambda step: step in (1, 5)) == [
        ("safe", safe_kw),
        ("optimal", 1),
        ("held", 1),
        ("safe", safe_kw),
        ("safe", safe_kw),
        ("optimal", 5),
    ]


@pytest.mark.parametrize(("delay", "behind"), [("29s", 0), ("31s", 1), ("89s", 1), ("91s", 2)])
def test_a_delay_counts_against_the_deadline(delay, behind):
    assert play(Inbox(scenario(link={"delay": delay})), range(9))[-1][1] == 8 - behind


def test_a_paced_answer_counts_its_own_latency_too():
    inbox = Inbox(scenario(realtime={"speed": 60}, link={"delay": "20s"}))
    for step, (latency, status) in enumerate([(0.16, "optimal"), (0.17, "held")]):
        inbox.receive(Decision(setpoints(step, 1), "optimal"), step, latency)
        assert inbox.choose(setpoints(step, 0))[0].status == status


@pytest.mark.parametrize("seed", range(5))
def test_overtaken_answers_are_discarded_and_a_snapshot_loses_nothing(seed):
    shuffled = scenario(link={"jitter": "5min", "loss": 0.2, "seed": seed})
    whole = play(Inbox(shuffled), range(200))
    fresh = [p_kw for status, p_kw in whole if status in ("optimal", "late")]
    assert 40 < len(fresh) < 140 and (np.diff(fresh) > 0).all()

    first, second = Inbox(shuffled), Inbox(shuffled)
    start = play(first, range(77))
    second.restore(json.loads(json.dumps(first.snapshot())))
    assert start + play(second, range(77, 200)) == whole


def test_rates_and_deviations_are_as_asked_and_follow_the_seed():
    link = {"loss": 0.3, "measurement_loss": 0.1, "voltage_noise_pu": 0.002, "soc_noise": 0.05}

    def draws(seed):
        impairments = Impairments(scenario(link=link | {"seed": seed}).link)
        states = [
            impairments.observed(Measurement(k, np.ones(1), np.ones(1), voltage_pu=np.ones(3)))
            for k in range(2000)
        ]
        return [each for each in states if each], [
            impairments.delay_seconds(k) for k in range(2000)
        ]

    states, delays = draws(1)
    assert len(states) / 2000 == pytest.approx(0.9, abs=0.02)
    assert delays.count(None) / 2000 == pytest.approx(0.3, abs=0.03)
    assert np.std([each.voltage_pu for each in states]) == pytest.approx(0.002, rel=0.05)
    assert max(each.soc[0] for each in states) == 1 > min(each.soc[0] for each in states)
    assert draws(1)[1] == delays != draws(2)[1]


@pytest.mark.parametrize(
    ("realtime", "seconds"),
    [({}, None), ({"budget": "2s"}, 2), ({"speed": 60}, 0.4), ({"speed": 2, "budget": "9s"}, 4.5)],
)
def test_the_controllers_budget_in_wall_time(realtime, seconds):
    each = scenario(realtime=realtime)
    assert each.realtime.budget_seconds(each.time.step) == pytest.approx(seconds)


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"realtime": {"deadline": "1min"}}, "realtime.deadline: must be shorter"),
        ({"link": {"loss": 5}}, "link.loss"),
        ({"event": [{"at": 10, "action": "trip", "target": "b"}]}, "time since the start"),
        ({"event": [{"at": "1min", "action": "trip"}]}, "needs a target"),
        ({"event": [{"at": "1min", "action": "scale_load"}]}, "needs a factor"),
        ({"event": [{"at": "2020-01-01 00:00", "action": "open", "target": "x"}]}, "before time"),
        ({"federation": {"plant": "outside", "controller": "outside"}}, "both"),
        ({"federation": {"plant": "outside"}, "link": {"loss": 0.1}}, "link: acts in the plant"),
        ({"federation": {"key": "a --force"}}, "federation.key"),
    ],
)
def test_bad_settings_are_named(sections, words):
    with pytest.raises(InputError, match=words):
        scenario(**sections)
