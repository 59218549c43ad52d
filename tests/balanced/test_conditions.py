from dataclasses import replace

import numpy as np
import pytest

from cosim.balanced.conditions import check_conditions, draw_range
from cosim.balanced.opf import Setting
from tests.balanced.cases import periods_of, random_feeder, solve


def by_name(setting, **series):
    conditions = check_conditions(setting, periods_of(**series))
    return {each.condition.split(":")[0]: each for each in conditions}


def plain(seed, **options):
    feeder = random_feeder(np.random.default_rng(seed), shunts=False, limits=False)
    return Setting(feeder=replace(feeder, grid=replace(feeder.grid, v_root=1.0)), **options)


@pytest.mark.parametrize("seed", range(5))
def test_theorem_4_is_its_printed_form_over_all_pairs_of_lines(seed):
    setting = plain(seed)
    lines, least = setting.feeder.grid.lines, draw_range(setting, periods_of()).least

    def path(bus):
        return [*path(lines.parent[bus - 1]), bus - 1] if bus else []

    sides = [0.0]
    for line, z in enumerate(lines.z):
        total = lines.z[path(lines.parent[line])].sum()
        for above in path(lines.parent[line]):
            flow = sum(least[bus - 1] for bus in range(1, 7) if above in path(bus))
            p = -total.imag * max(z.real / z.imag - total.real / total.imag, 0) * flow.real
            q = -total.real * max(z.imag / z.real - total.imag / total.real, 0) * flow.imag
            sides.append(2 * max(p, q) / (1.0 if lines.parent[above] == 0 else 0.81))
    assert by_name(setting)["Theorem 4"].value / 0.81 == pytest.approx(max(sides))


def test_a_condition_that_holds_and_applies_means_an_exact_answer():
    proved = {"socp": 0, "nick": 0}
    for seed in range(12):
        setting = plain(seed, v_max=1.3 if seed % 2 else 1.02)
        found = by_name(setting)
        for name, needed in (("socp", ["Theorem 4"]), ("nick", ["C1", "C2", "C3", "C4", "C5"])):
            if all(found[each].holds and not found[each].lacking for each in needed):
                figures = solve(setting, name).figures
                assert figures["max_residual"][0] < 1e-4
                assert figures["v_max_pu"][0] <= max(found["Voltage bound of Theorem 4"].value, 1)
                proved[name] += 1
    assert 0 < proved["socp"] < 12 and 0 < proved["nick"] < 12


def test_each_case_of_corollary_6():
    setting = plain(0)
    chain = replace(setting.feeder.grid.lines, parent=np.arange(6))
    feeder = replace(setting.feeder, grid=replace(setting.feeder.grid, lines=chain))

    def holding(angles, p_back, q_back):
        load = np.full(7, (-0.1 if p_back else 0.1) + (-0.1j if q_back else 0.1j))
        only_loads = replace(feeder, load=load, pv=np.zeros(7), inverter=np.zeros(7))
        lined = replace(only_loads, capacitor=np.zeros(7)).with_lines(z=0.01 * np.exp(1j * angles))
        found = by_name(replace(setting, feeder=lined))
        return [case for case in range(1, 7) if found[f"Corollary 6.{case}"].holds]

    rising, uneven = np.linspace(0.3, 1.2, 6), np.array([1.2, 0.3, 0.4, 0.3, 0.4, 0.3])
    assert holding(rising, False, False) == [1, 4, 5]
    assert holding(rising, True, False) == [4, 5]
    assert holding(rising, False, True) == []
    assert holding(rising[::-1], False, True) == [2, 3]
    assert holding(uneven, False, True) == [2]
    assert holding(np.full(6, 0.7), True, True) == [6]


def test_what_a_proof_lacks_is_named():
    setting = Setting(feeder=random_feeder(np.random.default_rng(0), taps=True), objective="cost")
    note = by_name(setting, price=-5)["Theorem 4"].note
    assert all(words in note for words in ("rises with losses", "no shunts", "no taps", "flows"))
    assert "rises with losses" not in by_name(setting, price=5)["Theorem 4"].note
