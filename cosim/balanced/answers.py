"""A formulation's answers over many periods, each checked by a load flow of its set-points."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cosim.arrays import Floats
from cosim.balanced.loadflow import load_flow
from cosim.balanced.opf import Opf
from cosim.balanced.solvers import Solution


@dataclass(frozen=True, eq=False)
class Answers:
    """The last axis of each array is the period. What was not computed is NaN."""

    statuses: list[str]
    figures: dict[str, Floats]  # columns of results.csv
    storage: dict[str, Floats]  # (units, periods)
    buses: dict[str, Floats]  # (buses, periods)


def solve_periods(opf: Opf, series: Mapping[str, Floats]) -> Answers:
    """Solve `opf.steps` periods at a time. Periods with the same values are solved once."""
    steps, setting = opf.steps, opf.setting
    known: dict[bytes, Solution] = {}
    solutions = []
    for first in range(0, len(series["load"]), steps):
        values = {name: each[first : first + steps] for name, each in series.items()}
        key = b"".join(each.tobytes() for each in values.values())
        if key not in known:
            known[key] = opf.solve(values)
        solutions.append(known[key])

    def output(name: str) -> Floats:
        empty = np.full(opf.shapes[name], np.nan)
        return np.hstack([solution.outputs.get(name, empty) for solution in solutions])

    grid, residual = setting.feeder.grid, output("residual")
    drawn = output("p_drawn") + 1j * output("q_drawn")
    flow = load_flow(grid, drawn)
    lowest, highest = flow.voltage[1:].min(axis=0), flow.voltage[1:].max(axis=0)
    outside = np.maximum(highest - setting.v_max, setting.v_min - lowest)
    overload = (flow.current - grid.lines.i_max[:, None]).max(axis=0)
    burnt = output("storage_residual")
    figures = {
        "objective": output("objective")[0],
        "import_pu": output("import_p")[0],
        "max_residual": np.abs(residual).max(axis=0),
        "voltage_violation_pu": np.maximum(outside, 0),
        "current_violation_pu": np.maximum(overload, 0),
        "solve_seconds": np.repeat([solution.seconds / steps for solution in solutions], steps),
        "import_q_pu": output("import_q")[0],
        "losses_pu": output("losses")[0],
        "v_min_pu": lowest,
        "v_max_pu": highest,
        "storage_residual": np.abs(burnt).max(axis=0) if len(burnt) else lowest * np.nan,
    }
    storage = {f"{name}_pu": output(f"storage_{name}") for name in ("p", "q", "loss")}
    buses = {
        "p_pu": -drawn.real,
        "q_pu": -drawn.imag,
        "v_pu": np.sqrt(np.maximum(output("v"), 0)),
        "load_flow_v_pu": flow.voltage,
        "residual": np.vstack([lowest * np.nan, residual]),
    }
    statuses: list[str] = [solution.status for solution in solutions for _ in range(steps)]
    return Answers(statuses, figures, {**storage, "soc": output("storage_soc")}, buses)
