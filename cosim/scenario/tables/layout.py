"""How a text table is laid out: its separator, its header, and the rows that are not data."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import pairwise

MISSING = (
    *("", "-", "--", "?", "na", "n/a", "n.a.", "#n/a", "n/e"),
    *("nan", "-nan", "null", "none", "missing"),
)
SPACES = " "  # as a separator: any run of blanks
_NO_SEPARATOR = "\x1f"

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|m[äa][ri]|okt|dez)[a-z]*"
_NUMBER = r"[-+\u2212(='\"$€£ ]*[.,]?\d[\d.,' \xa0\u202f]*(e[-+]?\d+)?[%)\"$€£ ]*"
_DATE = rf"\d+[-/.] ?(\d\d?|{_MONTH})[-/.] ?\d+|\d+\.? {_MONTH},? \d+|{_MONTH}\.? \d+,? \d+"
_VALUE = re.compile(
    rf"{_NUMBER}|([a-z]+,? )?({_DATE}|\d+:\d\d|\d{{8}}t\d+)([-+:.,t\d ]*[a-z.]{{0,4}}){{0,2}}",
    re.IGNORECASE,
)
# What else a cell of times may hold: a span, a zone in brackets, the mark of a repeated hour.
_TIME_LABEL = re.compile(
    rf"(({_DATE}|\d+:\d\d)[-\u2013+:.,/*()\w\s]{{0,60}})|\d\d?h?\s*[-\u2013]\s*\d\d?h?"
    r"|\d{8}:\d{4}|(he|h) ?\d\d?",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"[\[(].*[\])]|[km]?(wh?|va|var)|p\.?u\.?|[%$€£]|w/m.+|.+/[km]wh|utc|local|string",
    re.IGNORECASE,
)
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|average|mean|min|max)\b[ :]*", re.IGNORECASE)
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_STAMP_OR_WORD = re.compile(
    r'"([^"]*)"|(\d+[-/.]\d+[-/.]\d+ \d+:\S+(?: [AP]M)?|\S+)', re.IGNORECASE
)


def column_key(name: str) -> str:
    """A column's name without its case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", name).casefold()).strip("_")


def without_unit(name: str) -> str:
    """The key of "Load (p.u.)" or "load_pu" is that of "load"."""
    return column_key(re.sub(r"[\[(][^\[(\])]*[\])]\s*$", "", name)).removesuffix("_pu")


def is_value(cell: str) -> bool:
    return len(cell) < 80 and bool(_VALUE.fullmatch(cell) or _is_time_label(cell))


def _is_time_label(cell: str) -> bool:
    has_words = re.search(r"[^\W\d]{5}", re.sub(_MONTH, "", cell, flags=re.IGNORECASE))
    return bool(_TIME_LABEL.fullmatch(cell)) and not has_words


def has_date(cell: str) -> bool:
    return is_value(cell) and bool(re.search(rf"{_DATE}|^\d{{8}}[t :]\d", cell, re.IGNORECASE))


def has_clock(cell: str) -> bool:
    return is_value(cell) and bool(re.search(r"\d:\d\d|^\d{8}t\d", cell, re.IGNORECASE))


def _is_text(cell: str) -> bool:
    return cell.lower() not in MISSING and not is_value(cell)


def is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell))


def is_comment(cell: str) -> bool:
    """Spreadsheet errors such as #N/A and #DIV/0! also start with a hash, and are data."""
    return cell.startswith(("#", "//")) and not re.fullmatch(r"#[A-Z/0]+[!?]|#N/A", cell)


def is_footer(row: Sequence[str], width: int) -> bool:
    """A line of totals or a remark, under the data."""
    filled = [cell.strip() for cell in row if cell.strip()]
    is_remark = len(filled) == 1 and _is_text(filled[0]) and (width > 1 or " " in filled[0])
    return not filled or is_remark or bool(_SUMMARY.fullmatch(filled[0]))


def split(lines: Iterable[str], separator: str, sample: Sequence[str]) -> Iterator[list[str]]:
    """The cells of each line. A stray quote never carries over to the next line."""
    if separator == SPACES:
        # Where the header has one word fewer than the rows, date and time are one column.
        counts = {len(_WORD.findall(line)) for line in sample}
        word = _STAMP_OR_WORD if len(counts) > 1 else _WORD
        return (["".join(parts) for parts in word.findall(line)] for line in lines)
    return (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        if '"' in line
        else line.split(separator)
        for line in lines
    )


def find_separator(sample: Sequence[str]) -> str:
    """The separator of these first lines, none of them blank."""
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', sample[0], re.IGNORECASE):
        return declared[1]
    lines = [line for line in sample if re.search(r"\d", line) and not is_comment(line)] or sample
    body = lines[len(lines) // 2 :]
    if _are_decimal_commas(body, sample):
        return _NO_SEPARATOR
    for separator in ("\t", ";", "|", ",", SPACES):
        if 2 * sum(len(row) > 1 for row in split(body, separator, body)) > len(body):
            return separator
    return _NO_SEPARATOR


def _are_decimal_commas(body: Sequence[str], sample: Sequence[str]) -> bool:
    """Is "0,45" one number? Not under a header of two names, nor if "0" counts the rows."""
    if not all(re.fullmatch(r"\s*-?\d+(,\d+([eE][-+]?\d+)?)?\s*%?\s*", line) for line in body):
        return False
    words = [line for line in sample if _is_text(line.strip())]
    if words:
        return "," not in words[-1] or any("," not in line for line in body)
    firsts = [int(re.findall(r"-?\d{1,18}", line)[0]) for line in body]
    counts_rows = len(body) > 2 and all(b - a == 1 for a, b in pairwise(firsts))
    return not (counts_rows and all("," in line for line in body))


def find_header(rows: Sequence[Sequence[str]], expect: Collection[str]) -> tuple[int | None, int]:
    """Among these first rows, the index of the header (if any) and of the first row of data."""
    body = rows[len(rows) // 2 :]
    width = Counter(sum(map(bool, row)) for row in body).most_common(1)[0][0]
    counts = Counter(i for row in body for i, cell in enumerate(row) if is_value(cell))
    valued = [i for i, count in counts.items() if 2 * count >= len(body)]
    expected = set(map(column_key, expect))

    def is_data(row: Sequence[str]) -> bool:
        cells = [row[i] for i in valued if i < len(row)]
        return 2 * sum(map(is_value, cells)) > len(valued) and not any(map(_is_text, cells))

    def merit(index: int) -> tuple[bool, int, int, int]:
        row = [cell for cell in rows[index] if cell]
        known = sum(column_key(cell) in expected or without_unit(cell) in expected for cell in row)
        names = sum(_is_text(cell) and not is_unit(cell) for cell in row)
        return len(row) >= width - 1 and (len(row) > 1 or width == 1), known, names, index

    data = [is_data(row) for row in rows] + [True]
    end = next((i for i in range(len(rows)) if data[i] and data[i + 1]), len(rows))
    wordy = [i for i in range(end) if not data[i] and any(map(_is_text, rows[i]))]
    if not wordy:
        return None, 0
    header = max(wordy, key=merit)
    start = header + 1
    while start < end and not any(map(is_value, rows[start])) and (width > 1 or start in wordy):
        start += 1  # a row of units
    is_title = 2 * sum(map(bool, rows[header])) < width
    return None if is_title else header, start
