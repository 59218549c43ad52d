"""What a report says, apart from how it is drawn. All its strings are plain text."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

Figure = dict[str, Any]  # plotly's `data` and `layout`
Tone = Literal["good", "warning", "bad"]


@dataclass(frozen=True)
class Chart:
    key: str  # its name in `cosim.figures`
    title: str
    caption: str  # how to read it or, with no figure, why there is none
    figure: Figure | None = None
    wide: bool = False


@dataclass(frozen=True)
class Cell:
    text: str
    number: float | None = None  # what it sorts by
    tone: Tone | None = None
    link: Path | None = None


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell | str]]
    caption: str = ""
    folded: bool = False


@dataclass(frozen=True)
class Listing:
    title: str
    text: str


@dataclass(frozen=True)
class Document:
    title: str
    subtitle: str
    verdict: str
    tone: Tone
    answers: Sequence[tuple[str, str]]  # questions, with their answers
    parts: Sequence[Chart | Table | Listing]


def figure_cell(value: Any, tone: Tone | None = None) -> Cell:
    """A number to four digits, or an empty cell for one that was not computed."""
    if not isinstance(value, int | float) or value != value:
        return Cell("")
    return Cell(f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value + 0:.4g}", value, tone)
