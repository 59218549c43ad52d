"""The look that all figures share, and the pieces they are made of."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.results.report.document import Figure
from cosim.results.report.thinning import extremes

Trace = dict[str, Any]

# After Okabe and Ito's palette, which stays distinct with colour blindness.
BLUE, ORANGE, GREEN, PINK, SKY, RED = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#cc79a7",
    "#56b4e9",
    "#c62828",
)
INK, GREY, FAINT = "#1f2933", "#7b8794", "#e4e7eb"
PALETTE = (BLUE, ORANGE, GREEN, PINK, SKY, "#d55e00", "#6a51a3", "#8c6d31", INK, "#9aa500")
SHADE = "rgba(0,114,178,0.14)"
MOST_POINTS = 3000  # in a line: about two for each pixel of a wide screen

_MARKUP = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "%": "&#37;", "$": "&#36;"})


def as_label(text: object, longest: int = 200) -> str:
    """Text that plotly shows as it is, never as a tag, a template or a formula."""
    words = str(text)
    if len(words) > longest:
        words = f"{words[: longest // 2]}…{words[1 - longest // 2 :]}"
    return words.translate(_MARKUP)


def column(table: pd.DataFrame, name: str) -> Floats:
    """A column as numbers; NaN where a cell is empty, or the whole column absent."""
    if name not in table:
        return np.full(len(table), np.nan)
    values = pd.to_numeric(table[name], errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def known(values: Floats) -> bool:
    return bool(np.isfinite(values).any())


@dataclass(frozen=True, eq=False)
class Timeline:
    """The x values of many lines: times, or numbers."""

    values: Any
    most_points: int = MOST_POINTS

    @cached_property
    def _is_time(self) -> bool:
        return self.values.dtype.kind == "M"

    def at(self, index: Any) -> Any:
        chosen = self.values[index]
        # plotly would read a time given as a number in the browser's time zone.
        return np.datetime_as_string(chosen, "s").tolist() if self._is_time else chosen

    def points(self, y: Floats) -> Trace:
        """The x and y of a trace, thinned if need be."""
        kept = extremes(y, self.most_points)
        gaps = np.diff(self.values[kept])
        if self._is_time and len(gaps) and (gaps == gaps[0]).all():
            milliseconds = float(gaps[0] / np.timedelta64(1, "ms"))
            return {"x0": self.at(0), "dx": milliseconds, "y": y[kept]}
        return {"x": self.at(kept), "y": y[kept]}

    def line(self, y: Floats, name: str, colour: str, dash: str = "solid", **more: Any) -> Trace:
        """`name` is a label already. A lone value gets a marker, or it would vanish."""
        present = np.r_[False, np.isfinite(y), False]
        lonely = (present[1:-1] & ~present[:-2] & ~present[2:]).any()
        return {
            "type": "scatter",
            "mode": "lines+markers" if lonely or len(y) <= 12 else "lines",
            "name": name,
            "line": {"color": colour, "dash": dash, "width": more.pop("width", 1.8)},
            "marker": {"size": 5},
            **self.points(y),
            **more,
        }


def times_of(table: pd.DataFrame) -> Any:
    return table["time"].dt.tz_localize(None).to_numpy("datetime64[s]")


def axis(title: str = "", **more: Any) -> dict[str, Any]:
    return {
        **({"title": {"text": title, "standoff": 8}} if title else {}),
        "gridcolor": FAINT,
        "linecolor": GREY,
        "zerolinecolor": "#cbd2d9",
        "automargin": True,
        "exponentformat": "e",
        **more,
    }


def log_axis(title: str, traces: Sequence[Trace]) -> dict[str, Any]:
    """Over several powers of ten, only those are marked."""
    values = np.concatenate([trace["y"] for trace in traces])
    decades = np.ptp(np.log10(values[values > 0])) if (values > 0).any() else 0
    ticks = {"dtick": 1 + int(decades // 8) if decades > 2 else "D2"} if decades > 0.7 else {}
    return axis(title, type="log", tickformat="~g", **ticks)


def figure(traces: Sequence[Trace], height: int = 320, **layout: Any) -> Figure:
    shared = {
        "height": height,
        "margin": {"l": 64, "r": 20, "t": 36, "b": 44},
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
        "paper_bgcolor": "white",
        "plot_bgcolor": "white",
        "showlegend": True,
        "legend": {
            "orientation": "h",
            "x": 0,
            "y": 1.02,
            "yanchor": "bottom",
            "traceorder": "normal",
        },
        "hoverlabel": {"namelength": -1},
    }
    return {"data": list(traces), "layout": shared | layout}


def over_time(traces: Sequence[Trace], y_axis: dict[str, Any], **layout: Any) -> Figure:
    y_axis = {"hoverformat": ".5~g", **y_axis}
    return figure(traces, xaxis=axis(type="date"), yaxis=y_axis, hovermode="x unified", **layout)


def stacked(y_axes: Sequence[dict[str, Any]], x_axis: dict[str, Any]) -> dict[str, Any]:
    """The layout of panels, top to bottom, over one x axis. Traces name theirs with `panel`."""
    share, count = 1 / len(y_axes), len(y_axes)
    layout = {"xaxis": {**x_axis, "anchor": panel(count - 1)}}
    for row, y_axis in enumerate(y_axes):
        domain = [(count - 1 - row) * share, (count - row) * share - (0.05 if row else 0)]
        layout["yaxis" + panel(row)[1:]] = {"hoverformat": ".5~g", **y_axis, "domain": domain}
    return layout


def panel(index: int, letter: str = "y") -> str:
    return f"{letter}{index + 1 if index else ''}"


def level(value: float, label: str, y_axis: str = "y") -> dict[str, Any]:
    """A limit, as a shape across the plot."""
    return {
        "type": "line",
        "xref": "paper",
        "yref": y_axis,
        **{"x0": 0, "x1": 1, "y0": value, "y1": value},
        "line": {"color": RED, "width": 1.2, "dash": "dash"},
        "label": {"text": label, "textposition": "end", "font": {"color": RED, "size": 11}},
    }


@dataclass(frozen=True)
class Band:
    """The voltage limits, and the lowest and highest voltage to be drawn."""

    v_min: float
    v_max: float
    lowest: float
    highest: float

    @property
    def near_limits(self) -> list[float]:
        """A limit far from every voltage would squash the plot, so it is left out."""
        limits = (self.v_min, self.v_max)
        return [each for each in limits if self.lowest - 0.11 <= each <= self.highest + 0.11]

    def axis(self, title: str = "Voltage (p.u.)") -> dict[str, Any]:
        shown = [self.lowest, self.highest, *self.near_limits]
        room = max(0.08 * (max(shown) - min(shown)), 0.002)
        return axis(title, range=[min(shown) - room, max(shown) + room], hoverformat=".4f")

    def shapes(self) -> list[dict[str, Any]]:
        return [level(limit, f"limit {limit:g}") for limit in self.near_limits]
