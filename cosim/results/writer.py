"""Writing a run folder so that it is readable, and can be resumed, whenever its writer dies.

Steps go to disk in batches. Each batch writes the voltages, then the set-points, then steps.csv,
which marks them as whole, and last the checkpoint, from which a resumed run starts.
"""

import json
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pydantic_core import to_json

from cosim.arrays import Floats
from cosim.errors import InputError, RunError
from cosim.results import atomic, csv_files, layout, reservation
from cosim.results.folder import SETPOINT_COLUMNS, STEP_COLUMNS, current_summary

_BATCH_SECONDS = 0.5  # the most work that a kill can cost
_PART_ROWS = 10_000  # a part with this many is full
_RESERVE_BYTES = 64 * 1024  # given back when the run ends, so a full disk still takes the summary


@dataclass
class StepRecord:
    """Everything that one step adds to the folder."""

    time: datetime
    row: Mapping[str, Any]  # of steps.csv, after the time
    setpoints: Floats  # the numbers of setpoints.csv, with a row per terminal
    series: Mapping[str, Mapping[str, Floats]]  # Parquet folder -> column -> a value per name
    state: Mapping[str, Any] | None  # what a resumed run needs to take the next step


class RunWriter:
    """The only writer of one run folder.

    `names` are the nodes of each Parquet folder, and `labels` each terminal's device and name.
    """

    def __init__(
        self, folder: Path, names: Mapping[str, Sequence[str]], labels: Sequence[tuple[str, str]]
    ) -> None:
        self._labels = csv_files.encode(labels).split(b"\n")[:-1]
        self.folder = folder
        self.steps = 0  # on disk
        with _writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            self._lock = reservation.lock_folder(folder)
        self._parts = {name: _Parts(folder / name, nodes) for name, nodes in names.items()}
        self._columns = list(STEP_COLUMNS)
        self._batch: list[StepRecord] = []
        self._written_at = -math.inf
        self._torn = False  # a batch was cut short, so a later one would leave a gap

    def begin(self, summary: Mapping[str, Any], files: Mapping[str, str]) -> None:
        """Replace any earlier run with one of no steps. It reads as interrupted until it ends."""
        with _writing(self.folder):
            reservation.clear_run(self.folder)
            opening = {"format": layout.FORMAT, "status": "interrupted", "steps": 0, **summary}
            atomic.write_json(self.folder / layout.SUMMARY, opening, indent=2)
            for name, text in files.items():
                atomic.replace_file(self.folder / name, text.encode())
            atomic.replace_file(self.folder / layout.STEPS, csv_files.encode([self._columns]))
            atomic.replace_file(
                self.folder / layout.SETPOINTS, csv_files.encode([SETPOINT_COLUMNS])
            )
            for name in self._parts:
                (self.folder / name).mkdir(exist_ok=True)
            self._reserve()

    def resume(self, steps: int, **entries: Any) -> None:
        """Keep exactly the first `steps` steps, and go on. `entries` are for the summary."""
        with _writing(self.folder):
            for name in (layout.REPORT, layout.LOG):
                (self.folder / name).unlink(missing_ok=True)
            self._columns = _keep_rows(self.folder / layout.STEPS, steps)
            _keep_rows(self.folder / layout.SETPOINTS, steps * len(self._labels))
            for parts in self._parts.values():
                parts.keep(steps)
            close_run(self.folder, "interrupted", **entries)
            self._reserve()
        self.steps = steps

    def add(self, record: StepRecord) -> None:
        if self._batch:  # only the last state is written, and a state can be large
            self._batch[-1].state = None
        self._batch.append(record)
        self.flush_if_due()

    def flush_if_due(self) -> None:
        if time.monotonic() - self._written_at >= _BATCH_SECONDS:
            self.flush()

    def flush(self) -> None:
        batch, self._batch = self._batch, []
        if not batch or self._torn:
            return
        self._torn = True
        stamps = [f"{each.time},".encode() for each in batch]
        setpoints = csv_files.encode_numbers(
            [stamp + label for stamp in stamps for label in self._labels],
            np.concatenate([each.setpoints for each in batch]),
        )
        with _writing(self.folder):
            for name, parts in self._parts.items():
                parts.extend([(each.time, each.series[name]) for each in batch])
            csv_files.append(self.folder / layout.SETPOINTS, setpoints)
            self._append_steps([{"time": each.time, **each.row} for each in batch])
            if state := batch[-1].state:
                text = encode_checkpoint({"steps": self.steps + len(batch), **state})
                atomic.replace_file(self.folder / layout.CHECKPOINT, text)
        self._torn = False
        self.steps += len(batch)
        self._written_at = time.monotonic()

    def finish(self, status: str, **entries: Any) -> None:
        """Write the last steps and the summary, and let go of the folder."""
        try:
            self.flush()
            with _writing(self.folder):
                close_run(self.folder, status, **entries)
        finally:
            self.release()

    def release(self) -> None:
        self._lock.close()

    def _reserve(self) -> None:
        (self.folder / layout.RESERVE).write_bytes(bytes(_RESERVE_BYTES))

    def _append_steps(self, rows: Sequence[Mapping[str, Any]]) -> None:
        path = self.folder / layout.STEPS
        columns = list(dict.fromkeys([*self._columns, *chain.from_iterable(rows)]))
        if added := len(columns) - len(self._columns):
            # A method may report a figure for the first time at any step.
            atomic.replace_file(path, csv_files.widened(path, columns, added))
            self._columns = columns
        csv_files.append(path, csv_files.encode(map(row.get, columns) for row in rows))


def close_run(folder: Path, status: str, error: str | None = None, **entries: Any) -> None:
    """Bring summary.json up to date with the steps on disk, and say how the run ended."""
    (folder / layout.RESERVE).unlink(missing_ok=True)
    summary = current_summary(folder) | {"status": status, "error": error, **entries}
    atomic.write_json(folder / layout.SUMMARY, summary, indent=2)


def encode_checkpoint(state: Mapping[str, Any]) -> bytes:
    """JSON, with arrays as lists and NaN as null."""
    return to_json(state, inf_nan_mode="null", fallback=np.ndarray.tolist)


def read_checkpoint(folder: Path) -> dict[str, Any] | None:
    """The state after the last finished step, or None where no step has finished."""
    path = folder / layout.CHECKPOINT
    try:
        return json.loads(path.read_text("utf-8"))
    except FileNotFoundError:
        return None
    except (OSError, ValueError) as error:
        raise _cannot_resume(path, str(error)) from None


class _Parts:
    """A folder of Parquet files, each with some whole steps.

    Parquet cannot be appended to, so the last part is replaced whole until it is full. A batch is
    never split, so that a quick run writes each of its parts only once.
    """

    def __init__(self, folder: Path, names: Sequence[str]) -> None:
        self._folder = folder
        self._names = pa.array(names, pa.string())
        self._first = 0  # the step with which the last part begins
        self._open: list[tuple[datetime, Mapping[str, Floats]]] = []

    def extend(self, steps: Sequence[tuple[datetime, Mapping[str, Floats]]]) -> None:
        self._open += steps
        self._write(self._open)
        if len(self._open) * len(self._names) >= _PART_ROWS:
            self._first, self._open = self._first + len(self._open), []

    def keep(self, steps: int) -> None:
        """Drop what follows the first `steps` steps; the next step begins a new part."""
        kept = 0
        for path in sorted(self._folder.glob(layout.PARTS)):
            held = pq.read_metadata(path).num_rows // len(self._names)
            if kept == steps:
                path.unlink()
            elif kept + held > steps:
                _write_parquet(path, pq.read_table(path)[: (steps - kept) * len(self._names)])
            kept = min(kept + held, steps)
        if kept < steps:
            raise _cannot_resume(self._folder, f"it holds {kept} of the {steps} finished steps")
        self._first = steps

    def _write(self, steps: Sequence[tuple[datetime, Mapping[str, Floats]]]) -> None:
        count = len(self._names)
        times = np.array([moment for moment, _ in steps], "datetime64[us]")
        nodes = np.tile(np.arange(count, dtype=np.int32), len(steps))
        columns = {
            "time": pa.array(times.repeat(count)),
            "node": pa.DictionaryArray.from_arrays(nodes, self._names),
        }
        for name in steps[0][1]:
            values = np.concatenate([series[name] for _, series in steps])
            columns[name] = pa.array(values, from_pandas=True)  # NaN becomes empty
        _write_parquet(self._folder / f"part-{self._first:07d}.parquet", pa.table(columns))


def _write_parquet(path: Path, table: pa.Table) -> None:
    buffer = pa.BufferOutputStream()
    pq.write_table(
        table,
        buffer,
        use_dictionary=["time", "node"],
        compression={"time": "snappy", "node": "snappy"},  # voltages do not compress
        write_statistics=["time"],
        store_schema=False,
    )
    atomic.replace_file(path, memoryview(buffer.getvalue()))


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(f"cannot write the run folder {folder}: {error.strerror or error}") from None


def _keep_rows(path: Path, count: int) -> list[str]:
    if (header := csv_files.keep_rows(path, count)) is None:
        raise _cannot_resume(path, f"it has fewer than the {count} rows of the finished steps")
    return header


def _cannot_resume(path: Path, reason: str) -> InputError:
    return InputError(f"{path}: cannot resume, as {reason}. Start again with --force.")
