"""Text files in whatever encoding they were saved."""

import codecs
from pathlib import Path

from cosim.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        if (size := path.stat().st_size) > max_bytes:
            raise InputError(
                f"{path}: the file has {size / 1e6:,.1f} MB, and the limit for its kind is "
                f"{max_bytes / 1e6:,.0f} MB. Cut it down to what the run needs."
            )
        with path.open("rb") as file:
            return file.read(max_bytes)
    except OSError as error:
        raise InputError(f"{path}: cannot read the file: {error.strerror}.") from None


def decode(data: bytes, path: Path, encoding: str | None = None) -> str:
    """The text with "\\n" line ends. What is neither marked nor Unicode is Windows-1252."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:4000]
    if not (marked or encoding) and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(marked or encoding or "utf-8")
    except UnicodeError as error:
        if marked or encoding:
            raise InputError(f"{path}: the file is damaged ({error}). Save it as UTF-8.") from None
        text = data.decode("cp1252", errors="replace")
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file. Save it as UTF-8 text.")
    return (
        text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    )
