"""The reference scenarios, on which the README's figures are measured."""

from pathlib import Path

# Losses over the first horizon in kWh, from `python -m tests.benchmarks.reference_optima`.
OPTIMA = {"ieee13": 44.21459, "ieee123_high_load": 29.02002, "ieee123_low_load": 8.69021}
LOAD_SCALES = {
    "ieee13": 1.6,
    "ieee123_high_load": 1.6,
    "ieee123_low_load": 0.8,
    "ieee123_three_phase": 1.6,
}


def reference(name):
    return Path(__file__).with_name(f"{name}.toml")


def an_hour(name):
    """Overrides for an hour of the synthetic day of which the file writes out 40 minutes."""
    return [
        f'profiles.load={{synthetic="cloudy", scale={LOAD_SCALES[name]}}}',
        'profiles.solar={synthetic="cloudy"}',
        "time.duration=1h",
    ]
