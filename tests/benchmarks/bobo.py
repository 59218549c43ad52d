"""Tables II to IV of Bobo, Venzke and Chatzivasileiadis, over their year of hours.

    python -m tests.benchmarks.bobo --cache DIR             # the whole year; it resumes
    python -m tests.benchmarks.bobo --cache DIR --blocks 1  # a short run
    python -m tests.benchmarks.bobo --cache DIR --blocks 0  # print what the cache holds

The year is cut into blocks that each sample it evenly, so a partial run is a fair one.
"""

import argparse
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from cosim.balanced.answers import solve_periods
from cosim.balanced.comparison import SOLVED
from cosim.balanced.opf import Opf
from tests.benchmarks.public import required
from tests.benchmarks.tables import print_table

FEEDERS = ("ieee34", "ieee123")
BLOCKS = 73  # block k holds the hours k, k + 73, ...: five at each time of day
INEXACT = 1e-2
UNREACHABLE_PU = 20.0


@dataclass(frozen=True)
class Case:
    formulation: str
    network: str  # as in the paper: NS-NC, NS-C or S-C, with * for variable capacitors
    fixed_q: float | None = None
    target_q: float | None = None
    penalty: float = 0.0
    i_max: float | None = None

    def __str__(self):
        return " ".join(f"{value}" for value in vars(self).values())


# Peak and mean sub-optimality and infeasible hours, on IEEE 34 and then on IEEE 123.
TABLE_2 = {
    Case("gan", "NS-NC"): ((12.8, 0.87, 0), (0.26, 0.006, 0)),
    Case("huang", "NS-NC"): ((106, 9.4, 90), (None, None, 100)),
    Case("huang", "NS-NC*"): ((124, 24, 13), (145, 21, 0)),
    Case("huang", "NS-C"): ((104, 9.9, 90), (None, None, 100)),
    Case("huang", "NS-C*"): ((122, 24, 13), (68, 19, 0)),
    Case("nick", "NS-C*"): ((16.1, 0.84, 0), (3.7, 0.6, 0)),
    Case("nick", "S-C"): ((12.7, 0.84, 0), (3.8, 0.6, 0)),
}
METHODS = (Case("gan", "NS-NC"), Case("huang", "NS-C*"), Case("nick", "S-C"))
# Inexact hours of each method, on IEEE 34 and then on IEEE 123.
TABLE_3 = {
    "Q fixed at 0": ({"fixed_q": 0.0}, ((0.4, 0, 0.4), (0, 0, 0))),
    "Q target too low": ({"target_q": -UNREACHABLE_PU}, ((0, 0, 0), (0, 0, 0))),
    "Q target too high": ({"target_q": UNREACHABLE_PU}, ((100, 100, 100), (100, 43, 100))),
    "Q target 0": ({"target_q": 0.0}, ((100, 100, 100), (100, 100, 100))),
}
# Inexact hours without and with the penalty. The third row's variable capacitors mark it as
# Huang's, though it is printed as Nick's; IEEE 123's 19% is for the 4 p.u. of the text.
TABLE_4 = [
    {"ieee34": (Case("gan", "NS-C", i_max=2.0), 25, 0), "ieee123": (Case("gan", "NS-C"), 19, 0)},
    *(
        {
            "ieee34": (replace(method, target_q=0.0), 100, 0.3 * (method.formulation == "nick")),
            "ieee123": (replace(method, target_q=0.0), 100, 0),
        }
        for method in METHODS
    ),
]


def cases(feeder):
    third = [replace(method, **change) for change, _ in TABLE_3.values() for method in METHODS]
    fourth = [replace(row[feeder][0], penalty=each) for row in TABLE_4 for each in (0.0, 0.01)]
    return list(dict.fromkeys([*TABLE_2, *third, *fourth]))


@cache
def base_setting(feeder, network):
    from cosim.balanced.setting import read_setting
    from cosim.balanced.study import load_study

    shunts, limits = network.rstrip("*").split("-")
    keys = {
        "feeder.lines": required(f"feeders/balanced/{feeder}_lines.csv"),
        "feeder.buses": required(f"feeders/balanced/{feeder}_buses.csv"),
        "feeder.shunts": shunts == "S",
        "feeder.current_limits": limits == "C",
        "feeder.variable_capacitors": network.endswith("*"),
    }
    return read_setting(load_study({}, keys))


@cache
def compiled(feeder, case, unrelaxed=False):
    setting = base_setting(feeder, case.network)
    if case.i_max:
        limits = np.full(len(setting.feeder.grid.lines), case.i_max)
        setting = replace(setting, feeder=setting.feeder.with_lines(i_max=limits))
    setting = replace(
        setting,
        objective="import" if case.target_q is None else "reactive_target",
        fix_reactive_import=case.fixed_q is not None,
        current_penalty=case.penalty,
    )
    return Opf(setting, case.formulation, unrelaxed=unrelaxed)


def solve(feeder, case, hours, unrelaxed=False):
    wanted_q = np.full(len(hours), case.target_q or case.fixed_q or 0.0)
    series = {name: hours[name].to_numpy() for name in ("load", "solar")}
    answers = solve_periods(
        compiled(feeder, case, unrelaxed), series | {"reactive_import": wanted_q}
    )
    table = pd.DataFrame({"status": answers.statuses, **answers.figures}, index=hours.index)
    return table[["status", "import_pu", "import_q_pu", "max_residual"]]


def least_import(feeder, network, hours):
    """The non-convex optimum: the plain relaxation's where that is exact, else IPOPT's."""
    relaxed = solve(feeder, Case("socp", network), hours)
    inexact = hours[~(relaxed["max_residual"] < 1e-4)]
    if len(inexact):
        relaxed.loc[inexact.index] = solve(feeder, Case("nonconvex", network), inexact)
    return relaxed["import_pu"]


def solve_block(feeder, hours):
    tables = {case: solve(feeder, case, hours) for case in cases(feeder)}
    for network in dict.fromkeys(case.network for case in TABLE_2):
        users = [tables[case] for case in TABLE_2 if case.network == network]
        needed = hours[np.any([table["status"].isin(SOLVED) for table in users], axis=0)]
        best = least_import(feeder, network, needed) if len(needed) else np.nan
        for table in users:
            table["extra_import_pu"] = table["import_pu"] - best
    for case, table in tables.items():
        # Table III counts only the hours in which the problem is feasible before it is relaxed.
        doubtful = hours[table["max_residual"] >= INEXACT]
        if case.fixed_q is not None and len(doubtful):
            table.loc[doubtful.index, "status"] = solve(feeder, case, doubtful, True)["status"]
    named = {(feeder, str(case)): table for case, table in tables.items()}
    return pd.concat(named, names=["feeder", "case", "period"]).reset_index()


def read_year():
    """The hours, each with its block and the first hour in block order that has its values."""
    year = pd.read_csv(required("feeders/balanced/year.csv"))
    # Steps of 45, near the golden section of 73, spread the first blocks over the days too.
    order = {(45 * rank) % BLOCKS: rank for rank in range(BLOCKS)}
    year["block"] = (year["period"] % BLOCKS).map(order)
    year = year.sort_values(["block", "period"])
    year["twin"] = year.groupby(["load", "solar"])["period"].transform("first")
    return year.set_index("period")


def fill_block(folder, block):
    year = read_year()
    hours = year[(year["block"] == block) & (year["twin"] == year.index)]
    draft = folder / f"{block}.tmp"
    pd.concat([solve_block(feeder, hours) for feeder in FEEDERS]).to_parquet(draft)
    draft.replace(folder / f"{block}.parquet")


def read_cache(folder):
    """Every hour of the finished blocks, by feeder and case."""
    done = next(block for block in range(BLOCKS + 1) if not (folder / f"{block}.parquet").exists())
    if not done:
        raise SystemExit(f"{folder} holds no finished block.")
    solved = pd.concat(pd.read_parquet(folder / f"{block}.parquet") for block in range(done))
    year = read_year()
    twins = year.loc[year["block"] < done, "twin"]
    groups = solved.set_index("period").groupby(["feeder", "case"])
    return {key: table.loc[twins] for key, table in groups}, len(twins)


def cell(ours, published, points=0.0):
    """Ours, then the published figure; bold unless within a tenth of it, or these points."""
    shown = ["none" if x is None or np.isnan(x) else f"{x:.3g}" for x in (ours, published)]
    if "none" in shown:
        agree = shown[0] == shown[1]
    else:
        agree = abs(ours - published) <= (points or 0.1 * published)
    return "{} ({})".format(*shown) if agree else "**{} ({})**".format(*shown)


def inexact_percent(table, threshold=INEXACT):
    return 100 * (table.loc[table["status"].isin(SOLVED), "max_residual"] >= threshold).mean()


def print_tables(results, hours):
    statuses = pd.concat(table["status"] for table in results.values()).value_counts()
    print(f"{hours:,} of 8,760 hours. Answers: {statuses.to_dict()}.")
    print("Ours (published); bold where they differ by over a tenth, or 3 points of a share.")

    rows = []
    for case, published in TABLE_2.items():
        rows.append([f"{case.formulation} {case.network}".replace("*", "\\*")])
        for feeder, (peak, mean, infeasible) in zip(FEEDERS, published, strict=True):
            table = results[feeder, str(case)]
            peak_load = base_setting(feeder, case.network).feeder.load.real.sum()
            extra = 100 * table["extra_import_pu"] / peak_load
            share = 100 * (table["status"] == "infeasible").mean()
            rows[-1] += [cell(extra.max(), peak), cell(extra.mean(), mean)]
            rows[-1] += [cell(share, infeasible, 3)]
    header = [f"{size}: {what}" for size in (34, 123) for what in ("peak", "mean", "infeasible")]
    title = "Table II: sub-optimality in % of peak load, and % of hours infeasible"
    print_table(title, ["Case", *header], rows)

    rows = [
        [name]
        + [
            cell(inexact_percent(results[feeder, str(replace(method, **change))]), share, 3)
            for feeder, shares in zip(FEEDERS, published, strict=True)
            for method, share in zip(METHODS, shares, strict=True)
        ]
        for name, (change, published) in TABLE_3.items()
    ]
    header = [f"{size}: {method.formulation}" for size in (34, 123) for method in METHODS]
    print_table("Table III: % of feasible hours inexact", ["Reactive import", *header], rows)

    rows = []
    for row in TABLE_4:
        first = row["ieee34"][0]
        goal = "least import" if first.target_q is None else "Q target 0"
        rows.append([f"{first.formulation} {first.network}, {goal}".replace("*", "\\*")])
        for feeder, (case, *published) in row.items():
            # The paper counts only the hours in which the target can be met.
            missed = results[feeder, str(case)]["import_q_pu"].abs().to_numpy() >= INEXACT
            counted = ~missed | (case.target_q is None)
            for penalty, share in zip((0.0, 0.01), published, strict=True):
                table = results[feeder, str(replace(case, penalty=penalty))]
                rows[-1].append(cell(inexact_percent(table[counted]), share, 3))
    header = [f"{size}: penalty {penalty}" for size in (34, 123) for penalty in (0, 0.01)]
    print_table("Table IV: % of hours inexact", ["Case", *header], rows)


def print_threshold_cases(results):
    rows = []
    for (feeder, case), table in results.items():
        shares = [inexact_percent(table, threshold) for threshold in (INEXACT, INEXACT / 10)]
        if shares[1] - shares[0] > 1:
            rows.append([feeder, case, *(f"{share:.3g}" for share in shares)])
    title = "Cases whose % of hours inexact rests on the residual's threshold"
    print_table(title, ["Feeder", "Case", f"{INEXACT:g}", f"{INEXACT / 10:g}"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cache", type=Path, required=True, help="a folder for finished blocks")
    parser.add_argument("--blocks", type=int, default=BLOCKS, help="of 120 hours each")
    parser.add_argument("--workers", type=int, default=-1, help="by default, one per core")
    arguments = parser.parse_args()
    required("feeders/balanced")
    folder = arguments.cache
    folder.mkdir(parents=True, exist_ok=True)
    wanted = range(min(arguments.blocks, BLOCKS))
    missing = [block for block in wanted if not (folder / f"{block}.parquet").exists()]
    pool = Parallel(arguments.workers, verbose=10)
    pool(delayed(fill_block)(folder, block) for block in missing)
    results, hours = read_cache(folder)
    print_tables(results, hours)
    print_threshold_cases(results)


if __name__ == "__main__":
    from tests.benchmarks import bobo  # so that workers find the functions by name

    bobo.main()
