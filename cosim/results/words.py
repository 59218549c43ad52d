"""A run's summary in words, for the terminal and the report."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from cosim.devices import KINDS
from cosim.results.totals import VIOLATION_TOLERANCE_PU

LEAST_KWH = 0.01  # less is rounding, and not worth a word
_LEAST_KW = 0.05
_NAMED_PEAKS = 3
_NAMED_DEVICES = 3
_LARGE_GAP_PERCENT = 1.0


def describe(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The closing summary, as labels and sentences. Lines with nothing to say are left out."""
    lines = [("Run", _outcome(summary))]
    if summary.get("steps"):
        lines += [
            ("Losses", _losses(summary)),
            ("Cost", _against_no_control(summary, "cost", "")),
            *_bill(summary),
            ("Peak", _peak(summary)),
            ("Tracking", _tracking(summary)),
            ("Limits", _limits(summary)),
            ("Risk", _risk(summary)),
            ("Head", _head(summary)),
            ("Unbalance", _unbalance(summary)),
            ("Curtailed", _curtailment(summary)),
            ("  unforced", _unforced(summary)),
            ("  fairness", _fairness(summary)),
            ("Sessions", _shortfall(summary)),
            ("Phases", _between_phases(summary)),
            ("Prediction", _prediction(summary)),
            ("Estimate", _estimate(summary)),
            ("Gap", _gap(summary)),
            ("Solve time", _solve_time(summary)),
            ("Controller", _statuses(summary)),
            ("Controls", _operations(summary)),
            ("Link", _link(summary)),
            ("Inverters", _inverters(summary)),
        ]
    return [(label, words) for label, words in lines if words]


def count_devices(kinds: Iterable[str]) -> str:
    """As "1 battery, 16 PVs", from each device's kind."""
    counts = Counter(kinds)
    batteries = "1 battery" if counts["battery"] == 1 else f"{counts['battery']:,} batteries"
    others = [kind for kind in KINDS if kind == "pv" or (counts[kind] and kind != "battery")]
    return ", ".join([batteries, *(_plural(counts[kind], KINDS[kind].label) for kind in others)])


def _plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _amount(value: float) -> str:
    return f"{value:,.1f}" if abs(value) >= 100 else f"{value:.4g}"


def _seconds(value: float) -> str:
    return f"{value:,.1f} s" if value >= 0.9995 else f"{value * 1000:.3g} ms"


def _outcome(summary: Mapping[str, Any]) -> str:
    steps = _plural(summary["steps"], "step")
    if summary["status"] == "complete":
        return f"complete: {steps}, method {summary.get('method')}, plant {summary.get('engine')}"
    return f"{summary['status']} after {summary['steps']:,} of {summary.get('planned_steps')} steps"


def size_of_change(value: float, baseline: float, unit: str) -> str:
    """A percentage, or the difference where the baseline is too small or negative for one."""
    if math.isclose(value, baseline, rel_tol=5e-4, abs_tol=1e-9):
        return ""
    change = abs(value - baseline)
    return f"{change / baseline:.1%}" if change <= baseline else f"{_amount(change)}{unit}"


def _against_no_control(summary: Mapping[str, Any], key: str, unit: str) -> str:
    value, baseline = summary.get(key), summary.get(f"baseline_{key}")
    if value is None:
        return ""
    if baseline is None:
        return f"{_amount(value)}{unit}"
    words = f"{_amount(value)}{unit}, against {_amount(baseline)}{unit} with no control"
    size = size_of_change(value, baseline, unit)
    return f"{words} ({size} {'more' if value > baseline else 'less'})" if size else words


def _losses(summary: Mapping[str, Any]) -> str:
    words = _against_no_control(summary, "losses_kwh", " kWh")
    broken = (summary.get("baseline_max_violation_pu") or 0) > VIOLATION_TOLERANCE_PU
    costs_more = (summary.get("losses_kwh") or 0) > 1.001 * (
        summary.get("baseline_losses_kwh") or math.inf
    )
    return f"{words}; the uncontrolled feeder breaks its limits" if broken and costs_more else words


def _bill(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The parts of the cost, where it has more than one."""
    demand = [item for item in summary.get("bill", ()) if item["item"] == "demand"]
    exports = summary.get("export_credit") or summary.get("baseline_export_credit")
    if not (demand or exports):
        return []
    peaks = ", ".join(
        f"{_amount(item['peak_kw'])} kW in {item['month']} at {item['hours']}"
        for item in demand[:_NAMED_PEAKS]
        if item["peak_kw"] is not None
    )
    peaks += f" and {len(demand) - _NAMED_PEAKS} more" * (len(demand) > _NAMED_PEAKS)
    credit = _against_no_control(summary, "export_credit", "") if exports else ""
    charged = _against_no_control(summary, "demand_cost", "")
    return [
        ("  energy", _against_no_control(summary, "energy_cost", "")),
        ("  exports", credit and f"a credit of {credit}"),
        ("  demand", charged and f"{charged}; on {peaks}".removesuffix("; on ")),
    ]


def _peak(summary: Mapping[str, Any]) -> str:
    wanted = "peak" in summary.get("objective", ()) or summary.get("method") == "local"
    return _against_no_control(summary, "peak_kw", " kW") if wanted else ""


def _tracking(summary: Mapping[str, Any]) -> str:
    tracked = {
        "head_p_kw": "kW at the head",
        "head_q_kvar": "kvar at the head",
        "fleet_p_kw": "kW from the batteries",
    }
    errors = [(summary.get(f"{key}_rms_error"), unit) for key, unit in tracked.items()]
    words = [f"{_amount(error)} {unit}" for error, unit in errors if error is not None]
    return f"RMS error {', '.join(words)}" if words else ""


def _limits(summary: Mapping[str, Any]) -> str:
    if summary.get("max_violation_pu") is None:
        return ""
    if summary.get("violating_steps"):
        named = ", ".join(
            f"{each['node']} by {each['violation_pu']:.2g} p.u. at {each['time']}"
            for each in summary["worst_nodes"][:3]
        )
        words = f"BROKEN in {_plural(summary['violating_steps'], 'step')}; worst: {named}"
    elif summary.get("v_min_pu") is None:
        words = "kept"
    else:
        words = f"kept: voltages from {summary['v_min_pu']:.4f} to {summary['v_max_pu']:.4f} p.u."
    baseline = summary.get("baseline_max_violation_pu")
    if baseline and baseline > VIOLATION_TOLERANCE_PU and summary.get("method") != "none":
        words += f" (with no control, broken by {baseline:.2g} p.u.)"
    return words


def _curtailment(summary: Mapping[str, Any]) -> str:
    energy = summary.get("curtailed_kwh") or 0
    if energy < LEAST_KWH:
        return ""
    words = f"{_amount(energy)} kWh of PV output"
    shares = _ranked(summary.get("curtailed_share_by_pv"))
    if len(shares) > _NAMED_DEVICES:
        (most, highest), (_, lowest) = shares[0], shares[-1]
        span = f"from {lowest:.1%} to {highest:.1%} of its available energy"
        return f"{words}; each PV lost {span}, and {most} lost the most"
    lost = ", ".join(f"{name} lost {share:.1%}" for name, share in shares)
    return f"{words}; {lost}" if lost else words


def _unforced(summary: Mapping[str, Any]) -> str:
    energy, objective = summary.get("unforced_curtailed_kwh") or 0, summary.get("objective", ())
    if energy < LEAST_KWH or summary.get("method") == "none":
        return ""
    words = f"{_amount(energy)} kWh of it was curtailed with no limit binding"
    if summary.get("method") not in ("reduced", "relaxed", "balanced"):
        return words
    if summary.get("forecast", "perfect") != "perfect":
        words += "; sun above the forecast is held back where full sun could break a limit"
        if "curtailment" in objective:
            return words
    if "cost" in objective:
        return (
            f'{words}; the objective "cost" curtails whenever that does not raise the bill, as at'
            " a price of 0 or less, or to free an inverter for reactive power"
        )
    if "curtailment" in objective:
        return f"{words}; a larger weight on curtailment in controller.objective would reduce it"
    return (
        f"{words}; the objective counts unused sun as free, so add curtailment = 1"
        " to controller.objective to keep it"
    )


def _fairness(summary: Mapping[str, Any]) -> str:
    cost, energy = summary.get("max_fairness_cost"), summary.get("fairness_curtailed_kwh")
    if not cost:
        return ""
    words = f"fair curtailment raised a plan's objective by at most {_amount(max(cost, 0))}"
    if energy is None or abs(energy) < LEAST_KWH:
        return words
    return f"{words}, and curtailed {_amount(abs(energy))} kWh {'more' if energy > 0 else 'less'}"


def _shortfall(summary: Mapping[str, Any]) -> str:
    short, by_ev = summary.get("ev_shortfall_kwh"), summary.get("shortfall_kwh_by_ev")
    if short is None:
        return "the plant did not say whether they were served" if by_ev else ""
    if short < LEAST_KWH:
        return "every session that ended was served" if by_ev else ""
    words = f"SHORT by {_amount(short)} kWh"
    if (baseline := summary.get("baseline_ev_shortfall_kwh")) is not None:
        words += f", against {_amount(baseline * (baseline >= LEAST_KWH))} kWh with no control"
    worst = [(name, kwh) for name, kwh in _ranked(by_ev)[:_NAMED_DEVICES] if kwh >= LEAST_KWH]
    named = ", ".join(f"{name} by {_amount(kwh)} kWh" for name, kwh in worst)
    return f"{words}; worst: {named}" if named else words


def _ranked(by_name: Mapping[str, float | None] | None) -> list[tuple[str, float]]:
    known = [(name, value) for name, value in (by_name or {}).items() if value is not None]
    return sorted(known, key=lambda each: -each[1])


def _between_phases(summary: Mapping[str, Any]) -> str:
    energy = summary.get("between_phases_kwh") or 0
    words = f"batteries passed {_amount(energy)} kWh from one phase to another"
    return words if energy >= LEAST_KWH else ""


def _head(summary: Mapping[str, Any]) -> str:
    if "max_head_excess_kw" not in summary:
        return ""
    ours, baseline = (summary.get(f"{side}max_head_excess_kw") for side in ("", "baseline_"))
    if ours is None:
        return "not reported by the plant, so its limit was not checked"
    words = f"past its limit by up to {_amount(ours)} kW" if ours >= _LEAST_KW else "within limits"
    if baseline and baseline >= _LEAST_KW:
        words += f" (with no control, past by {_amount(baseline)} kW)"
    return words


def _unbalance(summary: Mapping[str, Any]) -> str:
    if "max_unbalance" not in summary:
        return ""
    ours, baseline = summary["max_unbalance"], summary.get("baseline_max_unbalance")
    if ours is None:
        return "not reported by the plant, so its limit was not checked"
    return f"at most {ours:.2%}" + (f", against {baseline:.2%} with no control" if baseline else "")


def _risk(summary: Mapping[str, Any]) -> str:
    if (realised := summary.get("realised_risk")) is None:
        return ""
    node = summary.get("realised_risk_node")
    found = "no voltage left its limits"
    if node:
        found = f"the worst node, {node}, was outside its limits in {100 * realised:.3g}% of steps"
    return f"{100 * summary['risk']:.3g}% asked for; {found}"


def _estimate(summary: Mapping[str, Any]) -> str:
    if (error := summary.get("max_estimate_error_pu")) is None:
        return ""
    count = summary.get("bad_sensor_steps") or 0
    bad = f"; a bad sensor was ignored in {_plural(count, 'step')}" * bool(count)
    return f"within {error:.1e} p.u. of the true voltages{bad}"


def _prediction(summary: Mapping[str, Any]) -> str:
    error = summary.get("max_voltage_error_pu")
    if error is None:
        return "the controller predicted no voltages"
    return f"worst voltage error {error:.2g} p.u. between the controller's model and the plant"


def _gap(summary: Mapping[str, Any]) -> str:
    if (gap := summary.get("max_gap_at_positions_percent")) is not None:
        return f"at most {gap:.2g}% at the planned positions; no bound covers all positions"
    gap, bounded = summary.get("max_gap_percent"), summary.get("bounded_steps", 0)
    own = summary.get("max_gap")
    sizes = [] if gap is None else [f"{max(gap, 0.001):.3g}%"]
    # A percentage of an objective near zero says little.
    if own is not None and (gap is None or gap > _LARGE_GAP_PERCENT):
        sizes.append(f"{own:.3g} in the objective's unit")
    if not sizes:
        return "no lower bound"
    words = f"at most {', or '.join(sizes)}{',' * (len(sizes) > 1)} above the lower bound"
    if summary.get("command") == "run" and bounded < summary["steps"]:
        words += (
            f" in {_plural(bounded, 'step')}; no bound in the other {summary['steps'] - bounded}"
        )
    return words


def _solve_time(summary: Mapping[str, Any]) -> str:
    median, longest = summary.get("solve_seconds_median"), summary.get("solve_seconds_max")
    if median is None or longest is None:
        return ""
    if summary.get("command") == "dispatch":
        return f"{_seconds(longest)} for the horizon"
    return f"median {_seconds(median)}, longest {_seconds(longest)}"


def _statuses(summary: Mapping[str, Any]) -> str:
    words = ", ".join(f"{count:,} {name}" for name, count in summary.get("statuses", {}).items())
    if summary.get("fallback_steps"):
        return f"steps: {words}; first fallback at {summary['first_fallback']}"
    return f"steps: {words}; no fallback"


def _operations(summary: Mapping[str, Any]) -> str:
    taps, capacitors = summary.get("tap_operations"), summary.get("capacitor_operations")
    if not (taps or capacitors or summary.get("controls", "fixed") != "fixed"):
        return ""
    words = (
        f"{_plural(taps or 0, 'tap operation')}, {_plural(capacitors or 0, 'capacitor operation')}"
    )
    taps, capacitors = (summary.get(f"baseline_{kind}_operations") for kind in ("tap", "capacitor"))
    if taps is None or capacitors is None or summary.get("method") == "none":
        return words
    return f"{words}, against {taps:,} and {capacitors:,} with no control"


def _inverters(summary: Mapping[str, Any]) -> str:
    if (error := summary.get("inverter_rms_error_kva")) is None:
        return ""
    words = f"RMS tracking error {error:,.1f} kVA"
    if (worst := summary["inverter_max_error_kva"]) >= 0.05:
        words += f"; worst {worst:,.1f} kVA at {summary['inverter_worst_step']}"
    return words


def _link(summary: Mapping[str, Any]) -> str:
    missed, jitter = summary.get("missed_steps"), summary.get("jitter_seconds_median")
    if not missed and jitter is None:
        return ""
    words = [f"{_plural(missed or 0, 'deadline')} missed"]
    if missed and summary.get("setpoint_age_seconds_max"):
        words.append(f"oldest set-point {_seconds(summary['setpoint_age_seconds_max'])}")
    if summary.get("latency_seconds_median") is not None:
        words.append(f"median latency {_seconds(summary['latency_seconds_median'])}")
    if jitter is not None:
        words.append(f"jitter {_seconds(jitter)} (worst {_seconds(summary['jitter_seconds_max'])})")
    return ", ".join(words)
