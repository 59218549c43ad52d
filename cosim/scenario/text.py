"""Text files in whatever encoding they were saved."""

import codecs
import re
from pathlib import Path

from cosim.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FOREIGN_WORD = re.compile(r"(?<![A-Za-z])[A-Za-z]*+[^\x00-\x7f](?:[A-Za-z]|[^\x00-\x7f])*")
_VOWEL = "[aeiouyáéíóú]"
# What Windows-1250 spells alike; then letters that stand where its consonants (č, ř, ń) cannot.
_SURELY_WESTERN = re.compile(
    r"[áâäçéëíîóôöúüß°§©®«»±·€\u2013\u2014\u2018\u2019“”„…\xa0]"
    rf"|(?<!{_VOWEL})[àåæèòø](?!{_VOWEL})|(?<={_VOWEL})ñ(?={_VOWEL})|ão|õe|ière|(?<=m)²",
    re.IGNORECASE,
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


def is_unicode(data: bytes) -> bool:
    """False where `decode` has to assume a legacy code page."""
    if data.isascii() or _marked(data):
        return True
    try:
        data.decode()
    except UnicodeError:
        return False
    return True


def _marked(data: bytes, encoding: str | None = None) -> str | None:
    """The encoding that a byte-order mark shows, or else the zeros of UTF-16."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:4000]
    if not (marked or encoding) and head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return marked


def doubtful_word(text: str) -> str | None:
    """In text read as Windows-1252, a word that another code page is as likely to have spelled."""
    for word in _FOREIGN_WORD.findall(text):
        is_latin = not re.search(r"[^\W\x00-\x7f]{3}", word) and re.search("[A-Za-z]", word)
        if not is_latin and re.search(r"[^\W\x00-\x7f]", word):
            return word
        if not _SURELY_WESTERN.sub("", word).isascii():
            return word
    return None


def decode(data: bytes, path: Path, encoding: str | None = None) -> str:
    """The text with "\\n" line ends. What is neither marked nor Unicode is Windows-1252."""
    marked = _marked(data, encoding)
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
