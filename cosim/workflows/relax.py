"""`cosim compare-relaxations`: the balanced relaxations, compared over a study's periods."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosim.balanced.study import MAX_BUS_PERIODS, MAX_DETAIL_ROWS, Study, dump_study, load_study
from cosim.errors import InputError, RunError
from cosim.results import atomic, layout, reservation
from cosim.results.cells import as_text
from cosim.scenario.document import Overrides
from cosim.workflows.finishing import write_report
from cosim.workflows.import_order import check_casadi

if TYPE_CHECKING:
    import pandas as pd

    from cosim.balanced.comparison import Batch
    from cosim.balanced.opf import Setting
    from cosim.balanced.periods import Periods

_RESULTS, _STUDY, _BUSES = "results.csv", "study.toml", "buses.parquet"
_OWN_FILES = (_RESULTS, _STUDY, _BUSES, "summary.csv", "conditions.csv", "storage.csv")


@dataclass(frozen=True, eq=False)
class Comparison:
    """A study's tables, as written to `path`."""

    path: Path
    results: pd.DataFrame  # a row per period and formulation
    summary: pd.DataFrame  # a row per formulation
    conditions: pd.DataFrame
    storage: pd.DataFrame | None  # a row per period, formulation and storage unit
    buses: pd.DataFrame | None  # a row per period, formulation and bus, with study.details
    warnings: tuple[str, ...]

    def __str__(self) -> str:
        from cosim.balanced.words import describe_summary

        return describe_summary(self.summary)


def compare_relaxations(
    study: str | Path | Mapping[str, Any],
    *,
    out: str | Path | None = None,
    overrides: Overrides = None,
    force: bool = False,
    workers: int | None = None,
    report: bool = True,
    progress: bool = False,
) -> Comparison:
    """Compare relaxations of the optimal power flow on a balanced radial feeder.

    Each formulation is solved for each period, and every answer is checked with a load flow.

    Args:
        study: A study file, the name of a bundled study, or a mapping laid out like the file.
        out: The folder for the results. The default is a new folder under `runs/`.
        overrides: Keys of the study to change, as a mapping or as "KEY=VALUE" texts.
        force: Replace results that are already in the folder.
        workers: The number of processes. The default is as many cores as the study can keep busy.
        report: Also write `report.html` in the folder.
        progress: Show warnings, the conditions for exactness and a progress bar.

    Returns:
        The folder as `path`, the `warnings`, and the study's tables. `results` has a row for each
        period and formulation, `summary` a row for each formulation, and `conditions` the
        conditions for exactness. `storage` and `buses` are None unless the study has storage or
        asks for details.
    """
    loaded = load_study(study, overrides)
    if workers is not None and workers < 1:
        raise InputError(f"--workers {workers}: give 1 or more.")
    if out is not None:
        _check_folder(Path(out).expanduser(), loaded, force)

    check_casadi()
    from cosim.balanced.comparison import conditions_table, solve_all
    from cosim.balanced.conditions import check_conditions
    from cosim.balanced.periods import read_periods
    from cosim.balanced.setting import read_setting
    from cosim.balanced.words import describe_conditions
    from cosim.workflows.progress import Display

    problem, setting = loaded.study, read_setting(loaded)
    periods = read_periods(loaded, has_pv=bool(setting.feeder.pv.any()))
    _check_size(loaded, setting, periods)
    nameplate = problem.conditions_for == "nameplate"
    conditions = conditions_table(check_conditions(setting, periods, nameplate))
    folder = _make_folder(out, loaded)

    batches: list[Batch] = []
    done, total = 0, len(periods) * len(problem.formulations)
    with ExitStack() as stack:
        if out is None:
            stack.callback(_remove_if_empty, folder)
        show = stack.enter_context(closing(Display("Solve"))).show if progress else lambda _: None
        notes = [f"warning: {warning}" for warning in setting.warnings]
        for note in (*notes, describe_conditions(conditions)):
            show({"event": "note", "text": note})
        show({"event": "started", "done": 0, "total": total})
        try:
            for batch in solve_all(setting, periods, problem, workers):
                batches.append(batch)
                done += len(batch[1])
                show({"event": "step", "done": done})
        except KeyboardInterrupt:
            if not batches or (folder / _RESULTS).exists():  # never part of one for all of another
                raise
            _write(_tables(folder, loaded, setting, periods, batches, conditions), loaded)
            kept = f"interrupted; {done:,} of {total:,} answers are in {folder}."
            raise KeyboardInterrupt(kept) from None
        comparison = _tables(folder, loaded, setting, periods, batches, conditions)
        _write(comparison, loaded)
    if report:
        write_report(folder)
    return comparison


relax = compare_relaxations  # its former name


def _check_size(study: Study, setting: Setting, periods: Periods) -> None:
    problem, buses = study.study, len(setting.feeder.grid.buses)
    if setting.storage and buses * min(problem.cycle, len(periods)) > MAX_BUS_PERIODS:
        raise InputError(
            f"{study.source}: study.cycle: storage can couple {MAX_BUS_PERIODS // buses:,} periods"
            f" of {buses:,} buses at most. Make it smaller."
        )
    if problem.details and buses * len(periods) * len(problem.formulations) > MAX_DETAIL_ROWS:
        raise InputError(
            f"{study.source}: study.details: that is over {MAX_DETAIL_ROWS:,} rows. Choose fewer"
            " periods or formulations."
        )


def _check_folder(folder: Path, study: Study, force: bool) -> None:
    if folder.is_file():
        raise InputError(f"{folder}: this is a file. Give --out a folder.")
    present = [folder / name for name in (*_OWN_FILES, layout.REPORT) if (folder / name).exists()]
    named = (Path(study.source), study.feeder.lines, study.feeder.buses, study.profiles.file)
    inputs = {path.resolve() for path in named if path}
    is_study = {folder / _RESULTS, folder / _STUDY} <= set(present)
    if lost := [path.name for path in present if not is_study or path.resolve() in inputs]:
        raise InputError(
            f"{folder}: the results would overwrite its {', '.join(lost)}. Give another folder"
            " with --out."
        )
    if present and not force:
        raise InputError(
            f"{folder}: already holds a study's results. Add --force to replace them, or give"
            " another folder with --out."
        )


def _make_folder(out: str | Path | None, study: Study) -> Path:
    if out is None:
        return reservation.choose_folder(
            None, layout.run_name(study.source), force=False, resume=False
        )
    folder = Path(out).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}. Give another folder with --out.") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"{folder}: this folder is not writable. Give another with --out.")
    return folder.resolve()


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _tables(
    folder: Path,
    study: Study,
    setting: Setting,
    periods: Periods,
    batches: Sequence[Batch],
    conditions: pd.DataFrame,
) -> Comparison:
    from cosim.balanced.comparison import detail_table, results_table, summary_table

    problem, units = study.study, [unit.name for unit in setting.storage]
    results = results_table(batches, setting, periods, problem)
    storage = buses = None
    if units:
        storage = detail_table(batches, periods, problem, "storage", units, lambda a: a.storage)
    if problem.details:
        names = setting.feeder.grid.buses
        buses = detail_table(batches, periods, problem, "bus", names, lambda a: a.buses)
    summary = summary_table(results, setting)
    return Comparison(folder, results, summary, conditions, storage, buses, setting.warnings)


def _write(comparison: Comparison, study: Study) -> None:
    storage, buses = comparison.storage, comparison.buses
    if storage is not None:
        storage = storage.assign(storage=storage["storage"].map(as_text))
    tables = {
        _RESULTS: comparison.results,
        "summary.csv": comparison.summary,
        "conditions.csv": comparison.conditions,
        "storage.csv": storage,
    }
    files = {_STUDY: dump_study(study).encode()}
    files |= {
        k: table.to_csv(index=False).encode() for k, table in tables.items() if table is not None
    }
    if buses is not None:
        files[_BUSES] = buses.to_parquet(index=False)
    try:
        for name, content in files.items():
            atomic.replace_file(comparison.path / name, content)
        for name in {*_OWN_FILES, layout.REPORT} - files.keys():
            (comparison.path / name).unlink(missing_ok=True)
    except OSError as error:
        raise RunError(f"cannot write to {comparison.path}: {error.strerror}.") from None
