"""Every formulation over every period, on all cores, as tables."""

import math
from collections.abc import Callable, Iterator, Sequence
from uuid import uuid4

import numpy as np
import pandas as pd
from joblib import Parallel, cpu_count, delayed

from cosim.balanced.answers import Answers, solve_periods
from cosim.balanced.conditions import Condition
from cosim.balanced.opf import Opf, Setting
from cosim.balanced.periods import Periods
from cosim.balanced.study import ProblemSection

SOLVED = ("optimal", "inaccurate")
_COLUMNS = (
    *("period", "formulation", "status", "objective", "import_pu", "max_residual", "exact"),
    *("voltage_violation_pu", "current_violation_pu", "solve_seconds"),
)
_USABLE_VIOLATION_PU = 1e-2  # as in Bobo et al.
# Work is counted in buses times periods; a core solves about 5,000 a second.
_BATCH_WORK = 5_000
_WORKER_WORK = 15_000  # less does not pay for starting a worker

# Each worker's compiled problems, for the one study that it is working on.
_compiled: dict[tuple[str, str, int], Opf] = {}

Batch = tuple[str, Periods, Answers]


def solve_all(
    setting: Setting,
    periods: Periods,
    problem: ProblemSection,
    workers: int | None = None,
) -> Iterator[Batch]:
    """Batches of answers as they finish. The answers do not depend on `workers`."""
    size = len(setting.feeder.grid.buses)
    cycle = problem.cycle if setting.storage else 1
    whole = len(periods) - len(periods) % cycle
    length = cycle * math.ceil(_BATCH_WORK / size / cycle)
    parts = [(periods[at : min(at + length, whole)], cycle) for at in range(0, whole, length)]
    if whole < len(periods):
        parts.append((periods[whole:], len(periods) - whole))
    tasks = [(name, part, steps) for part, steps in parts for name in problem.formulations]
    work = size * len(periods) * len(problem.formulations)
    workers = min(workers or min(cpu_count(), math.ceil(work / _WORKER_WORK)), len(tasks))

    if workers == 1:
        own: dict[tuple[str, str, int], Opf] = {}
        yield from (_solve("", setting, *task, problem.details, own) for task in tasks)
    else:
        study = uuid4().hex
        pool = Parallel(workers, return_as="generator_unordered", batch_size=1, max_nbytes=None)
        yield from pool(delayed(_solve)(study, setting, *task, problem.details) for task in tasks)


def _solve(
    study: str,
    setting: Setting,
    formulation: str,
    periods: Periods,
    steps: int,
    details: bool,
    own: dict[tuple[str, str, int], Opf] | None = None,
) -> Batch:
    compiled = _compiled if own is None else own
    if any(key[0] != study for key in compiled):
        compiled.clear()
    if (key := (study, formulation, steps)) not in compiled:
        compiled[key] = Opf(setting, formulation, steps)
    answers = solve_periods(compiled[key], periods.series)
    if not details:
        answers.buses.clear()
    return formulation, periods, answers


def results_table(
    batches: Sequence[Batch], setting: Setting, periods: Periods, problem: ProblemSection
) -> pd.DataFrame:
    table = pd.concat(
        pd.DataFrame(
            {"period": part.numbers, "formulation": name, "status": answers.statuses}
            | answers.figures
            | {key: values for key, values in part.series.items() if key != "reactive_import"}
        )
        for name, part, answers in batches
    )
    table = _in_order(table, periods, problem)
    exact = table["max_residual"] < problem.residual_tolerance
    exact &= ~(table["storage_residual"] >= problem.storage_tolerance)
    table["exact"] = exact.astype("boolean").where(table["status"].isin(SOLVED))

    best = table[table["formulation"] == "nonconvex"].set_index("period")["objective"]
    table["suboptimality"] = table["objective"] - table["period"].map(best).astype(float)
    if setting.storage:  # only a whole cycle's cost can be compared
        cycle = pd.Index(periods.numbers).get_indexer(table["period"]) // problem.cycle
        by_cycle = table.groupby([cycle, "formulation"])["suboptimality"]
        table["suboptimality"] = by_cycle.transform("mean")
    return table[[*_COLUMNS, *table.columns.drop(list(_COLUMNS))]]


def detail_table(
    batches: Sequence[Batch],
    periods: Periods,
    problem: ProblemSection,
    kind: str,
    names: Sequence[str],
    arrays: Callable[[Answers], dict[str, np.ndarray]],
) -> pd.DataFrame:
    """A row for each period, formulation and one of `names`."""
    table = pd.concat(
        pd.DataFrame(
            {
                "period": np.repeat(part.numbers, len(names)),
                "formulation": formulation,
                kind: np.tile(np.array(names, object), len(part)),
            }
            | {key: values.ravel(order="F") for key, values in arrays(answers).items()}
        )
        for formulation, part, answers in batches
    )
    return _in_order(table, periods, problem)


def summary_table(results: pd.DataFrame, setting: Setting) -> pd.DataFrame:
    """Shares of inexact and of violating answers are among the periods that have an answer."""
    peak_load = setting.feeder.load.real.sum()
    is_power = setting.objective in ("import", "losses") and peak_load > 0
    rows = []
    for name, table in results.groupby("formulation", sort=False):
        solved = table[table["status"].isin(SOLVED)]
        violation = solved[["voltage_violation_pu", "current_violation_pu"]]
        usable = (violation < _USABLE_VIOLATION_PU).all(axis=1)  # False without a load flow
        extra = {"mean": solved["suboptimality"].mean(), "peak": solved["suboptimality"].max()}
        rows.append(
            {
                "formulation": name,
                "periods": len(table),
                "infeasible_percent": 100 * table["status"].str.endswith("infeasible").mean(),
                "failed_percent": 100 * (table["status"] == "failed").mean(),
                "inexact_percent": 100 * (~solved["exact"].astype(bool)).mean(),
                "violating_percent": 100 * (~usable).mean(),
                **{f"{key}_suboptimality": value for key, value in extra.items()},
                **{
                    f"{key}_suboptimality_percent": 100 * value / peak_load if is_power else np.nan
                    for key, value in extra.items()
                },
                "median_solve_seconds": table["solve_seconds"].median(),
            }
        )
    return pd.DataFrame(rows)


def conditions_table(conditions: Sequence[Condition]) -> pd.DataFrame:
    columns = ["condition", "formulation", "holds", "value", "limit", "margin", "note"]
    table = pd.DataFrame({name: [getattr(each, name) for each in conditions] for name in columns})
    table.insert(3, "applies", [not each.lacking for each in conditions])
    return table.astype({"holds": "boolean"})


def _in_order(table: pd.DataFrame, periods: Periods, problem: ProblemSection) -> pd.DataFrame:
    places = [
        pd.Index(problem.formulations).get_indexer(table["formulation"]),
        pd.Index(periods.numbers).get_indexer(table["period"]),
    ]
    return table.iloc[np.lexsort(places)].reset_index(drop=True)
