"""Numbers as spreadsheets write them, with either decimal mark."""

import math
import re
import unicodedata
from collections.abc import Iterable

from cosim.scenario.tables.layout import MISSING

_DRESSING = re.compile(r"[\s'\u2019\"=$€£]")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{2,3}})*[{mark}]\d{{3}}") for mark in ".,"
}
_OTHER = {".": ",", ",": "."}


def _bare(cell: str) -> str:
    text = (
        _DRESSING.sub("", unicodedata.normalize("NFKC", cell))
        .replace("\u2212", "-")
        .replace("\u2013", "-")
    )
    if text.startswith("(") and text.endswith(")"):
        return f"-{text[1:-1]}"
    return f"-{text[:-1]}" if len(text) > 1 and text.endswith("-") else text


def own_mark(cell: str) -> str | None:
    """The decimal mark that a number shows beyond doubt; "1,234" shows none."""
    text = _bare(cell).removesuffix("%")
    marks = re.findall(r"[.,]", text)
    if not marks or not re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", text):
        return None
    if not _GROUPED[marks[-1]].fullmatch(text):
        return marks[-1] if marks.count(marks[-1]) == 1 else None
    return _OTHER[marks[-1]] if len(marks) > 1 else None


def shown_marks(cells: Iterable[str]) -> set[str]:
    return {mark for mark in map(own_mark, cells) if mark}


def parse_number(cell: str, mark: str | None) -> float:
    """The cell's value, or NaN if it is empty. `mark` settles "1,234" and "1.234"."""
    if cell.lower() in MISSING:
        return math.nan
    text = _bare(cell)
    divisor = 100 if text.endswith("%") else 1
    text = text.removesuffix("%")
    mark = own_mark(cell) or mark
    if mark is None and any(grouped.fullmatch(text) for grouped in _GROUPED.values()):
        raise ValueError(
            f"{cell!r} may have a decimal mark or a thousands separator. Say which with "
            'decimal = "," or ".", or save the file without thousands separators'
        )
    mark = mark or "."
    whole, point, fraction = text.partition(mark)
    if _GROUPED[_OTHER[mark]].fullmatch(whole):
        whole = whole.replace(_OTHER[mark], "")
    try:
        value = float(whole + "." * len(point) + fraction) / divisor
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or "_" in text:
        raise ValueError(f"{cell[:40]!r} is not a number. Correct it")
    return value
