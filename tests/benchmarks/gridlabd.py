"""GridLAB-D against the controller's model and against OpenDSS, and what `validate` finds.

Run as `python -m tests.benchmarks.gridlabd [--short] [TABLE...]`.
The tables `models` and `conversion`, and one row of `loop`, need the public feeders.
"""

import argparse
import shutil
import statistics
import tempfile
import time
from contextlib import closing
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import cosim
from cosim.network.gridlabd.read import read_model
from cosim.plants.gridlabd import export_glm
from cosim.plants.plant import ENGINES, open_engine
from tests.benchmarks.feeders import MASTERS
from tests.benchmarks.public import if_present, required
from tests.benchmarks.tables import print_header, print_row
from tests.circuits import case_of

NONE = np.zeros(0)
SHORT_MASTERS = 6


def run(scenario, folder, short, **keys):
    keys = {"time.duration": "3min" if short else "30min", "controller.bound": False, **keys}
    out = tempfile.mkdtemp(dir=folder)
    return cosim.run(scenario, out=out, overrides=keys, report=False, force=True)


def loop(folder, short):
    yield "Feeder", "Loads", "Solver", "Steps", "Prediction error, p.u.", "Losses against OpenDSS"
    for name, loads in product(("ieee13", "ieee123"), ("constant_power", "native")):
        keys = {"feeder.load_model": loads}
        truth = run(name, folder, short, **keys).summary["losses_kwh"]
        for solver in ("FBS",) if short else ("FBS", "NR"):
            keys |= {"plant.engine": "gridlabd", "plant.solver": solver}
            done = run(name, folder, short, **keys).summary
            error, loss = done["max_voltage_error_pu"], 100 * abs(done["losses_kwh"] / truth - 1)
            yield name, loads, solver, done["steps"], f"{error:.0e}", f"{loss:.5f}%"
    if not (model := if_present("feeders/gridlabd/taxonomy/test_R1-12.47-4.glm")):
        return
    cosim.init(model, out=folder / "r1.toml")
    done = run(folder / "r1.toml", folder, short).summary
    yield "R1-12.47-4", "native", "FBS", done["steps"], f"{done['max_voltage_error_pu']:.0e}", ""


def magnitudes(case, share):
    load = np.array([share if each.follows == "load" else 1 for each in case.feeder.loads])
    with closing(open_engine(case)) as engine:
        voltages = engine.solve(load, NONE, NONE, 0).voltages
    return dict(zip(case.feeder.nodes, abs(voltages), strict=True))


def laws(folder, short):
    shares = (0.4, 1.0, 1.3)
    yield "Feeder", *(f"Load {share:g}" for share in shares)
    for name in ("ieee13", "ieee123"):
        case = case_of(name)
        exported = case_of(export_glm(case, Path(tempfile.mkdtemp(dir=folder)))[0])
        pairs = [(magnitudes(case, share), magnitudes(exported, share)) for share in shares]
        errors = [max(abs(dss[n] - glm[f"bus_{n}"]) for n in dss) for dss, glm in pairs]
        yield name, *(f"{error:.0e}" for error in errors)


def models(folder, short):
    yield "File", "Nodes", "Solver", "`check` error, p.u."
    paths = sorted(required("feeders/gridlabd").rglob("test_*.glm"))
    for path in paths[: SHORT_MASTERS if short else None]:
        row = cosim.check(path).iloc[0]
        used = read_model(path).snapshot.solver
        yield f"`{path.name}`", f"{row['nodes']:,}", used, f"{row['max_voltage_error_pu']:.0e}"


def conversion(folder, short):
    yield "Feeder", "Nodes", "Solver", "Voltage error, p.u.", "Loss error"
    for title, master in list(MASTERS.items())[: SHORT_MASTERS if short else None]:
        case = case_of(required(f"feeders/opendss/{master}"))
        ones, size = np.ones(len(case.feeder.loads)), f"{len(case.feeder.nodes):,}"
        try:
            with closing(open_engine(case, "gridlabd")) as engine:
                flow = engine.solve(ones, NONE, NONE, 0)
        except cosim.InputError:
            yield title, size, "", "refused", ""
            continue
        with closing(open_engine(case, "opendss")) as other:
            truth = other.solve(ones, NONE, NONE, 0)
        solver = "NR" if any("with NR" in note for note in engine.warnings) else "FBS"
        error, loss = abs(flow.voltages - truth.voltages).max(), flow.losses_kw / truth.losses_kw
        yield title, size, solver, f"{error:.0e}", f"{100 * abs(loss - 1):.5f}%"


def validation(folder, short):
    yield "Run", "Engine", "Verdict", "Worst voltage error, p.u.", "RMS, p.u.", "Worst loss error"
    honest = run("ieee123", folder, short).path
    changed = shutil.copytree(honest, folder / "changed")
    table = pd.read_csv(changed / "setpoints.csv", dtype={"terminal": str})
    row = table["q_kvar"].idxmax()
    table.loc[row, ["q_command_kvar", "q_kvar"]] -= 1
    table.to_csv(changed / "setpoints.csv", index=False)
    for title, path in (("as run", honest), ("one set-point 1 kvar lower", changed)):
        for row in cosim.validate(path).itertuples():
            errors = f"{row.max_voltage_error_pu:.0e}", f"{row.rms_voltage_error_pu:.0e}"
            yield title, row.engine, row.verdict, *errors, f"{row.loss_error_percent:.5f}%"


def speed(folder, short):
    yield "Engine", "Start, s", "Median step of IEEE 123, ms"
    for name, solver in (*product(ENGINES, ["FBS"]), ("gridlabd", "NR")):
        case, rng = case_of("ieee123", {"plant.solver": solver}), np.random.default_rng(0)
        began, steps = time.perf_counter(), []
        with closing(open_engine(case, name)) as engine:
            start = time.perf_counter() - began
            for share in 0.7 + rng.normal(0, 0.01, 20 if short else 200):
                began = time.perf_counter()
                engine.solve(np.full(len(case.feeder.loads), share), NONE, NONE, 60)
                steps.append(time.perf_counter() - began)
        title = f"{name}, {solver}" if name == "gridlabd" else name
        yield title, f"{start:.2f}", f"{1e3 * statistics.median(steps):.1f}"


TABLES = {table.__name__: table for table in (loop, laws, models, conversion, validation, speed)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(TABLES))
    parser.add_argument("--short", action="store_true", help="three-minute runs, small feeders")
    options = parser.parse_args()
    for name in options.tables or TABLES:
        with tempfile.TemporaryDirectory() as folder:
            rows = TABLES[name](Path(folder), options.short)
            print_header(*next(rows))
            for cells in rows:
                print_row(*cells)


if __name__ == "__main__":
    main()
