"""The last part of a run or a dispatch: its report."""

import warnings
from pathlib import Path


def write_report(folder: Path) -> None:
    """The results stand without it, so a report that fails is only a warning."""
    try:
        from cosim.workflows.report import report

        report(folder)
    except Exception as error:
        warnings.warn(f"{folder}: no report was written: {error}", stacklevel=3)
