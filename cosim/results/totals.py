"""A run's totals, from its table of steps."""

from typing import Any

import pandas as pd

VIOLATION_TOLERANCE_PU = 1e-5  # a limit that is kept to within this counts as kept
_NAMED_NODES = 5


def totals(steps: pd.DataFrame) -> dict[str, Any]:
    """The figures of summary.json that follow from steps.csv. What is unknown is None."""

    def column(name: str) -> pd.Series:
        return (
            steps[name].astype(float)
            if name in steps
            else pd.Series(index=steps.index, dtype=float)
        )

    def number(value: float) -> float | None:
        return None if pd.isna(value) else float(value)

    def total(values: pd.Series) -> float | None:
        # A sum with steps left out would pass for the whole run's.
        return number(values.sum(skipna=False, min_count=1))

    def count(name: str) -> int | None:
        found = total(column(name))
        return None if found is None else int(found)

    hours = column("hours")
    statuses = steps["status"].value_counts()
    found: dict[str, Any] = {"steps": len(steps)}
    for side in ("", "baseline_"):
        head_kw = column(f"{side}head_p_kw")
        found |= {
            f"{side}losses_kwh": total(column(f"{side}losses_kw") * hours),
            f"{side}max_violation_pu": number(column(f"{side}violation_pu").max()),
            f"{side}violating_node_minutes": total(column(f"{side}violating_nodes") * hours * 60),
            f"{side}v_min_pu": number(column(f"{side}v_min_pu").min()),
            f"{side}v_max_pu": number(column(f"{side}v_max_pu").max()),
            f"{side}import_kwh": total(head_kw * hours),
            f"{side}peak_kw": number(head_kw.max()),
            f"{side}ev_shortfall_kwh": total(column(f"{side}ev_shortfall_kwh"))
            if "ev_shortfall_kwh" in steps
            else 0.0,
        }
        for name in ("unbalance", "head_excess_kw"):
            if name in steps:  # it is limited
                found[f"{side}max_{name}"] = number(column(side + name).max())
    if "estimate_error_pu" in steps:
        found["max_estimate_error_pu"] = number(column("estimate_error_pu").max())
        found["bad_sensor_steps"] = int((column("bad_sensors") > 0).sum())
    if "between_phases_kw" in steps:
        found["between_phases_kwh"] = total(column("between_phases_kw") * hours)
    for name in ("head_p_kw", "head_q_kvar", "fleet_p_kw"):
        squares = total((column(name) - column(f"target_{name}")) ** 2 * hours)
        if squares is not None:
            found[f"{name}_rms_error"] = float(squares / hours.sum()) ** 0.5
    if (worst := column("inverter_error_kva")).notna().any():
        row = steps.loc[worst.idxmax()]
        remarks = "".join(str(row["note"]).partition("the inverter of")[1:])  # they come last
        found |= {
            "inverter_rms_error_kva": float((worst**2 * hours).sum() / hours.sum()) ** 0.5,
            "inverter_max_error_kva": float(worst.max()),
            "inverter_worst_step": f"{row['time']}: {remarks}".removesuffix(": "),
        }
    return found | {
        "max_voltage_error_pu": number(column("voltage_error_pu").max()),
        "max_gap_percent": number(column("gap_percent").max()),
        "max_gap": number((column("objective") - column("lower_bound")).max()),
        "bounded_steps": int((column("gap_percent").notna() | column("lower_bound").notna()).sum()),
        "solve_seconds_median": number(column("solve_seconds").quantile(0.5)),
        "solve_seconds_max": number(column("solve_seconds").max()),
        "violating_steps": int((column("violation_pu") > VIOLATION_TOLERANCE_PU).sum()),
        "worst_nodes": _worst_nodes(steps),
        "curtailed_kwh": total(column("curtailed_kw") * hours),
        "unforced_curtailed_kwh": total(column("unforced_curtailed_kw") * hours),
        "fairness_curtailed_kwh": total(column("fairness_curtailed_kw") * hours),
        "max_fairness_cost": number(column("fairness_cost").max()),
        "max_clipped_kva": number(column("clipped_kva").max()),
        "statuses": {str(status): int(times) for status, times in statuses.items()},
        "fallback_steps": int(steps["status"].str.startswith("fallback").sum()),
        "first_fallback": _first_fallback(steps),
        "tap_operations": count("tap_operations"),
        "capacitor_operations": count("capacitor_operations"),
        "baseline_tap_operations": count("baseline_tap_operations"),
        "baseline_capacitor_operations": count("baseline_capacitor_operations"),
        "max_gap_at_positions_percent": number(column("gap_at_positions_percent").max()),
        "missed_steps": count("missed"),
        "latency_seconds_median": number(column("latency_seconds").quantile(0.5)),
        "latency_seconds_max": number(column("latency_seconds").max()),
        "setpoint_age_seconds_max": number(column("setpoint_age_seconds").max()),
        "jitter_seconds_median": number(column("jitter_seconds").quantile(0.5)),
        "jitter_seconds_max": number(column("jitter_seconds").max()),
    }


def _worst_nodes(steps: pd.DataFrame) -> list[dict[str, Any]]:
    if "worst_node" not in steps:
        return []
    rows = steps[steps["worst_node"] != ""].sort_values("violation_pu", ascending=False)
    return [
        {"node": row.worst_node, "violation_pu": row.violation_pu, "time": str(row.time)}
        for row in rows.drop_duplicates("worst_node").head(_NAMED_NODES).itertuples()
    ]


def _first_fallback(steps: pd.DataFrame) -> str | None:
    rows = steps[steps["status"].str.startswith("fallback")]
    return f"{rows['time'].iloc[0]}: {rows['note'].iloc[0]}" if len(rows) else None
