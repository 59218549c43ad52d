"""Reading a run folder, whether the run finished, failed or is still going."""

import io
import json
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from cosim.errors import InputError
from cosim.results import layout
from cosim.results.bill import bill
from cosim.results.cells import from_text
from cosim.results.totals import totals
from cosim.results.words import describe

if TYPE_CHECKING:
    from cosim.scenario.schema import Scenario

STEP_COLUMNS = (
    *("time", "status", "objective", "lower_bound", "gap_percent", "solve_seconds", "losses_kw"),
    *("head_p_kw", "head_q_kvar", "v_min_pu", "v_max_pu", "voltage_error_pu", "violation_pu"),
)
SETPOINT_COLUMNS = (
    *("time", "device", "terminal", "p_command_kw", "q_command_kvar", "p_kw", "q_kvar", "soc"),
)
VOLTAGE_COLUMNS = ("time", "node", "predicted_pu", "realised_pu")
_TEXT_COLUMNS: tuple[str, ...] = ("status", "worst_node", "note", "settings", "device", "terminal")
_TEXT_COLUMNS += ("positions", "commanded_positions")
_AS_WRITTEN: dict[str, Any] = {
    "dtype": dict.fromkeys(_TEXT_COLUMNS, str),
    "keep_default_na": False,
    "na_values": [""],
}


@dataclass(frozen=True)
class Run:
    """A run folder. Each table is read on first use, and holds the finished steps only.

    Printing it gives the run's closing summary.

    Attributes:
        path: The folder.
    """

    path: Path

    @cached_property
    def steps(self) -> pd.DataFrame:
        """A row for each step, with its `status`, `losses_kw`, `head_p_kw`, `v_max_pu` and more."""
        return _read_csv(self.path / layout.STEPS, STEP_COLUMNS)

    @cached_property
    def setpoints(self) -> pd.DataFrame:
        """A row for each step and device terminal, with `p_kw`, `q_kvar` and `soc` as realised."""
        return self._finished(_read_csv(self.path / layout.SETPOINTS, SETPOINT_COLUMNS))

    @cached_property
    def voltages(self) -> pd.DataFrame:
        """A row for each step and node, with `predicted_pu` and `realised_pu`."""
        return self.read_voltages()

    def read_voltages(
        self, times: Sequence[Any] | None = None, nodes: Sequence[str] | None = None
    ) -> pd.DataFrame:
        """Read the voltages at some times or nodes, without holding all of them in memory.

        Args:
            times: The starts of the steps to read, as datetimes or texts. The default is all.
            nodes: The nodes to read, such as "611.3". The default is all.

        Returns:
            A table of `time`, `node`, `predicted_pu` and `realised_pu`. Voltages are to ground.
        """
        filters: list[tuple[str, str, list[Any]]] = []
        if times is not None:
            filters.append(("time", "in", list(pd.to_datetime(list(times)))))
        if nodes is not None:
            filters.append(("node", "in", list(nodes)))
        parts = sorted((self.path / layout.VOLTAGES).glob(layout.PARTS))
        if not parts or not all(wanted for _, _, wanted in filters):
            return pd.DataFrame(columns=list(VOLTAGE_COLUMNS))
        try:
            # Without `partitioning`, a folder named like method=local would become a column.
            return self._finished(
                pd.read_parquet(parts, filters=filters or None, partitioning=None)
            )
        except (OSError, ValueError) as error:
            raise InputError(f"{self.path / layout.VOLTAGES}: is damaged: {error}") from None

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        summary = layout.read_summary(self.path) or {}
        if summary.get("status") != "complete" and summary.get("steps") != len(self.steps):
            summary |= self._totals(summary)  # the writer is still at work, or was killed
        return summary

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The resolved scenario as plain data. It needs none of the files that it names."""
        return tomllib.loads(_read_text(self.path / layout.SCENARIO))

    @cached_property
    def scenario(self) -> "Scenario":
        """The resolved scenario. The files that it names need not be on this machine."""
        from cosim.scenario.load import load_saved_scenario

        return load_saved_scenario(self.path / layout.SCENARIO)

    @cached_property
    def network(self) -> dict[str, Any]:
        """The feeder's buses, branches and device sites."""
        return json.loads(_read_text(self.path / layout.NETWORK))

    def __str__(self) -> str:
        return "\n".join(f"{label:<11} {words}" for label, words in describe(self.summary))

    def _totals(self, summary: dict[str, Any]) -> dict[str, Any]:
        scenario = self.scenario if summary.get("demand_charges") else None
        return totals(self.steps) | bill(self.steps, scenario)

    def _finished(self, table: pd.DataFrame) -> pd.DataFrame:
        # steps.csv is written after the other tables, so it says which steps are whole.
        whole = table["time"].isin(self.steps["time"])
        return table if whole.all() else table[whole].reset_index(drop=True)


def current_summary(folder: Path) -> dict[str, Any]:
    """summary.json, with its totals worked out afresh from the steps on disk."""
    summary = layout.read_summary(folder) or {}
    return summary | Run(folder)._totals(summary)


def open_run(folder: str | Path) -> Run:
    """Open a run folder, even one whose run failed or is still going.

    Args:
        folder: A folder that `cosim run` or `cosim dispatch` wrote.

    Returns:
        The run. It needs none of the input files.

    Raises:
        InputError: The folder holds no run, or one of a later format.
    """
    path = Path(folder).expanduser()
    if not path.is_dir():
        raise InputError(f"{path}: no such folder. Name a folder that `cosim run` wrote.")
    summary = layout.read_summary(path)
    if summary is None:
        inside = sorted(str(each.parent) for each in path.glob(f"*/{layout.SUMMARY}"))
        mend = f"Did you mean {inside[0]}?" if inside else "Name a folder that `cosim run` wrote."
        raise InputError(f"{path}: is not a run folder: it has no valid {layout.SUMMARY}. {mend}")
    if summary["format"] != layout.FORMAT:
        raise InputError(
            f"{path / layout.SUMMARY}: format is {summary['format']!r}, and this version reads"
            f" format {layout.FORMAT}. Upgrade feeder-cosim."
        )
    return Run(path.resolve())


def _read_text(path: Path) -> str:
    try:
        return path.read_text("utf-8-sig")
    except (OSError, UnicodeError) as error:
        raise InputError(f"{path}: cannot be read ({error}). Run the scenario again.") from None


def _read_csv(path: Path, required: Sequence[str]) -> pd.DataFrame:
    unfinished = (layout.read_summary(path.parent) or {}).get("status") != "complete"
    with _as_written(path):
        data = b"" if unfinished and not path.exists() else path.read_bytes()
        if unfinished:  # a kill can cut the last row
            data = data[: data.rfind(b"\n") + 1] or ",".join(required).encode()
        return _typed(pd.read_csv(io.BytesIO(data), **_AS_WRITTEN), required)


def read_in_chunks(
    path: Path, required: Sequence[str], size: int, most: int | None
) -> Iterator[pd.DataFrame]:
    """The first `most` rows of a table, or all, `size` at a time."""
    with _as_written(path), pd.read_csv(path, chunksize=size, nrows=most, **_AS_WRITTEN) as chunks:
        for chunk in chunks:
            yield _typed(chunk, required)


def _typed(table: pd.DataFrame, required: Sequence[str]) -> pd.DataFrame:
    table = table.dropna(how="all").reset_index(drop=True)
    if missing := [name for name in required if name not in table]:
        raise ValueError(f"it has no column {missing[0]!r}")
    table["time"] = pd.to_datetime(table["time"], format="ISO8601")
    for name in table.columns.drop("time"):
        if name in _TEXT_COLUMNS:
            codes, texts = table[name].fillna("").factorize()
            table[name] = texts.map(from_text).astype(str).take(codes)
        elif name in required:
            table[name] = table[name].astype(float)
    return table


@contextmanager
def _as_written(path: Path) -> Iterator[None]:
    """A table that was changed since the writer left it is refused, never guessed at."""
    try:
        yield
    except (OSError, UnicodeError) as error:
        raise InputError(f"{path}: cannot be read ({error}). Run the scenario again.") from None
    except ValueError as error:
        reason = str(error).splitlines()[0].split(". You might")[0]
        raise InputError(
            f"{path}: is not as the run wrote it: {reason}. If a spreadsheet saved it, restore the"
            " original or run the scenario again."
        ) from None
