"""A sweep's folder: a run folder for each distinct scenario, and one table."""

import hashlib
import re
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from cosim.errors import InputError
from cosim.results import atomic, layout
from cosim.results.cells import as_text
from cosim.scenario.load import dump_scenario
from cosim.scenario.schema import Scenario
from cosim.workflows.packing import Pack, write_files
from cosim.workflows.sweeping.variants import Variant, shown
from cosim.workflows.sweeping.worker import Result, own_version

TABLE, RUNS = "sweep.csv", "runs"
_DRAFT = ".draft"
_FIRST = (
    *("status", "error", "steps", "losses_kwh", "baseline_losses_kwh", "max_voltage_error_pu"),
    *("max_violation_pu", "max_gap_percent", "solve_seconds_median", "solve_seconds_max"),
)


def run_key(pack: Pack) -> str:
    """It changes with the scenario, with any input file, and with the release."""
    return hashlib.sha256(f"{own_version()} {pack.digest}".encode()).hexdigest()[:12]


def check_folder(folder: Path) -> None:
    """Refuse a folder in which a sweep would overwrite something of another kind."""
    if folder.is_file():
        raise InputError(f"{folder}: this is a file. Give --out a folder.")
    is_sweep = (folder / RUNS / layout.LOCK).exists()
    present = [name for name in (TABLE, layout.REPORT, layout.SUMMARY) if (folder / name).exists()]
    if present and not is_sweep:
        raise InputError(
            f"{folder}: holds {', '.join(present)}, but no sweep. Give another folder with --out."
        )


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder, self.runs = folder, folder / RUNS
        named = (path for path in self.runs.iterdir() if layout.read_summary(path))
        self.found = {path.name.rpartition("-")[2]: path for path in named}

    def summary(self, key: str) -> dict[str, Any]:
        return (layout.read_summary(self.found[key]) if key in self.found else None) or {}

    def is_finished(self, key: str) -> bool:
        is_complete = self.summary(key).get("status") == "complete"
        return is_complete and (self.found[key] / layout.STEPS).exists()

    def keep(self, key: str, variant: Variant, scenario: Scenario, result: Result) -> None:
        """Put the run in place whole, so that an interrupted sweep holds no half of one."""
        if layout.SUMMARY not in result.files:
            return
        draft = self.runs / _DRAFT
        shutil.rmtree(draft, ignore_errors=True)
        write_files({**result.files, layout.SCENARIO: dump_scenario(scenario).encode()}, draft)
        if key in self.found:
            shutil.rmtree(self.found[key])
        # Parquet readers would take a folder named KEY=VALUE for a column.
        label = re.sub(r"[^\w.+-]+", "_", variant.label.replace("=", "-"), flags=re.ASCII)[:80]
        self.found[key] = draft.rename(self.runs / f"{label}-{key}")

    def table(
        self, variants: Sequence[Variant], keys: Sequence[str], errors: Mapping[str, str]
    ) -> pd.DataFrame:
        """A row per variant: its values, then the numbers of its summary.json."""
        rows = []
        for variant, key in zip(variants, keys, strict=True):
            summary, error = self.summary(key), variant.error or errors.get(key)
            if error and summary.get("status") == "complete":
                summary = {}  # an earlier run's, which a forced one failed to replace
            row = {name: _cell(value) for name, value in variant.values.items()}
            row |= {"status": "failed" if error else summary.get("status", "not run")}
            row |= {"error": " ".join((error or summary.get("error") or "").split()) or None}
            row |= {
                name: value
                for name, value in summary.items()
                if name not in (*row, "format", "first_fallback") and _is_figure(value)
            }
            rows.append(row | {"run": f"{RUNS}/{self.found[key].name}" if summary else None})
        table = pd.DataFrame(rows)
        for name in table.select_dtypes(float):  # a failed row must not turn counts into floats
            if {type(row.get(name)) for row in rows} == {int, type(None)}:
                table[name] = table[name].astype("Int64")
        first = [*variants[0].values, *_FIRST]
        return table.reindex(columns=[*dict.fromkeys([*first, *table.columns.drop("run")]), "run"])

    def write_table(self, table: pd.DataFrame) -> None:
        guarded = table.astype(object).map(lambda x: as_text(x) if isinstance(x, str) else x)
        text = guarded.rename(columns=as_text).to_csv(index=False)
        atomic.replace_file(self.folder / TABLE, text.encode())


def _is_figure(value: Any) -> bool:
    return value is None or isinstance(value, int | float)


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return float(value)
    return value if isinstance(value, int) else shown(value)
