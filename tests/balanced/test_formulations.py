"""Seeded properties of the formulations, on random feeders."""

from dataclasses import replace

import numpy as np
import pytest

from cosim.balanced.formulations import branch_cuts
from cosim.balanced.loadflow import load_flow
from cosim.balanced.opf import Opf, Setting, build_program
from cosim.balanced.solvers import ConeSolver
from cosim.balanced.storage import Unit, loss_chord
from tests.balanced.cases import random_feeder, solve

SPAN = (0.9**2, 1.1**2)


def with_storage(rng, **options):
    feeder = random_feeder(rng, taps=True)
    r_battery, r_converter = rng.uniform(0.01, 0.1, 2)
    unit = Unit(
        name="s", bus=3, power=0.3, energy=0.5, r_battery=r_battery, r_converter=r_converter
    )
    return Setting(feeder=feeder, storage=(unit,), hold=True, **options)


@pytest.mark.parametrize("seed", range(5))
def test_no_branch_cut_removes_a_true_point(seed):
    rng = np.random.default_rng(seed)
    lines = random_feeder(rng, taps=True).grid.lines
    shape = (20_000, len(lines))
    v = np.where(lines.parent == 0, 1.02**2, np.clip(rng.uniform(0.7, 1.3, shape), *SPAN))
    v = v * lines.ratio**2
    most = np.minimum(lines.i_max * np.sqrt(v), lines.s_max)
    entering = most * rng.uniform(0.5, 1.5, shape).clip(max=1) * np.exp(7j * rng.random(shape))
    f = np.abs(entering + 1j * lines.b * v) ** 2 / v
    f_max, weight, bound = branch_cuts(lines, 1.02, SPAN)
    assert (f <= f_max + 1e-12).all()
    room = (bound - f - weight * v).min(axis=0)
    assert (room >= -1e-12).all()
    assert (np.minimum(room, (f_max - f).min(axis=0)) < 1e-3).all()  # and the cuts touch them


def test_branch_cut_is_the_papers_where_its_power_limit_holds():
    lines = random_feeder(np.random.default_rng(0), shunts=False).grid.lines
    f_max, weight, bound = branch_cuts(replace(lines, s_max=lines.i_max), 1.0, SPAN)
    inner, l_max, v_max = lines.parent > 0, lines.i_max**2, SPAN[1]
    np.testing.assert_allclose(f_max, l_max)
    np.testing.assert_allclose((weight * v_max)[inner], l_max[inner])
    np.testing.assert_allclose((bound * v_max)[inner], (l_max * (v_max + 1))[inner])


def test_storage_cut_removes_no_true_point():
    rng = np.random.default_rng(1)
    battery, converter, power, v, size, angle = rng.random((6, 50_000))
    v, size = np.clip(0.7 + 0.6 * v, *SPAN), power * np.minimum(2 * size, 1)
    p, q = size * np.cos(7 * angle), size * np.sin(7 * angle)
    loss = ((battery + converter) * p**2 + converter * q**2) / v
    room = (battery + converter) * power**2 * loss_chord(v, SPAN) - loss - battery * q**2 / v
    assert room.min() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_the_hull_admits_the_nonconvex_optimum_itself(seed):
    """Negative prices push that optimum against the limits, where a wrong cut would bite."""
    setting = with_storage(np.random.default_rng(seed), objective="cost")
    values = {"load": 1.0, "solar": 1.0, "price": np.array([-30, 60.0]), "reactive_import": 0.0}
    true = Opf(setting, "nonconvex", 2).solve(values).outputs
    hull = build_program(setting, "hull", 2)
    for name in ("p_drawn", "q_drawn", "v", "losses", "storage_p", "storage_q", "storage_loss"):
        hull.at_most(true[name] - 1e-6, hull.outputs[name])
        hull.at_most(hull.outputs[name], true[name] + 1e-6)
    assert ConeSolver(hull, values).solve(values).status in ("optimal", "inaccurate")


@pytest.mark.parametrize("objective", ["cost", "losses", "voltage_deviation"])
def test_socp_is_below_hull_is_below_nonconvex(objective):
    gains = []
    for seed in range(6):
        setting = with_storage(np.random.default_rng(seed), objective=objective)
        day = {"load": [0.4, 1, 0.7], "solar": [1, 0, 0.5], "price": [-30, 80, 20]}
        socp, hull, true = (
            solve(setting, name, **day).figures["objective"].sum()
            for name in ("socp", "hull", "nonconvex")
        )
        slack = 1e-6 * max(1, abs(true))
        assert socp <= hull + slack and hull <= true + slack
        gains.append(hull - socp)
    assert objective != "cost" or max(gains) > 0.1


@pytest.mark.parametrize("seed", range(6))
def test_augmented_answers_are_safe_and_never_beat_the_optimum(seed):
    feeder = random_feeder(np.random.default_rng(seed), taps=seed % 2 == 1)
    setting = Setting(feeder=feeder, v_max=1.05, variable_capacitors=True)
    day = {"load": [0.2, 1], "solar": [1, 0.3]}
    true, socp, nick = (solve(setting, n, **day).figures for n in ("nonconvex", "socp", "nick"))
    assert (socp["objective"] <= true["objective"] + 1e-6).all()
    assert (true["objective"] <= nick["objective"] + 1e-6).all()
    for figures in (true, nick):
        assert figures["voltage_violation_pu"].max() < 1e-6
        assert figures["current_violation_pu"].max() < 1e-6
    assert solve(setting, "gan", **day).figures["v_max_pu"].max() < 1.05 + 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_branch_flow_agrees_with_the_phasor_load_flow(seed):
    setting = Setting(feeder=random_feeder(np.random.default_rng(seed), taps=True))
    answers = solve(setting, "nonconvex", solar=0.5)
    np.testing.assert_allclose(answers.buses["v_pu"], answers.buses["load_flow_v_pu"], atol=1e-8)
    grid = setting.feeder.grid
    flow = load_flow(grid, -answers.buses["p_pu"] - 1j * answers.buses["q_pu"])
    imported = answers.figures["import_pu"] + 1j * answers.figures["import_q_pu"]
    np.testing.assert_allclose(flow.top[grid.lines.parent == 0].sum(axis=0), imported, atol=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_huang_meets_its_condition_for_every_line_below(seed):
    feeder = random_feeder(np.random.default_rng(seed), count=9, shunts=False, limits=False)
    lines, setting = feeder.grid.lines, Setting(feeder=feeder, variable_capacitors=True)
    below = lines.downstream_sum(np.eye(9)) - np.eye(9) > 0.5

    def least(formulation):
        buses = solve(setting, formulation).buses
        p, q = (lines.downstream_sum(-buses[name][1:]) for name in ("p_pu", "q_pu"))
        return (p * lines.z.real + q * lines.z.imag)[below].min()

    assert least("gan") < -1e-3
    assert least("huang") == pytest.approx(0, abs=1e-7)


def test_storage_follows_its_second_order_losses_and_the_price():
    setting = replace(with_storage(np.random.default_rng(2), objective="cost"), hours=0.5)
    answers = solve(setting, "hull", price=[10, 10, 200, 200], solar=0)
    (unit,), storage = setting.storage, {k: v[0] for k, v in answers.storage.items()}
    p, q, v = storage["p_pu"], storage["q_pu"], answers.buses["load_flow_v_pu"][3] ** 2
    loss = (unit.r_battery * p**2 + unit.r_converter * (p**2 + q**2)) / v
    np.testing.assert_allclose(storage["loss_pu"], loss, atol=1e-6)
    np.testing.assert_allclose(storage["soc"], 0.5 - np.cumsum(p + loss) * 0.5 / 0.5, atol=1e-5)
    assert p[:2].max() < 0 < p[2:].min()
    assert storage["soc"][[1, 3]] == pytest.approx([1, 0.5], abs=1e-5)


def test_reactive_import_fixed_or_targeted():
    setting = Setting(feeder=random_feeder(np.random.default_rng(3), limits=False))
    fixed = solve(replace(setting, fix_reactive_import=True), "gan", reactive_import=0.15).figures
    assert fixed["import_q_pu"][0] == pytest.approx(0.15, abs=1e-7)
    target = replace(setting, objective="reactive_target")
    flat = solve(target, "gan", reactive_import=0.15).figures
    assert flat["objective"][0] < 1e-7 and flat["max_residual"][0] > 1e-2
    penalised = solve(replace(target, current_penalty=0.01), "gan", reactive_import=0.15).figures
    assert penalised["max_residual"][0] < 1e-4
    assert penalised["import_q_pu"][0] == pytest.approx(0.15, abs=0.01)


def test_substation_rating_and_pv_that_cannot_be_curtailed():
    setting = Setting(feeder=random_feeder(np.random.default_rng(3), limits=False), substation=1.0)
    assert solve(setting, "nonconvex", load=0.1).figures["import_pu"][0] == pytest.approx(-0.6)
    forced = replace(setting, curtailable=False, substation=None, objective="losses")
    given = solve(forced, "socp", load=0, solar=0.5).buses["p_pu"][:, 0]
    np.testing.assert_allclose(given, 0.5 * setting.feeder.pv, atol=1e-9)


@pytest.mark.parametrize("formulation", ["nonconvex", "socp"])
def test_an_impossible_load_has_no_figures(formulation):
    setting = Setting(feeder=random_feeder(np.random.default_rng(0)))
    answers = solve(setting, formulation, load=[1, 100, 1], solar=[0, 0, 0.5])
    assert answers.statuses == ["optimal", "infeasible", "optimal"]
    assert all(np.isnan(x[1]) for name, x in answers.figures.items() if name != "solve_seconds")


def test_load_flow_past_the_nose_is_empty():
    feeder = random_feeder(np.random.default_rng(0))
    flow = load_flow(feeder.grid, feeder.demand(np.array([1, 1000.0])))
    assert np.isfinite(flow.voltage[:, 0]).all() and np.isnan(flow.voltage[:, 1]).all()
