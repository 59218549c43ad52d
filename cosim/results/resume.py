"""Whether a run folder may be continued: only by the scenario and the inputs that began it."""

import hashlib
import tomllib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from cosim.bundled import bundled
from cosim.errors import InputError
from cosim.results import layout
from cosim.scenario.document import Overrides, read_toml
from cosim.scenario.load import dump_scenario, load_saved_scenario, load_scenario
from cosim.scenario.schema import Scenario


def fingerprints(scenario: Scenario, files: Iterable[Path]) -> dict[Path, str]:
    """The SHA-256 of each input file.

    A user's controller is left out: mending it is a good reason to resume.
    """
    found = {}
    for path in files:
        if path != scenario.controller.class_file:
            with path.open("rb") as file:
                found[path] = hashlib.file_digest(file, "sha256").hexdigest()
    return found


def as_begun(scenario: Scenario, overrides: Overrides, folder: Path) -> Scenario:
    """The scenario to resume with, as a bundled one may have been revised since the run began."""
    saved = folder / layout.SCENARIO
    if Path(scenario.source) not in bundled("scenarios").values() or not saved.exists():
        return scenario
    is_same_name = (layout.read_summary(folder) or {}).get("name") == Path(scenario.source).stem
    # A saved scenario spells out every default, so an earlier release's lacks some of ours.
    is_earlier = read_toml(saved) != tomllib.loads(dump_scenario(load_saved_scenario(saved)))
    return load_scenario(saved, overrides) if is_same_name and is_earlier else scenario


def check_resumable(scenario: Scenario, files: Iterable[Path], folder: Path) -> None:
    summary = layout.read_summary(folder)
    if summary is None:
        return  # nothing was written, so the run starts from the beginning
    if reason := _obstacle(scenario, files, folder, summary):
        raise InputError(f"{folder}: cannot be resumed: {reason}, or start again with --force.")


def _obstacle(
    scenario: Scenario, files: Iterable[Path], folder: Path, summary: dict[str, Any]
) -> str:
    if summary["format"] != layout.FORMAT:
        return f"it has format {summary['format']!r}. Use the release that wrote it"
    if summary.get("command") != "run":
        return "`cosim dispatch` wrote it. Give another folder with --out"
    if scenario.federation.plant == "outside":
        return "the state of an outside plant is not kept. Give another folder with --out"
    if summary["status"] != "complete" and not (folder / layout.CHECKPOINT).exists():
        return "" if not summary["steps"] else f"its {layout.CHECKPOINT} is gone. Put it back"
    # Ports and time-outs do not change results, and may be what ended the run.
    before, now = (
        each.model_dump(by_alias=True)
        | {
            "federation": {
                "controller": each.federation.controller,
                **each.federation.subscriptions,
            }
        }
        for each in (load_saved_scenario(folder / layout.SCENARIO), scenario)
    )
    if changed := list(_differences(before, now)):
        return (
            f"it was run with another {', '.join(changed[:5])}. Give the scenario and --set that"
            f" began it, or {folder / layout.SCENARIO}"
        )
    inputs = summary.get("inputs_sha256", [])
    if edited := [
        path for path, digest in fingerprints(scenario, files).items() if digest not in inputs
    ]:
        return f"{edited[0]} has changed since it began. Put the old file back"
    return ""


def _differences(before: Any, now: Any, key: str = "") -> Iterator[str]:
    if isinstance(before, tuple) and isinstance(now, tuple) and len(before) == len(now):
        before, now = dict(enumerate(before)), dict(enumerate(now))
    if isinstance(before, dict) and isinstance(now, dict):
        for name in {**before, **now}:
            yield from _differences(before.get(name), now.get(name), f"{key}.{name}".lstrip("."))
    elif before != now:
        yield key
