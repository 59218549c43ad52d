"""What a feeder holds, and how well the controller's model of it matches the engine."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

from cosim.bundled import bundled
from cosim.scenario.load import Overrides, load_scenario, scenario_for_model
from cosim.scenario.schema import Scenario

if TYPE_CHECKING:
    import pandas as pd


def check(source: str | Path | Scenario, *, overrides: Overrides = None) -> pd.DataFrame:
    """Describe a feeder, and compare the controller's model of it with the feeder's engine.

    Args:
        source: A `.dss`, a `.glm`, a bundled feeder, or a scenario.
        overrides: Scenario keys to change: a mapping such as `{"time.duration": "10min"}`, or
            "KEY=VALUE" texts as `--set` takes them.

    Returns:
        A table of one row. It counts the feeder's elements, and gives `head_p_kw`, `head_q_kvar`,
        `losses_kw`, `v_min_pu` and `v_max_pu` at nominal load with the devices off. `agrees` says
        whether every trial was solved, `max_voltage_error_pu` is within `tolerance_pu`, and a day
        of the model as written is followed to 1e-5 p.u. `as_written_error_pu` is that day's error,
        and is empty where there was none to compare. `warnings` names likely slips, and all that
        is not exact. `profiles` has a dictionary for each profile, which says how it was read.
    """
    scenario = _as_scenario(source, overrides)

    import numpy as np
    import pandas as pd

    from cosim.case import load_case
    from cosim.network.topology import sections
    from cosim.plants.as_written import compare_day
    from cosim.plants.compare import TOLERANCES_PU, compare_with_engine
    from cosim.workflows.broken_limits import broken_limits
    from cosim.workflows.short_horizon import short_horizon

    case = load_case(scenario)
    feeder, comparison = case.feeder, compare_with_engine(case)
    flow, day = comparison.nominal, compare_day(case)
    kinds = Counter(branch.kind for branch in feeder.branches)
    classes = Counter(load.name.partition(".")[0] for load in feeder.loads if not load.is_part)
    generators = sum(classes[kind] for kind in ("generator", "pvsystem", "storage"))
    limited = case.limits.magnitudes(flow.voltages)[: len(case.limits.monitors)]
    warnings = [*case.warnings, *comparison.warnings, *(day.warnings if day else ())]
    if isinstance(source, Scenario) or not _is_model(source):  # a bare model has no limits
        warnings += [*broken_limits(case, flow), *short_horizon(case)]
    row = {
        "name": feeder.name,
        "model": str(scenario.feeder.path),
        "frequency_hz": feeder.frequency_hz,
        "buses": len({node.rpartition(".")[0] for node in feeder.nodes}),
        "nodes": len(feeder.nodes),
        "energised_nodes": int(feeder.energised.sum()),
        "radial": sections(feeder) is not None,
        "sources": len(feeder.sources),
        **{f"{kind}s": kinds[kind] for kind in ("line", "transformer", "capacitor", "reactor")},
        "loads": classes.total() - generators - classes["vsource"],
        "generators": generators,
        "batteries": len(case.fleet.batteries),
        "pvs": len(case.fleet.pvs),
        "evs": len(case.fleet.of_kind("ev")),
        "head_p_kw": flow.head_p_kw,
        "head_q_kvar": flow.head_q_kvar,
        "losses_kw": flow.losses_kw,
        "v_min_pu": limited.min() if len(limited) else np.nan,
        "v_max_pu": limited.max() if len(limited) else np.nan,
        "engine": comparison.engine,
        "max_voltage_error_pu": comparison.max_voltage_error_pu,
        "worst_node": comparison.worst_node,
        "tolerance_pu": TOLERANCES_PU[comparison.engine],
        "agrees": comparison.agrees and (day is None or day.agrees),
        "profiles": case.profiles.readings(),
        "warnings": list(dict.fromkeys(warnings)),
        "as_written_error_pu": np.nan if day is None or day.error_pu is None else day.error_pu,
    }
    return pd.DataFrame([row])


def _as_scenario(source: str | Path | Scenario, overrides: Overrides) -> Scenario:
    if isinstance(source, Scenario) or not _is_model(source):
        return load_scenario(source, overrides)
    return scenario_for_model(source, overrides)


def _is_model(source: str | Path) -> bool:
    """A name that is bundled both as a model and as a scenario means the scenario."""
    name = str(source).lower()
    is_model = Path(name).suffix not in ("", ".toml") or name in bundled("models")
    return is_model and name not in bundled("scenarios")
