"""The files of a run folder, by name."""

import json
from pathlib import Path
from typing import Any

FORMAT = 1

STEPS = "steps.csv"
SETPOINTS = "setpoints.csv"
VOLTAGES = "voltages"
MONITORS = "monitors"
ESTIMATES = "estimates"
SUMMARY = "summary.json"
SCENARIO = "scenario.toml"
NETWORK = "network.json"
CHECKPOINT = "checkpoint.json"
REPORT = "report.html"
LOG = "log.txt"
RESERVE = ".reserve"
LOCK = ".lock"
PARTS = "part-*.parquet"

# The summary goes last, so that a folder which is half cleared is still known as a run.
OWN_FILES = (CHECKPOINT, STEPS, SETPOINTS, SCENARIO, NETWORK, REPORT, LOG, RESERVE, SUMMARY)
PART_FOLDERS = (VOLTAGES, MONITORS, ESTIMATES)


def read_summary(folder: Path) -> dict[str, Any] | None:
    """The folder's summary, or None where the folder is not a run."""
    try:
        summary = json.loads((folder / SUMMARY).read_text("utf-8-sig"))
    except (OSError, ValueError):
        return None
    is_ours = isinstance(summary, dict) and {"format", "status", "steps"} <= summary.keys()
    return summary if is_ours else None


def run_name(source: str) -> str:
    """The name of a run, from its scenario's file."""
    return Path(source).stem or "scenario"
