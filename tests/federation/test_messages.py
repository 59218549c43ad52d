import json
from dataclasses import replace

import numpy as np
import pytest

from cosim import InputError, RunError, load_scenario
from cosim.case import load_case
from cosim.federation.messages import Messages
from cosim.plants.events import check_events
from cosim.plants.plant import Plant
from cosim.signals import Decision


@pytest.fixture(scope="module")
def case():
    return load_case(load_scenario("ieee13"))


def strict_json(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def test_every_message_is_plain_json_and_arrives_bit_for_bit(case):
    messages, plant = Messages(case), Plant(case)
    plant.switch("line.684611", False)  # a dead node has no reading
    plant.scale_loads(["671"], 1.1)
    setpoints = plant.idle()
    outcome, state = plant.apply(setpoints), plant.measure()
    assert np.isnan(state.voltage_pu).any()
    for sent, encode, decode in (
        (state, messages.encode_state, messages.decode_state),
        (outcome, messages.encode_result, messages.decode_result),
    ):
        assert strict_json(encode(sent))["step"] == sent.step
        np.testing.assert_equal(vars(decode(encode(sent))), vars(sent))

    decision = Decision(setpoints, "optimal", "ü", outcome.node_pu, 1.5, figures={"rounds": 2})
    received, memory = messages.decode_setpoints(messages.encode_setpoints(decision, {"a": [1]}))
    np.testing.assert_equal(vars(received.setpoints), vars(setpoints))
    np.testing.assert_equal(
        vars(replace(received, setpoints=0)), vars(replace(decision, setpoints=0))
    )
    assert memory == {"a": [1]}
    with pytest.raises(RunError, match="hold NaN"):
        messages.encode_setpoints(Decision(replace(setpoints, p_kw=setpoints.p_kw * np.nan), ""))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("hello", "Invalid JSON"),
        ("[]", "object"),
        ('{"soc": [0.5, 0.5, 0.5]}', "step: Field required"),
        ('{"step": 0, "soc": [0.5]}', "soc has 1 values, and needs 3: one per battery"),
        ('{"step": 0, "soc": [0.5, NaN, 0.5]}', r"soc\[1\] is NaN"),
        ('{"step": 0, "soc": [0.5, 0.5, 1e999]}', r"soc\[2\] is inf"),
        ('{"step": 0, "soc": [0.5, null, 0.5]}', r"soc\[1\]"),
        ('{"step": 0, "soc": [50, 50, 50]}', "a share, from 0 to 1"),
    ],
)
def test_a_bad_message_is_named_with_its_key_and_field(case, text, words):
    with pytest.raises(RunError, match=f"bad message on plant/state: .*{words}"):
        Messages(case).decode_state(text)


def test_every_wrong_event_target_is_named_before_the_run():
    events = [
        {"at": "9h", "action": "trip", "target": "battery675"},
        {"at": "9h", "action": "open", "target": "line.68461"},
        {"at": "9h", "action": "scale_load", "target": "6711", "factor": 2},
    ]
    with pytest.raises(InputError) as raised:
        check_events(load_case(load_scenario("ieee13", {"event": events})))
    first, second, third = str(raised.value).splitlines()
    assert "event 1, target" in first and "'battery_675'" in first
    assert "event 2, target" in second and "684611" in second
    assert "event 3, target" in third and "'671'" in third
