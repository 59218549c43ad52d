"""The CSV files of a run folder, as they are written, added to and cut back."""

import csv
import io
import math
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from pydantic_core import to_json

from cosim.arrays import Floats
from cosim.results.cells import as_text


def encode(rows: Iterable[Iterable[Any]]) -> bytes:
    """Lines of CSV. A number that is not finite leaves its cell empty."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    return text.getvalue().encode(errors="replace")


def encode_numbers(beginnings: Sequence[bytes], table: Floats) -> bytes:
    """As `encode`, for a table of numbers whose lines each begin with cells of their own.

    JSON spells a number as exactly as Python does, and several times as fast.
    """
    if not len(table):
        return b""
    # One flat list, as a list for each line would keep the garbage collector busy.
    text = to_json((table + 0.0).ravel().tolist(), inf_nan_mode="null")
    numbers, width = np.frombuffer(text, np.uint8)[1:-1].copy(), table.shape[1]
    numbers[np.flatnonzero(numbers == ord(","))[width - 1 :: width]] = ord("\n")
    endings = numbers.tobytes().replace(b"null", b"").split(b"\n")
    lines = map(b",".join, zip(beginnings, endings, strict=True))
    return b"\n".join(lines) + b"\n"


def append(path: Path, content: bytes) -> None:
    """Add all of the content or, on a full disk, none of it."""
    with path.open("ab", buffering=0) as file:
        size = file.tell()
        try:
            while content:
                content = content[file.write(content) :]
        except OSError:
            with suppress(OSError):
                file.truncate(size)
            raise


def widened(path: Path, header: Sequence[str], added: int) -> bytes:
    """The table with this header, and empty cells in the columns that were added at its end."""
    rows = path.read_bytes().splitlines()[1:]
    return encode([header]) + b"".join(row + b"," * added + b"\n" for row in rows)


def keep_rows(path: Path, count: int) -> list[str] | None:
    """Cut a table after `count` rows and return its header, or None where it has fewer."""
    if not path.exists():
        return None
    with path.open("rb") as file:  # no cell holds a line break
        last = header = file.readline()
        found = 0
        for last in islice(file, count):  # noqa: B007
            found += 1
        size = file.tell()
    if found < count or not header:
        return None
    os.truncate(path, size)
    if not last.endswith(b"\n"):
        append(path, b"\n")
    return next(csv.reader([header.decode("utf-8-sig", errors="replace")]))


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return float(value) + 0.0 if math.isfinite(value) else None  # the sum turns -0.0 into 0.0
    return as_text(value) if isinstance(value, str) else value
