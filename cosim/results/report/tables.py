"""Reading back the CSV files of a study or a sweep."""

import re
from pathlib import Path

import pandas as pd

from cosim.errors import InputError
from cosim.results.cells import from_text


def read_own_table(path: Path, needed: list[str], numeric: str = "") -> pd.DataFrame:
    """Columns whose name matches `numeric` hold numbers, and the rest text."""
    try:
        table = pd.read_csv(path, dtype=str, keep_default_na=False).rename(columns=from_text)
        if missing := [name for name in needed if name not in table]:
            raise ValueError(f"it has no column {missing[0]!r}")
        table = table[(table != "").any(axis=1)].reset_index(drop=True)
        for name, cells in table.items():
            if re.fullmatch(numeric, str(name)):
                table[name] = cells.where(cells != "").astype(float)
            else:
                table[name] = cells.map(lambda cell: from_text(cell.strip())).astype(str)
    except (OSError, ValueError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path}: is not as it was written: {str(error).strip()}. If a spreadsheet saved it,"
            " restore the original, or run the command that wrote it again."
        ) from None
    return table
