"""The feeder at one moment, with a time slider: the map, and voltage against distance."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cosim.arrays import Floats, Ints
from cosim.results.folder import Run
from cosim.results.report import plot
from cosim.results.report.document import Chart, Figure
from cosim.results.report.histories import KIND_NAMES
from cosim.results.report.placement import GAP, along, model_layout, strokes, tree_layout
from cosim.results.report.plot import Band, Trace, as_label, axis, column
from cosim.results.report.thinning import highest_per_stretch
from cosim.results.report.voltages import limited_voltages

_MOST_VALUES = 1_200_000  # in both sliders together: 6.4 MB of the page
_MOST_MOMENTS = 300
_MOST_NAMED_BUSES = 40
_MOST_SITES = 100  # of a kind; more would hide the voltages, so they wait for a click
_MOST_NAMES = 5  # at one site
_PHASES = {
    "1": ("Phase A", plot.BLUE),
    "2": ("Phase B", plot.ORANGE),
    "3": ("Phase C", plot.GREEN),
    "1.2": ("A to B", plot.PINK),
    "2.3": ("B to C", plot.SKY),
    "3.1": ("C to A", plot.INK),
    "1.3": ("A to C", plot.INK),
    "secondary": ("Split-phase secondaries", "#b8c0c9"),
}
_SITES = {
    "battery": ("Battery", "square-open", plot.INK),
    "pv": ("PV", "diamond-open", plot.GREEN),
    "ev": ("EV", "circle-open", plot.PINK),
}


@dataclass(frozen=True, eq=False)
class _Moments:
    labels: list[str]
    voltages: Floats  # (moments, limited voltages)
    worst: int
    band: Band

    def slider(self, changes: list[dict[str, Any]], traces: list[int]) -> list[dict[str, Any]]:
        steps = [
            {"label": label, "method": "restyle", "args": [change, traces]}
            for label, change in zip(self.labels, changes, strict=True)
        ]
        shown = {"prefix": "Time: ", "font": {"size": 13}}
        look = {"pad": {"t": 42}, "ticklen": 4, "minorticklen": 0, "bgcolor": plot.SKY}
        place = {"x": 0.04, "len": 0.92}  # room for the labels at its ends
        return [{"active": self.worst, "steps": steps, "currentvalue": shown, **look, **place}]


def feeder_charts(run: Run, v_min: float, v_max: float) -> list[Chart]:
    network, limited = run.network, run.network["limited"]
    paths = _phase_paths(network)
    values = len(network["buses"]["name"]) + sum(map(len, paths.values()))
    most = min(_MOST_VALUES // values, _MOST_MOMENTS)
    steps, worst = choose_moments(run.steps, v_min, v_max, most)
    voltages = limited_voltages(run.path, limited["name"], steps)
    if not plot.known(voltages):
        reason = "The run folder holds no voltage that a limit applies to."
        return [Chart("map", "Feeder map", reason), Chart("profile", "Voltage profile", reason)]

    band = Band(v_min, v_max, float(np.nanmin(voltages)), float(np.nanmax(voltages)))
    moments = _Moments(_labels(run.steps["time"].iloc[steps]), voltages, worst, band)
    slider = "The slider starts at the step nearest to a limit, or furthest past one."
    if len(steps) < len(run.steps):
        slider += f" It holds {len(steps)} of {len(run.steps):,} steps: the worst of each stretch."
    if np.isnan(voltages).any():
        slider = f"Dark grey buses have lost their supply. {slider}"
    buses = network["buses"]
    xy = model_layout(buses["parent"], buses["xy"])
    drawn = "" if xy is not None else " The model lacks coordinates, so it is drawn as a tree."
    return [
        Chart(
            "map",
            "Feeder map",
            f"Each bus has the colour of its phase nearest to a limit.{drawn} {slider}",
            _map(network, xy, moments),
        ),
        Chart(
            "profile",
            "Voltage against distance",
            "Every voltage that a limit applies to, along the lines from the source."
            " Upright steps are regulators and transformers.",
            _profile(network, paths, moments),
        ),
    ]


def choose_moments(steps: pd.DataFrame, v_min: float, v_max: float, most: int) -> tuple[Ints, int]:
    """The steps for the slider, and which of them is the worst."""
    low, high = column(steps, "v_min_pu"), column(steps, "v_max_pu")
    past_limit = np.fmax(v_min - low, high - v_max)
    signals = (past_limit, -low, high, column(steps, "violation_pu"))
    worst = [highest_per_stretch(signal, 1) for signal in signals]
    chosen = np.arange(len(steps))
    if len(steps) > most:
        stretches = highest_per_stretch(past_limit, most - len(worst) - 2)
        chosen = np.unique(np.concatenate([[0, len(steps) - 1], stretches, *worst]))
    return chosen, int(np.searchsorted(chosen, worst[0][0]))


def _labels(times: pd.Series) -> list[str]:
    date = "%b %d " if times.dt.normalize().nunique() > 1 else ""
    return times.dt.strftime(date + ("%H:%M:%S" if times.dt.second.any() else "%H:%M")).tolist()


def _phase_paths(network: dict[str, Any]) -> dict[str, Ints]:
    """For each phase, indices of limited voltages that trace it from the source outwards."""
    limited, parent = network["limited"], network["buses"]["parent"]
    paths = {}
    for phase in sorted(set(limited["phase"]), key=lambda p: (p != "secondary", len(p), p)):
        members = [index for index, each in enumerate(limited["phase"]) if each == phase]
        at_bus = {limited["bus"][member]: place for place, member in enumerate(members)}
        above = [at_bus.get(parent[limited["bus"][member]], -1) for member in members]
        path = np.arange(len(members)) if phase == "secondary" else strokes(above)
        paths[phase] = np.where(path == GAP, GAP, np.array(members)[path])
    return paths


def _profile(network: dict[str, Any], paths: dict[str, Ints], moments: _Moments) -> Figure:
    limited = network["limited"]
    distance = np.array(network["buses"]["distance"], float)[limited["bus"]]
    names = [*map(as_label, limited["name"]), ""]
    crowded = len(names) > 1500
    heights = [along(moments.voltages, path).astype(np.float32) for path in paths.values()]
    traces = []
    for (phase, path), y in zip(paths.items(), heights, strict=True):
        name, colour = _PHASES.get(phase, (f"Node {as_label(phase)}", plot.GREY))
        traces.append(
            {
                "type": "scatter",
                "mode": "markers"
                if phase == "secondary"
                else "lines"
                if crowded
                else "lines+markers",
                "name": name,
                "x": along(distance, path),
                "y": y[moments.worst],
                "text": [names[index] for index in path],
                "line": {"color": colour, "width": 1.3},
                "marker": {"color": colour, "size": 2.5 if crowded else 4},
                "hovertemplate": "%{text}: %{y:.4f} p.u.<extra></extra>",
            }
        )
    changes = [{"y": list(lines)} for lines in zip(*heights, strict=True)]
    return plot.figure(
        traces,
        height=540,
        xaxis=axis(f"Distance from the source ({as_label(network['distance_unit'])})"),
        yaxis=moments.band.axis(),
        shapes=moments.band.shapes(),
        sliders=moments.slider(changes, list(range(len(traces)))),
        hovermode="closest",
    )


def _map(network: dict[str, Any], model_xy: Floats | None, moments: _Moments) -> Figure:
    buses = network["buses"]
    xy = tree_layout(_parents_of_all(network)) if model_xy is None else model_xy
    coloured, colours = _bus_voltages(network["limited"]["bus"], moments)
    size = float(np.clip(110 / len(coloured) ** 0.5, 3.5, 13))
    dots = {
        "type": "scatter",
        "mode": "markers+text" if len(coloured) <= _MOST_NAMED_BUSES else "markers",
        "textposition": "top right",
        "cliponaxis": False,
        "textfont": {"size": 10, "color": "#52606d"},
        "name": "Buses",
        "showlegend": False,
        "x": xy[coloured, 0],
        "y": xy[coloured, 1],
        "text": [as_label(buses["name"][bus]) for bus in coloured],
        "hovertemplate": "Bus %{text}: %{marker.color:.4f} p.u.<extra></extra>",
        "marker": {
            "size": size,
            "color": colours[moments.worst],
            "line": {"color": plot.GREY, "width": 0.6 if size > 5 else 0},
            **_colour_scale(moments.band),
        },
    }
    traces = [*_wires(network, xy, square=model_xy is None), dots]
    slider = moments.slider([{"marker.color": [row]} for row in colours], [len(traces) - 1])
    return plot.figure(
        [*traces, *_sites(network, xy, max(size, 8))],
        height=540,
        margin={"l": 20, "r": 20, "t": 36, "b": 40},
        xaxis={"visible": False},
        yaxis={"visible": False, **({} if model_xy is None else {"scaleanchor": "x"})},
        sliders=slider,
        hovermode="closest",
    )


def _parents_of_all(network: dict[str, Any]) -> list[int]:
    """Each dead bus hangs from its first neighbour, so that it is drawn beside it."""
    parent, sources = list(network["buses"]["parent"]), set(network["sources"])
    for earlier, later in network["open"]:
        if parent[later] < 0 and later not in sources:
            parent[later] = earlier
    return parent


def _bus_voltages(bus_of: list[int], moments: _Moments) -> tuple[Ints, Any]:
    """The buses with limits, and (moments, buses) the voltage of each that is nearest to one."""
    order = np.argsort(bus_of, kind="stable")
    buses, starts = np.unique(np.array(bus_of)[order], return_index=True)
    voltages, band = moments.voltages[:, order], moments.band
    low, high = (each.reduceat(voltages, starts, axis=1) for each in (np.fmin, np.fmax))
    return buses, np.where(band.v_min - low > high - band.v_max, low, high).astype(np.float32)


def _colour_scale(band: Band) -> dict[str, Any]:
    """Orange to blue within the limits, with a sharp change to dark red or violet past them."""
    near = band.near_limits
    low = band.v_min if band.v_min in near else min(band.lowest, band.v_max) - 0.02
    high = band.v_max if band.v_max in near else max(band.highest, low) + 0.02
    middle, edge = (low + high) / 2, (high - low) / 10
    slack = 1e-4  # a voltage held at its limit is not past it
    stops = [(low - slack, "#f08a24"), (middle, "#f4f1e6"), (high + slack, "#2b8cbe")]
    if low == band.v_min:
        stops[:0] = [(low - edge, "#67000d"), (low - slack, "#d7191c")]
    if high == band.v_max:
        stops += [(high + slack, "#8e24aa"), (high + edge, "#3f007d")]
    first, last = stops[0][0], stops[-1][0]
    spacing = 0.025 * np.ceil((high - low) / 0.151)
    between = spacing * np.arange(np.ceil((low + edge) / spacing), (high - edge) / spacing)
    ticks = [*near, *between.tolist()]
    words = [f"{tick:.4g}{' limit' if tick in near else ''}" for tick in ticks]
    return {
        "cmin": first,
        "cmax": last,
        "colorscale": [[(at - first) / (last - first), colour] for at, colour in stops],
        "colorbar": {
            "title": {"text": "p.u."},
            **{"tickvals": ticks, "ticktext": words, "thickness": 12, "outlinewidth": 0},
        },
    }


def _wires(network: dict[str, Any], xy: Floats, square: bool) -> list[Trace]:
    def wire(path: Any, name: str, **line: Any) -> Trace:
        x, y = along(xy.T, np.array(path, np.int64))
        trace = {"type": "scatter", "mode": "lines", "name": name, "hoverinfo": "skip"}
        style = {"color": "#9aa5b1", "width": 1.3, **line}
        return {**trace, "x": x, "y": y, "line": style, "showlegend": "dash" in line}

    wires = [wire(strokes(network["buses"]["parent"]), "Lines", shape="vh" if square else "linear")]
    for key, name, line in (("loops", "Loops", {}), ("open", "Open or dead", {"dash": "dot"})):
        if network[key]:
            wires.append(wire([bus for pair in network[key] for bus in (*pair, GAP)], name, **line))
    return wires


def _sites(network: dict[str, Any], xy: Floats, dot_size: float) -> list[Trace]:
    names = network["buses"]["name"]

    def marks(name: str, at: dict[int, str], symbol: str, colour: str, size: float) -> Trace:
        return {
            "type": "scatter",
            "mode": "markers",
            "name": name,
            "x": xy[list(at), 0],
            "y": xy[list(at), 1],
            "text": [f"{words} at bus {as_label(names[bus])}" for bus, words in at.items()],
            "hovertemplate": "%{text}<extra></extra>",
            "marker": {"symbol": symbol, "color": colour, "size": size, "line": {"width": 1.5}},
        }

    sources = dict.fromkeys(network["sources"], "Source")
    traces = [marks("Source", sources, "star-open", plot.INK, dot_size + 14)]
    for kind, label in KIND_NAMES.items():
        name, symbol, colour = _SITES.get(kind, (label.capitalize(), "x-open", plot.PINK))
        here: dict[int, list[str]] = {}
        for device in network["devices"]:
            if device["kind"] == kind:
                here.setdefault(device["bus"], []).append(as_label(device["name"]))
        if here:
            words = {bus: f"{name} {_some(devices)}" for bus, devices in here.items()}
            hidden = {"visible": "legendonly"} if len(here) > _MOST_SITES else {}
            traces.append(marks(name, words, symbol, colour, dot_size + 6) | hidden)
    if sensors := network.get("sensors", {}).get("bus"):
        words = dict.fromkeys(sensors, "Voltage sensor")
        hidden = {"visible": "legendonly"} if len(words) > _MOST_SITES else {}
        traces.append(marks("Sensor", words, "triangle-up-open", plot.RED, dot_size + 12) | hidden)
    return traces


def _some(names: list[str]) -> str:
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + f" and {more:,} more" * (more > 0)
