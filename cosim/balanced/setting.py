"""From a study file to what its problems share: the feeder, its devices and the options."""

from dataclasses import replace
from datetime import timedelta

import numpy as np

from cosim.balanced.columns import bus_key
from cosim.balanced.feeder import BalancedFeeder
from cosim.balanced.opf import Setting
from cosim.balanced.periods import whole_profile
from cosim.balanced.storage import Unit
from cosim.balanced.study import MAX_BUSES, Study
from cosim.balanced.tables import read_tables
from cosim.errors import InputError, did_you_mean

_SIZES_PU = (0.1, 100.0)
_LEAST_R_PER_X = 1e-3
_INVERTER_PER_PV = 1.1  # of the PV that `pv_share` adds, as in Bobo et al.


def read_setting(study: Study) -> Setting:
    section, problem = study.feeder, study.study
    feeder, warnings = _read_model(study) if section.model else read_tables(study)
    feeder = _with_pv(feeder, study)

    size = max(np.abs(feeder.load + feeder.fixed)[1:].sum(), feeder.inverter.sum())
    if size and not _SIZES_PU[0] <= size <= _SIZES_PU[1]:
        warnings.append(
            f"The feeder carries about {size:.2g} p.u., but the solvers and the tolerances suit"
            " flows near 1. Choose another feeder.base_mva, or per-unit base."
        )
    if not problem.current_penalty and set(problem.formulations) != {"nonconvex"}:
        warnings += _lossless_lines(feeder)

    lines = feeder.grid.lines
    unlimited = np.full(len(lines), np.inf)
    # Li and Vittal's apparent power limit is the current limit at nominal voltage.
    s_max = np.where(np.isfinite(lines.s_max), lines.s_max, lines.i_max)
    if np.isfinite(lines.s_max).any() and not section.power_limits:
        warnings.append("The lines' s_max applies only with feeder.power_limits = true.")
    feeder = feeder.with_lines(
        b=lines.b * section.shunts,
        i_max=lines.i_max if section.current_limits else unlimited,
        s_max=s_max if section.power_limits else unlimited,
    )
    storage = tuple(
        Unit(
            name=str(unit.name),
            bus=_bus(feeder, study, f"storage.{index}", unit.bus),
            power=unit.power_pu,
            energy=unit.energy_puh,
            r_battery=unit.r_battery_pu,
            r_converter=unit.r_converter_pu,
            **unit.model_dump(include={"soc", "soc_min", "soc_max", "reactive", "price"}),
        )
        for index, unit in enumerate(study.storage)
    )
    is_target = problem.objective == "reactive_target"
    return Setting(
        feeder=feeder,
        v_min=section.v_min,
        v_max=section.v_max,
        base_mva=section.base_mva,
        objective=problem.objective,
        current_penalty=problem.current_penalty,
        variable_capacitors=section.variable_capacitors,
        curtailable=section.curtailable,
        fix_reactive_import=problem.reactive_import_pu is not None and not is_target,
        v_set=problem.v_set,
        substation=section.substation_pu,
        storage=storage,
        hours=study.profiles.step / timedelta(hours=1),
        hold=problem.terminal == "hold",
        warnings=tuple(warnings),
    )


def _lossless_lines(feeder: BalancedFeeder) -> list[str]:
    z = feeder.grid.lines.z
    found = np.flatnonzero(z.real < _LEAST_R_PER_X * np.abs(z.imag))
    if not len(found):
        return []
    more = f" (and {len(found) - 1} more)" if len(found) > 1 else ""
    return [
        f"The line into bus {feeder.grid.buses[found[0] + 1]}{more} has reactance but almost no"
        " resistance, so a relaxation can invent current there for free. If answers are inexact,"
        " try study.current_penalty = 1e-5."
    ]


def _bus(feeder: BalancedFeeder, study: Study, key: str, name: str) -> int:
    buses = feeder.grid.buses
    if bus_key(name) not in buses:
        hint = did_you_mean(bus_key(name), buses) or f" It has {', '.join(buses[1:6])}, ..."
        raise InputError(f"{study.source}: {key}.bus: the feeder has no bus {name!r}.{hint}")
    return buses.index(bus_key(name))


def _with_pv(feeder: BalancedFeeder, study: Study) -> BalancedFeeder:
    loaded = feeder.load.real > 0
    loaded[0] = False
    added = loaded * study.feeder.pv_share * feeder.load.real[loaded].sum() / max(loaded.sum(), 1)
    pv, inverter = feeder.pv + added, feeder.inverter + _INVERTER_PER_PV * added
    for index, each in enumerate(study.pv):
        bus = _bus(feeder, study, f"pv.{index}", each.bus)
        pv[bus] += each.power_pu
        inverter[bus] += each.inverter_pu or each.power_pu
    return replace(feeder, pv=pv, inverter=inverter)


def _read_model(study: Study) -> tuple[BalancedFeeder, list[str]]:
    from cosim.balanced.equivalent import balanced_equivalent
    from cosim.case import load_case
    from cosim.network.feeder import BASE_KVA
    from cosim.network.loads import port_power
    from cosim.scenario.load import load_scenario, scenario_for_model

    section = study.feeder
    scenario = scenario_for_model(str(section.model))
    commands = list(section.commands)
    # Taps that suit the peak would hold the voltage too high for most of a year.
    usual_load = whole_profile(study, has_pv=False).series["load"].mean()
    if settles := usual_load != 1 and scenario.feeder.path.suffix.lower() != ".glm":
        commands.insert(0, f"set loadmult={usual_load:.6f}")
    case = load_case(load_scenario(scenario, {"feeder.commands": commands}))
    try:
        equivalent = balanced_equivalent(case.feeder, section.base_mva)
    except InputError as error:
        raise InputError(f"{study.source}: feeder.model: {section.model}: {error}") from None
    count, base_kva = len(equivalent.grid.buses), 1000 * section.base_mva
    if count > MAX_BUSES:
        raise InputError(f"{section.model}: it has {count:,} buses; the limit is {MAX_BUSES:,}.")

    ports = case.feeder.load_ports
    nominal = port_power(ports, ports.v_nominal)[0] * BASE_KVA / base_kva
    nominal *= case.feeder.nominal_load[ports.load]
    follows = [case.feeder.loads[index].follows for index in ports.load]
    # Each has one more entry, at index -1, for what is not energised.
    drawn = {kind: np.zeros(count + 1, complex) for kind in ("load", "measured", "fixed", "solar")}
    for kind, bus, power in zip(follows, equivalent.buses(ports.nodes), nominal, strict=True):
        drawn[kind][bus] += power
    pv = np.maximum(-drawn["solar"].real, 0)
    inverter = pv.copy()
    for each in case.fleet.pvs:
        bus = equivalent.bus_of[each.terminals[0].nodes[0]]
        pv[bus] += each.kw / base_kva
        inverter[bus] += each.kva / base_kva

    feeder = BalancedFeeder(
        grid=replace(equivalent.grid, v_root=section.v_root or equivalent.grid.v_root),
        load=(drawn["load"] + drawn["measured"])[:-1],
        fixed=drawn["fixed"][:-1],
        capacitor=equivalent.capacitor.clip(min=0),
        pv=pv[:-1],
        inverter=inverter[:-1],
    )
    warnings = [each for each in case.warnings if not (settles and "LoadMult" in each)]
    if idle := ", ".join(battery.name for battery in case.fleet.batteries):
        warnings.append(f"The model's storage rests ({idle}). Give [[storage]] to dispatch it.")
    return feeder, warnings
