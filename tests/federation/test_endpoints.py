"""States and set-points as messages, with HELICS's own filters on them."""

import pytest

import cosim
from tests.federation.runs import COUNTING, battery_kw, run_with_script, small

ENDPOINTS = {"federation.transport": "endpoints", "time.duration": "8min"}


def delaying(**seconds_by_sender):
    filters = [
        {
            "name": f"slow_{sender}",
            "source_targets": [f"{sender}/endpoint"],
            "operation": "delay",
            "properties": {"name": "delay", "value": seconds},
        }
        for sender, seconds in seconds_by_sender.items()
    ]
    # A filter goes with its federate, which a subscription keeps there until the run is over.
    return {"times": [600], "filters": filters, "reads": ["plant/losses_kw"]}


@pytest.mark.parametrize(
    ("delays", "steps_late"),
    [({"controller": 30}, 0), ({"controller": 31}, 1), ({"plant": 70, "controller": 25}, 2)],
)
def test_a_delay_filter_has_the_effect_of_the_same_link_delay(tmp_path, delays, steps_late):
    keys = COUNTING | ENDPOINTS
    filtered, _ = run_with_script(tmp_path, keys | {"federation.observers": 1}, delaying(**delays))
    keys |= {"federation.transport": "values", "link.delay": f"{sum(delays.values())}s"}
    linked = cosim.run(small(tmp_path, keys), out=tmp_path / "link", in_process=True, report=False)

    assert battery_kw(filtered) == [0] * steps_late + [*range(1, 9 - steps_late)]
    for column in ("status", "missed", "setpoint_age_seconds", "losses_kw"):
        assert filtered.steps[column].equals(linked.steps[column]), column
    latency = linked.steps["latency_seconds"].tolist()
    assert filtered.steps["latency_seconds"].tolist() == pytest.approx(latency, abs=3, nan_ok=True)


def test_a_run_that_is_over_does_not_wait_for_our_own_controller(tmp_path):
    """The state of step 1 reaches it after the plant's last deadline, and it never answers."""
    keys = {"controller.options": {"at": 1, "seconds": 600}, "federation.observers": 1}
    keys |= COUNTING | ENDPOINTS | {"time.duration": "3min"}
    run, _ = run_with_script(tmp_path, keys, delaying(plant=100))
    assert run.summary["status"] == "complete" and battery_kw(run) == [0, 0, 1]
    assert "controller: thinking" in (run.path / "log.txt").read_text()
