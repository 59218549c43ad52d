"""Against an independent implementation, and the figures of the papers."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cosim.balanced.conditions import check_conditions, draw_range, mismatches
from cosim.balanced.loadflow import load_flow
from cosim.balanced.setting import read_setting
from cosim.balanced.study import load_study
from tests.balanced.cases import periods_of, published_setting, solve
from tests.support import public

BASE_AMPERES = 5000 / (np.sqrt(3) * 24.9)


def year_at(periods):
    year = pd.read_csv(public("feeders/balanced/year.csv"), index_col="period").loc[periods]
    return {"load": year["load"], "solar": year["solar"]}


@pytest.mark.parametrize("feeder", ["ieee34", "ieee123"])
def test_reference_imports_and_infeasible_verdicts(feeder):
    reference = pd.read_csv(public("feeders/balanced/reference.csv")).query("feeder == @feeder")
    assert len(reference) == 66
    for (shunts, limits, name), rows in reference.groupby(
        ["shunts", "current_limits", "formulation"]
    ):
        setting = published_setting(feeder, shunts=bool(shunts), current_limits=bool(limits))
        answers = solve(setting, name, **year_at(rows["period"]))
        expected = rows["import_pu"].to_numpy()
        assert answers.statuses == ["infeasible" if np.isnan(x) else "optimal" for x in expected]
        np.testing.assert_allclose(answers.figures["import_pu"], expected, atol=1e-5, rtol=0)


def cables(km):
    setting = read_setting(load_study("three_cables"))
    lines = setting.feeder.grid.lines
    feeder = setting.feeder.with_lines(z=lines.z * km / 20, b=lines.b * km / 20)
    return replace(setting, feeder=feeder)


def true_amperes(setting, formulation, shunts=True):
    lines = setting.feeder.grid.lines
    modelled = replace(setting, feeder=setting.feeder.with_lines(b=lines.b * shunts))
    buses = solve(modelled, formulation, price=150).buses
    flow = load_flow(setting.feeder.grid, -buses["p_pu"] - 1j * buses["q_pu"])
    return flow.current.max() * BASE_AMPERES


@pytest.mark.parametrize(
    ("km", "nick", "others"),
    [
        (1, 93.41, 93.41),
        (18, 115.35, 121.32),
        (20, 115.33, 126.10),
        (25, 115.63, 139.17),
        (30, np.nan, 153.70),
    ],
)
def test_nicks_three_cables(km, nick, others):
    setting = cables(km)
    assert true_amperes(setting, "nick") == pytest.approx(nick, abs=0.01, nan_ok=True)
    assert true_amperes(setting, "socp") == pytest.approx(others, abs=0.01)
    assert true_amperes(setting, "nick", shunts=False) == pytest.approx(others, abs=0.01)
    verdict = "infeasible" if np.isnan(nick) else "optimal"
    assert solve(setting, "nick", price=150).statuses == [verdict]


def test_nicks_conditions_on_three_cables():
    conditions = check_conditions(cables(20), periods_of(price=150))
    nick = [each for each in conditions if each.formulation == "nick"]
    assert [round(each.value, 3) for each in nick] == [0.028, 0.223, 0.170, 0.228, 0.190]
    assert all(each.holds and not each.lacking for each in nick)


@pytest.mark.parametrize(
    ("name", "kv", "ohms", "right_side"),
    [("sce47", 12.35, 8.5649, 109.6311), ("sce56", 12, 10.8756, 108.7556)],
)
@pytest.mark.parametrize("base_mva", [1, 10])
def test_corollary_5_on_the_sce_circuits(name, kv, ohms, right_side, base_mva):
    setting = published_setting(name, base_mva=base_mva)
    weights = mismatches(setting.feeder.grid.lines)[0]
    assert weights.max() * kv**2 / base_mva == pytest.approx(ohms, abs=5e-5)
    conditions = {each.condition: each for each in check_conditions(setting, periods_of(), True)}
    assert conditions["Corollary 5"].value * kv**2 == pytest.approx(right_side, abs=5e-5)
    assert conditions["Corollary 5"].holds
    assert conditions["Theorem 4"].margin >= conditions["Corollary 5"].margin - 1e-12


def test_sce47_flows_threshold_and_voltage_bound():
    setting = published_setting("sce47")
    least, lines = draw_range(setting, None).least, setting.feeder.grid.lines
    assert lines.downstream_sum(least.real).min() == pytest.approx(-6.4)
    assert lines.downstream_sum(least.imag).min() == pytest.approx(-22.5)

    def checked(v_min, name):
        conditions = check_conditions(replace(setting, v_min=v_min), periods_of(), nameplate=True)
        return next(each for each in conditions if each.condition == name)

    assert checked(0.85, "Corollary 5").holds
    assert not checked(0.84, "Corollary 5").holds
    bound = checked(0.9, "Voltage bound of Corollary 5").value
    assert bound * 12.35 == pytest.approx(15.0688, abs=5e-5)


def test_a_penalty_makes_gan_exact_under_a_binding_current_limit():
    setting, noon = published_setting("ieee123", shunts=False), year_at([1572])
    plain = solve(setting, "gan", **noon).figures
    assert plain["max_residual"][0] > 0.1 and plain["current_violation_pu"][0] > 0.01
    penalised = solve(replace(setting, current_penalty=0.01), "gan", **noon).figures
    assert penalised["max_residual"][0] < 1e-4 and penalised["current_violation_pu"][0] < 1e-6
    assert 0 <= penalised["objective"][0] - plain["objective"][0] < 1e-3  # the paper's "negligible"


def test_huang_needs_variable_capacitors_on_ieee123():
    night = year_at([0])
    assert solve(published_setting("ieee123"), "huang", **night).statuses == ["infeasible"]
    variable = published_setting("ieee123", variable_capacitors=True)
    assert solve(variable, "huang", **night).statuses == ["optimal"]


def test_a_reactive_import_just_out_of_reach_gets_a_verdict():
    setting = published_setting("ieee34", shunts=False, current_limits=False)
    evenings = year_at([186, 259, 500, 714])
    nearest = solve(replace(setting, objective="reactive_target"), "nonconvex", **evenings)
    assert (nearest.figures["import_q_pu"] < -0.01).all()
    fixed = replace(setting, fix_reactive_import=True)
    # Invented losses absorb the surplus, so no relaxation can prove it.
    assert solve(fixed, "socp", **evenings).statuses == ["optimal"] * 4
    assert solve(fixed, "nonconvex", **evenings).statuses == ["locally_infeasible"] * 4
