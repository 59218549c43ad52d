"""setpoints.csv in blocks of steps, since a large fleet's table does not fit in memory."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.results import layout
from cosim.results.folder import SETPOINT_COLUMNS, Run, read_in_chunks

VALUES = SETPOINT_COLUMNS[3:]
# A spreadsheet holds no more, so a file that one has sorted is a single block.
_ROWS_AT_ONCE = 2**20


class SetpointBlocks:
    """Yields (steps, terminals, `VALUES`) for the finished steps, with NaN for a missing row.

    `labels` are each terminal's device and name.
    """

    def __init__(self, run: Run, labels: Sequence[tuple[str, str]]) -> None:
        self._run, self._labels = run, labels
        self.rows = 0  # read so far
        self.strangers = 0  # those of them that name no terminal

    def __iter__(self) -> Iterator[Floats]:
        run, width = self._run, len(self._labels)
        times = pd.Index(run.steps["time"])
        if not width:
            yield np.empty((len(times), 0, len(VALUES)))
            return
        labels, size = pd.MultiIndex.from_tuples(self._labels), -(-_ROWS_AT_ONCE // width)
        # An unfinished run may have begun the rows of a further step.
        most = None if run.summary["status"] == "complete" else len(times) * width
        chunks = read_in_chunks(run.path / layout.SETPOINTS, SETPOINT_COLUMNS, size * width, most)
        for first in range(0, len(times), size):
            own = times[first : first + size]
            block = np.full((len(own), width, len(VALUES)), np.nan)
            if (table := next(chunks, None)) is not None:
                step = own.unique().get_indexer(table["time"])
                terminal = labels.get_indexer(
                    pd.MultiIndex.from_frame(table[["device", "terminal"]])
                )
                known = (step >= 0) & (terminal >= 0)
                block[step[known], terminal[known]] = table[list(VALUES)].to_numpy(float)[known]
                self.rows += len(table)
                self.strangers += int((terminal < 0).sum())
            if first + size >= len(times):
                self.rows += sum(map(len, chunks))
            yield block
