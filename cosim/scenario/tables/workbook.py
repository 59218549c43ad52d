"""A sheet of an .xlsx workbook as text, so that its titles and totals are found as in a CSV."""

import io
import warnings
from collections.abc import Iterable
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

from cosim.errors import InputError, did_you_mean
from cosim.scenario.tables.table import check_size


def sheet_text(path: Path, data: bytes, name: str | None) -> str:
    """A line for each row, with tabs between the cells."""
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # of styles that it does not know
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # exporters often state them wrongly
            return _text(path, _chosen(path, book.worksheets, name).iter_rows(values_only=True))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise InputError(
            f"{path}: the workbook is damaged ({error}). Save the sheet as CSV."
        ) from None


def _chosen(path: Path, sheets: list[Any], name: str | None) -> Any:
    if name:
        found = [sheet for sheet in sheets if sheet.title.strip().casefold() == name.casefold()]
    else:
        found = [
            sheet
            for sheet in sheets
            if sheet.sheet_state == "visible"
            and any(any(row) for row in sheet.iter_rows(max_row=200, values_only=True))
        ] or sheets[:1]
    if len(found) == 1:
        return found[0]
    titles = [sheet.title for sheet in found or sheets]
    problem = "the workbook has several sheets."
    if name:
        problem = f"there is no sheet {name!r}.{did_you_mean(name, titles)}"
    raise InputError(
        f"{path}: {problem} Its sheets are: {', '.join(titles[:12])}. Choose one, as in "
        f'sheet = "{titles[0]}", or save it as CSV.'
    )


def _text(path: Path, rows: Iterable[tuple[Any, ...]]) -> str:
    lines, width = [], 0
    for row in rows:
        lines.append("\t".join(map(_cell, row)).rstrip("\t"))
        width = max(width, lines[-1].count("\t") + 1)
        check_size(path, len(lines), width)
    return "\n".join(lines)


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, time):
        value = datetime.combine(datetime.min, value) - datetime.min
    if isinstance(value, datetime) and value.year == 1900 and value.month == 1:
        value -= datetime(1899, 12, 31)  # 24:00 is stored as day 1
    # Spreadsheets add up times as fractions of a day, which leaves 00:59:59.997 for 01:00.
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime):
        return f"{value + timedelta(seconds=0.5):%Y-%m-%d %H:%M:%S}"
    if isinstance(value, float):
        text = repr(value)
        return f"{text}0" if text[-4:-3] == "." else text  # "1.234" could be thousands
    return " ".join(str(value).replace('"', "").split())
