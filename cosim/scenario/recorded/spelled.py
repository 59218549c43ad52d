"""Times that are spelled out, split into date, time of day, offset and the end of a span."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cosim.arrays import Bools, Floats, Ints
from cosim.scenario import dates

_CHUNK_ROWS = 500_000
_CLOCK = r"\d+:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s*[ap]\.?m\.?)?"
_PARTS = (
    r"^(?P<date>.*?)(?:t|[ ,_]+|,? - )?"
    rf"(?:(?P<clock>{_CLOCK})(?P<tail>.*?)(?: - .*?(?P<end>{_CLOCK}).*)?)?$"
)
_PLAINER = (
    (r"[\s\x{a0}\x{202f}]+", " "),
    (r" ?\x{2013} ?| to | bis ", " - "),
    (r"(:\d\d\S*)/(\d{4}-)", r"\1 - \2"),
    (r"^(\d{8})(\d\d)$", r"\1 \2:00"),
    (r"^(\d\d?) ?([ap]m)$", r"\1:00\2"),
    (r"([-+]\d\d:?\d\d) \(.*\)$", r"\1"),
    (r"^(\d{8})[t ]?(\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4"),
    (r"^(\d{8})[t :]?(\d\d)(\d\d)($|z|[-+])", r"\1 \2:\3\4"),
    (r"(^| )(\d\d?)[.h](\d\d)$", r"\1\2:\3"),
    (r"(^| )(\d\d?)h?([ab]?) ?- ?(\d\d?)h?([ab]?)$", r"\1\2:00\3\5 - \4:00"),
    (r"^(\d+[-/.]\d+[-/.]\d+)[t ](?:he ?)?(\d\d?)( ?[ap]m|[xz*ab]|[-+]\d\d)?$", r"\1 \2:00\3"),
    (r"(\d)([ab]):(\d\d)", r"\1:\3\2"),
)
_ALREADY_PLAIN = r"^(\d+[-/.]\d+[-/.]\d+[t ])?\d+:\d\d(:\d\d)?(z|[-+]\d\d:\d\d)?$"
REPEAT_MARKS = ("dst", "*", "x", "b")  # of the hour that the clocks repeat; "a" is the first one


@dataclass(frozen=True, eq=False)
class Spellings:
    """A column as its distinct texts, so that each is parsed once."""

    texts: list[str]
    index: Ints  # per row

    @classmethod
    def of(cls, chunks: Iterable[pa.Array]) -> "Spellings":
        coded = pa.chunked_array([chunk.dictionary_encode() for chunk in chunks])
        whole = coded.unify_dictionaries().combine_chunks()
        return cls(whole.dictionary.to_pylist(), whole.indices.to_numpy())

    def read(self, parse: Callable[[str], float]) -> Floats:
        """NaN for an empty text, and for one that cannot be read."""
        return np.array([_or_nan(parse, text) for text in self.texts], float)[self.index]

    def where(self, test: Callable[[str], object]) -> Bools:
        return np.array([bool(test(text)) for text in self.texts])[self.index]

    def at(self, row: int) -> str:
        return self.texts[self.index[row]]


def _or_nan(parse: Callable[[str], float], text: str) -> float:
    try:
        return parse(text) if text else np.nan
    except ValueError:
        return np.nan


def texts_of(cells: pa.Array) -> Iterable[pa.Array]:
    """In lower case and in chunks, which keeps the copies small."""
    for first in range(0, len(cells), _CHUNK_ROWS):
        chunk = cells[first : first + _CHUNK_ROWS].cast(pa.string()).fill_null("")
        yield pc.utf8_trim(pc.utf8_lower(chunk), " '=\"")


class Spelled:
    def __init__(self, texts: Iterable[pa.Array]) -> None:
        found: dict[str, list[pa.Array]] = {"date": [], "clock": [], "tail": [], "end": []}
        for chunk in texts:
            if not pc.all(pc.match_substring_regex(chunk, _ALREADY_PLAIN)).as_py():
                for pattern, plain in _PLAINER:
                    chunk = pc.replace_substring_regex(chunk, pattern, plain)
            parts = pc.extract_regex(chunk, _PARTS)
            for name, chunks in found.items():
                chunks.append(parts.field(name).dictionary_encode())
        self.date, self.clock, self.tail, self.end = map(Spellings.of, found.values())
        tails = [text.strip(" ()[]") if "/" not in text else text for text in self.tail.texts]
        self.tail = Spellings(tails, self.tail.index)
        # "00:00-01:00" may be a span or an offset, but a file has few offsets.
        spans = [tail for tail in tails if re.fullmatch(rf"-\s*{_CLOCK}", tail)]
        if len(spans) > 3 or (not any(self.date.texts) and 1 < len(spans) == len(self.clock.texts)):
            self.end = Spellings([t.lstrip("- ") * (t in spans) for t in tails], self.tail.index)
            self.tail = Spellings([t * (t not in spans) for t in tails], self.tail.index)

    def of_day(self) -> Floats:
        """Seconds after midnight: 0 where a row has only a date, NaN where it cannot be read."""
        seconds = self.clock.read(_clock_seconds)
        seconds[self.date.where(bool) & ~self.clock.where(bool)] = 0
        seconds[self.tail.where(lambda tail: _is_offset(tail) and np.isnan(_offset(tail)))] = np.nan
        return seconds

    def offsets(self) -> Floats | None:
        return self.tail.read(_offset) if any(map(_is_offset, self.tail.texts)) else None

    def ends(self) -> Floats | None:
        return self.end.read(_clock_seconds) if any(self.end.texts) else None

    def marks(self) -> Bools | None:
        marked = any(tail in REPEAT_MARKS for tail in self.tail.texts)
        return self.tail.where(lambda tail: tail in REPEAT_MARKS) if marked else None

    def problem(self, row: int) -> str:
        """Why this row's time of day or offset cannot be read."""
        try:
            _clock_seconds(self.clock.at(row) or "0:00")
            if _is_offset(self.tail.at(row)):
                dates.offset_seconds(self.tail.at(row))
        except ValueError as error:
            return str(error)
        return ""


def _clock_seconds(text: str) -> float:
    return dates.clock_seconds(text, last_hour=25)


def _is_offset(tail: str) -> bool:
    return tail not in ("", "a", *REPEAT_MARKS)


def _offset(tail: str) -> float:
    return _or_nan(dates.offset_seconds, tail)
