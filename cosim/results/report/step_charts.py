"""The charts of one run that follow the whole feeder through time."""

import numpy as np

from cosim.results.folder import Run
from cosim.results.report import plot
from cosim.results.report.document import Chart, Figure
from cosim.results.report.plot import Band, Timeline, Trace, axis, column, known, over_time
from cosim.results.report.voltages import prediction_errors


def _under_limit(traces: list[Trace], title: str, limit: float, label: str) -> Figure:
    highest = max(limit, *(np.nanmax(trace["y"]) for trace in traces))
    y_axis = axis(title, range=[0, 1.12 * highest])
    return over_time(traces, y_axis, shapes=[plot.level(limit, label)])


class StepCharts:
    def __init__(self, run: Run) -> None:
        self._run, self._steps = run, run.steps
        self._time = Timeline(plot.times_of(run.steps))

    def _lines(self, *lines: tuple[str, str, str, str]) -> list[Trace]:
        """A line for each (column, name, colour, dash) that has any value."""
        found = [(column(self._steps, name), look) for name, *look in lines]
        return [self._time.line(y, *look) for y, look in found if known(y)]

    def _against_no_control(self, name: str) -> list[Trace]:
        return self._lines(
            (f"baseline_{name}", "No control", plot.GREY, "dot"),
            (name, "This run", plot.BLUE, "solid"),
        )

    def envelope(self, v_min: float, v_max: float) -> Chart:
        title = "Voltage envelope"
        traces = self._lines(
            ("baseline_v_max_pu", "Highest, no control", plot.GREY, "dot"),
            ("baseline_v_min_pu", "Lowest, no control", plot.GREY, "dot"),
        )
        ours = self._lines(
            ("v_max_pu", "Highest", plot.BLUE, "solid"), ("v_min_pu", "Lowest", plot.BLUE, "solid")
        )
        if len(ours) < 2:
            return Chart("envelope", title, "No voltage has a limit.")
        ours[1] |= {"fill": "tonexty", "fillcolor": plot.SHADE}
        drawn = np.concatenate([trace["y"] for trace in traces + ours])
        band = Band(v_min, v_max, float(np.nanmin(drawn)), float(np.nanmax(drawn)))
        caption = f"The range of all voltages that must stay from {v_min:g} to {v_max:g} p.u."
        figure = over_time(traces + ours, band.axis(), shapes=band.shapes())
        return Chart("envelope", title, caption, figure)

    def prediction(self) -> Chart:
        title = "Predicted minus realised voltage"
        errors = prediction_errors(self._run.path, len(self._steps))
        if not known(errors.highest):
            return Chart("prediction", title, "The controller predicted no voltages.")
        traces = [
            self._time.line(errors.highest, "Most over", plot.BLUE),
            self._time.line(errors.lowest, "Most under", plot.ORANGE),
        ]
        caption = (
            "The controller's model against the plant, over all nodes. The largest error is at"
            f" node {errors.worst_node}, at {self._steps['time'].iloc[errors.worst_step]}."
        )
        return Chart("prediction", title, caption, over_time(traces, axis("Error (p.u.)")))

    def load_and_sun(self) -> list[Chart]:
        traces = self._lines(
            ("load_pu", "Load", plot.BLUE, "solid"), ("solar_pu", "Sun", plot.ORANGE, "solid")
        )
        if not traces:
            return []
        caption = "What the profiles gave: all loads, and all PVs before any curtailment."
        figure = over_time(
            traces, axis("Share of nominal power", rangemode="tozero"), showlegend=True
        )
        return [Chart("load_and_sun", "Load and sun", caption, figure)]

    def losses(self) -> Chart:
        traces = self._against_no_control("losses_kw")
        if not traces:
            return Chart("losses", "Losses", "The plant reported no losses.")
        caption = "In lines and transformers; the batteries' own losses are not counted."
        figure = over_time(traces, axis("Losses (kW)", rangemode="tozero"))
        return Chart("losses", "Losses", caption, figure)

    def head_power(self) -> Chart:
        panels = {
            title: self._against_no_control(name)
            + self._lines((f"target_{name}", "Target", plot.ORANGE, "dash"))
            for title, name in (("P (kW)", "head_p_kw"), ("Q (kvar)", "head_q_kvar"))
        }
        panels["Price/MWh"] = self._lines(
            ("price", "Price", plot.GREEN, "solid"),
            ("export_price", "Export price", plot.PINK, "solid"),
        )
        for trace in panels["Price/MWh"]:
            trace["line"]["shape"] = "hv"
        if target := self._lines(("target_fleet_p_kw", "Target", plot.ORANGE, "dash")):
            ours = self._lines(("fleet_p_kw", "This run", plot.BLUE, "solid"))
            panels["Batteries (kW)"] = ours + target
        panels = {title: traces for title, traces in panels.items() if traces}
        if not panels:
            return Chart("head_power", "Power at the feeder head", "The plant reported none.")
        limits = self._run.settings["limits"]
        levels = [
            plot.level(sign * limits[key], f"{key.removesuffix('_kw')} limit")
            for key, sign in (("import_kw", 1), ("export_kw", -1))
            if key in limits and "P (kW)" in panels
        ]
        named = set()
        for row, traces in enumerate(panels.values()):
            for trace in traces:
                trace |= {"yaxis": plot.panel(row), "legendgroup": trace["name"]}
                trace["showlegend"] = trace["name"] not in named
                named.add(trace["name"])
        figure = plot.figure(
            [trace for traces in panels.values() for trace in traces],
            height=max(320, 130 * len(panels)),
            hovermode="x unified",
            shapes=levels,
            **plot.stacked([axis(title) for title in panels], axis(type="date")),
        )
        return Chart("head_power", "Power at the feeder head", "Positive into the feeder.", figure)

    def loading(self) -> list[Chart]:
        traces = self._against_no_control("loading_pu")
        if not traces:
            return []
        figure = _under_limit(traces, "Current over rating", 1, "rating")
        return [Chart("loading", "Loading", "The most loaded line or transformer.", figure)]

    def unbalance(self) -> list[Chart]:
        traces = self._against_no_control("unbalance")
        if not traces:
            return []
        limit = self._run.settings["limits"]["unbalance"]
        figure = _under_limit(traces, "Unbalance", limit, f"limit {limit:g}")
        caption = "Negative over positive sequence voltage, at the worst three-phase bus."
        return [Chart("unbalance", "Voltage unbalance", caption, figure)]

    def gap(self) -> Chart:
        title = "Gap to the lower bound"
        traces = self._lines(("gap_percent", "Gap", plot.BLUE, "solid"))
        if not traces:
            return Chart("gap", title, "No lower bound was computed, so no gap is known.")
        caption = "The most by which each plan can be worse than the best possible one."
        if self._run.summary.get("command") == "dispatch":
            caption += " One plan covers all these steps."
        elif np.isnan(column(self._steps, "gap_percent")).any():
            caption += " Steps with no bound of their own are blank."
        figure = over_time(traces, axis("Gap (%)", rangemode="tozero"), showlegend=False)
        return Chart("gap", title, caption, figure)

    def solve_time(self) -> Chart:
        title, steps = "Solve time against the deadline", self._steps
        traces = self._lines(
            ("solve_seconds", "Solve", plot.BLUE, "solid"),
            ("latency_seconds", "Round trip", plot.GREEN, "dot"),
            ("inverter_seconds", "Outside inverters", plot.ORANGE, "dot"),
        )
        if not traces:
            return Chart("solve_time", title, "No solve was timed.")
        deadline, name = column(steps, "deadline_seconds"), "Deadline"
        caption = "Wall time, on a logarithmic scale."
        if not known(deadline):
            deadline, name = np.full(len(steps), column(steps, "hours")[0] * 3600), "One step"
            caption += " The run had no deadline; in real time a solve must fit in one step."
        traces.append(self._time.line(deadline, name, plot.RED, "dash", width=1.2))
        missed = np.flatnonzero(column(steps, "missed") > 0)
        if len(missed):
            missed = missed[:: -(-len(missed) // plot.MOST_POINTS)]
            marks = {"type": "scatter", "mode": "markers", "name": "Missed"}
            marker = {"symbol": "x", "color": plot.RED, "size": 8}
            traces.append(
                {**marks, "x": self._time.at(missed), "y": deadline[missed], "marker": marker}
            )
        figure = over_time(traces, plot.log_axis("Seconds", traces))
        return Chart("solve_time", title, caption, figure)
