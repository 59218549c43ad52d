"""`cosim report`: runs or a balanced study as one HTML file, or as figures for a notebook."""

import json
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from cosim.errors import InputError, RunError
from cosim.results import atomic, layout
from cosim.results.folder import Run, open_run
from cosim.results.report.comparison import Unreadable, comparison_document
from cosim.results.report.document import Chart, Document
from cosim.results.report.page import SIGNATURE, render
from cosim.results.report.single import run_document, voltage_limits
from cosim.results.report.study import is_study, study_document
from cosim.results.report.tables import read_own_table

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

Folder = str | os.PathLike[str] | Run
MOST_RUNS = 2000
_COMPARISON, _SWEEP_TABLE = "comparison.html", "sweep.csv"


def report(
    *folders: Folder | Iterable[Folder], out: str | Path | None = None, force: bool = False
) -> Path:
    """Write one self-contained HTML report. Several runs are compared.

    Args:
        *folders: Run folders or `Run` objects, a folder of runs, or a balanced study.
        out: The file to write, or a folder for it. By default the report of one folder is
            `report.html` in it, and that of several is `comparison.html` in the working directory.
        force: Replace a file that is not a report. An earlier report is always replaced.

    Returns:
        The path of the report.
    """
    paths = _paths(folders)
    target = paths[0] / layout.REPORT if len(paths) == 1 else Path(_COMPARISON)
    if out is not None:
        given = Path(out).expanduser()
        target = given / target.name if given.is_dir() or not given.suffix else given
    document = _document(paths)
    try:
        _check_target(target, force)
        target.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{target}: cannot be written ({error.strerror}). Give another --out."
        ) from None
    page = render(document, target.resolve().parent)
    try:
        atomic.replace_file(target, page)
    except OSError as error:
        raise RunError(f"cannot write {target}: {error.strerror}. Give another --out.") from None
    return target


def figures(*folders: Folder | Iterable[Folder]) -> dict[str, "Figure"]:
    """Make the charts of a report, to show in a notebook or to change.

    Args:
        *folders: Run folders or `Run` objects, a folder of runs, or a balanced study.

    Returns:
        Plotly figures by name, such as "envelope" and "losses". Those with no data are left out.
    """
    from plotly.graph_objects import Figure

    found = {}
    for part in _document(_paths(folders)).parts:
        if isinstance(part, Chart) and part.figure:
            page_layout = part.figure["layout"]
            titled = page_layout | {
                "title": {
                    "text": part.title,
                    "x": 0.01,
                    "y": 1,
                    "yanchor": "top",
                    "pad": {"t": 12},
                },
                "margin": page_layout["margin"] | {"t": 76},
                "height": page_layout["height"] + 40,
                "template": "none",
            }
            found[part.key] = Figure(part.figure["data"], titled)
    return found


def _paths(folders: Iterable[Folder | Iterable[Folder]]) -> list[Path]:
    paths: dict[Path, Path] = {}
    for each in folders:
        for folder in [each] if isinstance(each, str | os.PathLike | Run) else each:
            path = folder.path if isinstance(folder, Run) else Path(folder).expanduser()
            paths.setdefault(path.resolve(), path)
    if not paths:
        raise InputError("Name a folder that `cosim run`, `dispatch`, `sweep` or `relax` wrote.")
    return list(paths.values())


def _check_target(target: Path, force: bool) -> None:
    if target.suffix.lower() not in (".html", ".htm"):
        raise InputError(
            f"{target}: a report is an HTML file. Give --out a name that ends in .html."
        )
    if target.exists() and not force:
        with target.open("rb") as file:
            start = file.read(300)
        if start and SIGNATURE.encode() not in start:
            raise InputError(
                f"{target}: exists, and is not a report. Add --force to replace it, or give"
                " another --out."
            )


def _document(paths: Sequence[Path]) -> Document:
    studies = [path for path in paths if is_study(path)]
    if studies and len(paths) > 1:
        raise InputError(f"{studies[0]}: a balanced study has a report of its own. Name it alone.")
    if studies:
        return study_document(studies[0].resolve())
    if len(paths) == 1 and (paths[0] / _SWEEP_TABLE).is_file():
        return _sweep(paths[0])
    # Beside several folders, a pattern such as runs/* may well match a file.
    named = [path for path in paths if len(paths) == 1 or not path.is_file()] or paths
    folders = list(dict.fromkeys(run.resolve() for path in named for run in _runs_in(path)))
    if len(folders) == 1:
        with _reading(folders[0]):
            return run_document(open_run(folders[0]))
    if missing := [folder for folder in folders if not folder.is_dir()]:
        raise InputError(f"{missing[0]}: no such folder. Name a folder that `cosim run` wrote.")
    return _comparison(dict(zip(_labels(folders), folders, strict=True)), [])


def _sweep(folder: Path) -> Document:
    """Its table names the runs that belong to it, and those that could not start."""
    table = read_own_table(folder / _SWEEP_TABLE, ["status", "error", "run"])
    varied = table.columns[: table.columns.get_loc("status")]
    folders, unstarted = {}, []
    for row in table.to_dict("records"):
        label = " ".join(f"{key}={row[key]}" for key in varied)
        if row["run"]:
            folders[label] = folder / row["run"]
        else:
            unstarted.append(Unreadable(label, row["status"], row["error"]))
    return _comparison(folders, unstarted)


def _comparison(folders: Mapping[str, Path], unreadable: list[Unreadable]) -> Document:
    if len(folders) > MOST_RUNS:
        raise InputError(
            f"{len(folders):,} runs; a report compares {MOST_RUNS:,} at most. Name fewer."
        )
    runs = {}
    for label, folder in folders.items():
        try:
            with _reading(folder):
                run = open_run(folder)
                run.steps, voltage_limits(run)  # read now, so that a damaged run is one row
            runs[label] = run
        except InputError as error:
            unreadable.append(Unreadable(label, "unreadable", str(error)))
    return comparison_document(runs, unreadable)


def _runs_in(path: Path) -> list[Path]:
    """The runs that a folder holds, in natural order, or else the folder itself."""
    if (path / layout.SUMMARY).exists():
        return [path]
    found = [
        each.parent for depth in ("*", "*/*") for each in path.glob(f"{depth}/{layout.SUMMARY}")
    ]

    def natural(folder: Path) -> str:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(12), str(folder))

    return sorted(found, key=natural) or [path]


def _labels(folders: Sequence[Path]) -> list[str]:
    """The shortest ends of the paths that tell them apart."""
    for length in range(1, max(len(folder.parts) for folder in folders)):
        labels = ["/".join(folder.parts[-length:]) for folder in folders]
        if len(set(labels)) == len(labels):
            return labels
    return [str(folder) for folder in folders]


@contextmanager
def _reading(folder: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (json.JSONDecodeError, tomllib.TOMLDecodeError) as error:
        name = layout.NETWORK if isinstance(error, json.JSONDecodeError) else layout.SCENARIO
        raise InputError(
            f"{folder / name}: is damaged ({error}). Run the scenario again."
        ) from None
    except (OSError, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"{folder}: its files are not as a run writes them ({type(error).__name__}: {error})."
            " Restore them, or run the scenario again."
        ) from error
