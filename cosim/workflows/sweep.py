"""`cosim sweep`: many runs of one scenario, side by side, and one table."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from cosim.errors import InputError, RunError
from cosim.results import layout, reservation
from cosim.scenario.load import Overrides, load_scenario
from cosim.scenario.schema import Scenario
from cosim.workflows.finishing import write_report
from cosim.workflows.packing import Pack, Packer
from cosim.workflows.sweeping.cluster import require_dask, run_all
from cosim.workflows.sweeping.variants import Variant, Vary, make_variants, read_axes

if TYPE_CHECKING:
    import pandas as pd

    from cosim.workflows.sweeping.store import Store

_SHOWN_COLUMNS = ("status", "losses_kwh", "max_violation_pu", "max_gap_percent")
_SHOWN_ROWS, _SHOWN_FAILURES = 40, 5


@dataclass(frozen=True, eq=False)
class Sweep:
    path: Path
    table: pd.DataFrame  # sweep.csv: a row per combination of the varied values
    skipped: int  # the rows that an earlier sweep had finished

    @property
    def failed(self) -> int:
        return int((self.table["status"] != "complete").sum())

    def __str__(self) -> str:
        table = self.table
        keys = table.columns[: table.columns.get_loc("status")]
        shown = table[[*keys, *_SHOWN_COLUMNS]].dropna(axis=1, how="all")
        lines = [
            shown.to_string(
                index=False, na_rep="-", float_format="{:.5g}".format, max_rows=_SHOWN_ROWS
            ),
            f"{'Runs':<11} {len(table) - self.failed:,} complete ({self.skipped:,} skipped, as"
            f" finished before), {self.failed:,} failed",
        ]
        for _, row in table.dropna(subset="error").head(_SHOWN_FAILURES).iterrows():
            lines.append(
                f"{'Failed':<11} {' '.join(f'{k}={row[k]}' for k in keys)}: {row['error']}"
            )
        return "\n".join(lines)


def sweep(
    scenario: str | Path | Scenario,
    vary: Vary,
    *,
    out: str | Path | None = None,
    overrides: Overrides = None,
    force: bool = False,
    scheduler: str | None = None,
    workers: int | None = None,
    report: bool = True,
    progress: bool = False,
) -> Sweep:
    """Run the closed loop for every combination of some values. It needs the extra `cluster`.

    Args:
        scenario: A scenario file, the name of a bundled scenario, or what `load_scenario`
            returned.
        vary: A mapping of scenario keys, "seed" or "day" to their values, or a list of "KEY=A,B"
            texts.
        out: The folder of the sweep. The default is `runs/NAME-sweep`.
        overrides: Scenario keys to change: a mapping such as `{"time.duration": "10min"}`, or
            "KEY=VALUE" texts as `--set` takes them.
        force: Repeat the runs that are finished in that folder, which are otherwise skipped.
        scheduler: The address of a Dask cluster, or its scheduler file.
        workers: Without a scheduler, how many runs go at once on this machine. The default is one
            for each core.
        report: Also write `report.html` in the folder.
        progress: Show a progress bar.

    Returns:
        The folder as `path`, the numbers of runs that `failed` and were `skipped`, and a `table`
        with a row for each combination: the varied values and the figures of the run's summary. A
        run that fails is a row with its cause.
    """
    base, axes = load_scenario(scenario, overrides), read_axes(vary)
    if workers is not None and (workers < 1 or scheduler):
        raise InputError("--workers is for local workers: give 1 or more, and no --scheduler.")
    require_dask()
    variants, packs = _packed(make_variants(base, axes))
    if not any(packs):
        raise InputError(variants[0].error)

    from cosim.workflows.progress import Display
    from cosim.workflows.sweeping.store import Store, run_key

    default = Path("runs", f"{layout.run_name(base.source)}-sweep")
    folder = default if out is None else Path(out).expanduser()
    keys = [run_key(pack) if pack else "" for pack in packs]
    errors: dict[str, str] = {}
    with ExitStack() as stack:
        stack.enter_context(_claim(folder))
        store = Store(folder.resolve())
        finished = [not force and store.is_finished(key) for key in keys]
        wanted = {
            key: (variant, pack)
            for key, variant, pack, is_finished in zip(keys, variants, packs, finished, strict=True)
            if pack and not is_finished
        }
        show = stack.enter_context(closing(Display("Run"))).show if progress else lambda _: None
        for variant in [variant for variant in variants if variant.error][:_SHOWN_FAILURES]:
            show({"event": "note", "text": f"Cannot run {variant.label}: {variant.error}"})
        try:
            try:
                _run(wanted, store, errors, scheduler, workers, show)
            finally:
                table = store.table(variants, keys, errors)
                store.write_table(table)
                (store.folder / layout.REPORT).unlink(missing_ok=True)  # it shows the old table
        except OSError as error:
            raise RunError(f"cannot write to {folder}: {error.strerror or error}.") from None
        except (KeyboardInterrupt, RunError) as error:
            again = f"The finished runs are in {folder}, and the same command does the rest."
            raise type(error)(f"{str(error) or 'interrupted.'} {again}") from None
    if report and table["run"].notna().any():
        write_report(store.folder)
    return Sweep(store.folder, table, sum(finished))


def _packed(variants: Sequence[Variant]) -> tuple[list[Variant], list[Pack | None]]:
    packer, checked = Packer(), list(variants)
    packs: list[Pack | None] = [None] * len(variants)
    for index, variant in enumerate(variants):
        try:
            packs[index] = packer.pack(variant.scenario) if variant.scenario else None
        except InputError as error:
            checked[index] = replace(variant, scenario=None, error=str(error))
    return checked, packs


def _claim(folder: Path) -> IO[bytes]:
    from cosim.workflows.sweeping.store import RUNS, check_folder

    try:
        check_folder(folder)
        (folder / RUNS).mkdir(parents=True, exist_ok=True)
        return reservation.lock_folder(folder / RUNS)
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}. Give another folder with --out.") from None


def _run(
    wanted: Mapping[str, tuple[Variant, Pack]],
    store: Store,
    errors: dict[str, str],
    scheduler: str | None,
    workers: int | None,
    show: Callable[[dict[str, Any]], None],
) -> None:
    jobs = {key: (each.scenario, pack) for key, (each, pack) in wanted.items() if each.scenario}
    if not jobs:
        return
    show({"event": "started", "done": 0, "total": len(jobs)})
    results = run_all(jobs, scheduler, workers, lambda text: show({"event": "note", "text": text}))
    with closing(results):
        for done, (key, result) in enumerate(results, 1):
            variant = wanted[key][0]
            if result.error:
                errors[key] = result.error
                show({"event": "note", "text": f"Failed: {variant.label}: {result.error}"})
            if not (result.error and store.is_finished(key)):
                store.keep(key, variant, jobs[key][0], result)
            show({"event": "step", "done": done})
