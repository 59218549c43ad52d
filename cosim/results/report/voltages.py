"""What a report needs of a run's voltages, read one Parquet part at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from cosim.arrays import Floats, Ints
from cosim.errors import InputError
from cosim.results import layout

_DEAD_PU = 0.05


@dataclass(frozen=True, eq=False)
class Errors:
    """Predicted minus realised voltage per step, over all nodes. NaN with no prediction."""

    lowest: Floats
    highest: Floats
    worst_node: str  # of the whole run
    worst_step: int


def prediction_errors(run_folder: Path, steps: int) -> Errors:
    lowest, highest = np.full((2, steps), np.nan)
    worst, worst_node, worst_step = -1.0, "", 0
    parts = read_parts(run_folder / layout.VOLTAGES, ("predicted_pu", "realised_pu"), steps)
    for first, nodes, (predicted, realised) in parts:
        error = predicted - realised
        lowest[first : first + len(error)] = np.fmin.reduce(error, axis=1)
        highest[first : first + len(error)] = np.fmax.reduce(error, axis=1)
        size = np.nan_to_num(np.abs(error), nan=-1)
        step, node = np.unravel_index(size.argmax(), size.shape)
        if size[step, node] > worst:
            worst, worst_node, worst_step = size[step, node], nodes[node], first + int(step)
    return Errors(lowest, highest, worst_node, worst_step)


def limited_voltages(run_folder: Path, names: Sequence[str], steps: Ints) -> Floats:
    """(steps, names) realised voltages at steps in rising order. NaN where de-energised."""
    folder = run_folder / layout.MONITORS
    if not folder.is_dir():
        folder = run_folder / layout.VOLTAGES
    found = np.full((len(steps), len(names)), np.nan)
    columns = None
    for first, nodes, (realised,) in read_parts(folder, ("realised_pu",), steps[-1] + 1):
        if columns is None:
            position = {node: index for index, node in enumerate(nodes)}
            columns = np.array([position.get(name, -1) for name in names], np.int64)
        here = (steps >= first) & (steps < first + len(realised))
        found[here] = np.where(columns >= 0, realised[steps[here] - first][:, columns], np.nan)
    return np.where(found > _DEAD_PU, found, np.nan)


def read_parts(
    folder: Path, columns: Sequence[str], steps: int
) -> Iterator[tuple[int, list[str], list[Floats]]]:
    """Each part's first step, the nodes, and each column as (steps, nodes), up to `steps`."""
    first = 0
    nodes: list[str] = []
    for path in sorted(folder.glob(layout.PARTS)):
        if first >= steps:
            return
        try:
            with pq.ParquetFile(path) as part:
                nodes = nodes or part.read(["node"], use_threads=False)["node"].unique().to_pylist()
                table = part.read(list(columns), use_threads=False)
            values = [table[name].to_numpy().reshape(-1, len(nodes)) for name in columns]
        except (OSError, ValueError, KeyError, pa.ArrowException) as error:
            raise InputError(f"{path}: is damaged ({error}). Run the scenario again.") from None
        yield first, nodes, [each[: steps - first] for each in values]
        first += len(values[0])
