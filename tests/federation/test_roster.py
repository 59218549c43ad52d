"""The roster, with answers that HELICS gives only for a moment."""

import pytest

END_OF_TIME = 9223372036.854776


@pytest.mark.parametrize(
    ("state", "earliest", "has_left"),
    [
        ("granted", END_OF_TIME, True),
        ("time requested", END_OF_TIME, True),
        ("time requested", 300.002, False),  # it waits for the end, but an input may wake it
    ],
)
def test_a_federate_with_no_time_left_has_left(monkeypatch, state, earliest, has_left):
    from federates import roster  # it imports HELICS, which must not come before CasADi

    guest = {"id": 131072, "state": state, "next": earliest, "te": END_OF_TIME}
    answers = {
        "current_state": {"federates": [{"attributes": {"id": 131072, "name": "g", "parent": 1}}]},
        "global_time_debugging": {"dependencies": [guest]},
        "state": "connected",
    }
    monkeypatch.setattr(roster.Roster, "_query", lambda _, __, asked: answers.get(asked, {}))
    monkeypatch.setattr(roster.helics, "helicsFederateGetName", lambda _: "powerflow")
    assert roster.Roster(None).has_left("g") == has_left
