"""The keys of the IEEE 1547 functions, wherever a scenario can have them."""

import pytest

from cosim.case import load_case
from cosim.errors import InputError
from cosim.scenario.function_schema import VOLT_VAR
from cosim.scenario.load import dump_scenario, load_scenario


def pvs(*overrides):
    return load_case(load_scenario("ieee13", overrides)).fleet.pvs


@pytest.mark.parametrize(
    "override, words",
    [
        ("volt_var=[[220, 0.44], [250, -0.44]]", "220 must be a voltage in p.u."),
        ("volt_var=[[0.92, 44], [1.08, -44]]", "a share of kva"),
        ("volt_var=[[1.08, -0.44], [0.92, 0.44]]", "rising order"),
        ("volt_var=[[0.92, -0.44], [1.08, 0.44]]", "absorbed vars as negative"),
        ("volt_var=[0.92, 0.98, 1.02, 1.08]", "two or more points"),
        ("volt_var={v=[0.9, 1.1], q=[1, -1]}", "two or more points"),
        ("volt_watt=[[1.06, 1], [1.1, nan]]", "a share of kw"),
        ("watt_var=C", '"A", "B"'),
        ("power_factor=0", "as in 0.95"),
        ("power_factor=95", "less than or equal to 1"),
        ("trip=IV", "'I', 'II' or 'III'"),
        ("trip={over=[[1.04, 2]]}", "reconnect_pu"),
        ("trip={over=1.1}", "each with its time"),
        ("trip={ovr=1.1}", "Did you mean 'over'"),
    ],
)
def test_a_slip_is_named(override, words):
    with pytest.raises(InputError, match=r"pv\.") as error:
        load_scenario("ieee13", [f"pv.0.{override}"])
    assert words in str(error.value)


def test_only_one_function_sets_the_vars():
    with pytest.raises(InputError, match="power_factor and volt_var"):
        load_scenario("ieee13", ["pv.0.volt_var=true", "pv.0.power_factor=0.9"])


def test_a_pv_on_curves_is_curtailed_only_if_the_scenario_says_so():
    first, second, third = pvs("pv.*.volt_var=true", "pv.1.curtailable=true", "pv.2.volt_var=false")
    assert (first.curtailable, second.curtailable, third.curtailable) == (False, True, True)
    assert first.functions.volt_var == VOLT_VAR["B"] and third.functions is None


def test_a_saved_scenario_keeps_them(tmp_path):
    keys = ["pv.0.volt_var=a", "pv.0.trip=ii", "pv.1.trip=false", "battery.0.power_factor=-0.9"]
    keys += ['pv.2.trip={over=[1.08, "1min"], under=[]}', "controller.volt_var=false"]
    scenario = load_scenario("ieee13", keys)
    (tmp_path / "saved.toml").write_text(dump_scenario(scenario))
    again = load_scenario(tmp_path / "saved.toml")
    assert load_case(again).fleet == load_case(scenario).fleet
    assert again.pv[2].trip.over == ((1.08, 60),) and again.controller.volt_var == ()


def test_a_rule_and_a_table_take_them(tmp_path):
    table = tmp_path / "pvs.csv"
    table.write_text(
        "name,bus,kva,volt_var,power_factor,trip\na,675,50,TRUE,,II\nb,680,50,,-0.9,\nc,671,5,a,,no\n"
    )
    rule = "fleet.0={count=1, pv={kva=5, volt_var=true, trip=true}}"
    listed = f"fleet.1={{file='{table}', pv={{volt_watt=true}}}}"
    by_rule, a, b, c = pvs("pv=[]", "fleet=[]", rule, listed)
    assert by_rule.functions.volt_var == a.functions.volt_var == VOLT_VAR["B"]
    assert b.functions.watt_var and b.functions.volt_watt and c.functions.volt_var == VOLT_VAR["A"]
    assert [bool(each.trip) for each in (by_rule, a, b, c)] == [True, True, False, False]
    assert not by_rule.curtailable
