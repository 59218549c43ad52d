"""Each type and unit is converted rightly, or refused by the name of its key."""

import cmath

import numpy as np
import pytest

import cosim
from cosim.federation.source import SourceBus
from cosim.federation.units import Converter, Publication, check_text
from cosim.scenario.federation import Key
from cosim.scenario.load import dump_scenario
from tests.circuits import case_of


def converted(quantity, unit, value, kind=None, /, **given):
    kind = kind or {str: "string", complex: "complex"}.get(type(value), "double")
    key = Key(key="k", **given)
    converter = Converter(Publication("their/key", kind, unit, "them"), quantity, key, "field")
    value = value if isinstance(value, str) else np.atleast_1d(value)
    return converter.numbers(value, 1, base_kv=2.0).item()


@pytest.mark.parametrize(
    ("quantity", "unit", "value", "expected"),
    [
        ("real power", "W", -90_000.0, -90),
        ("real power", "megawatts", 2.0, 2000),
        ("real power", "KW", 2.0, 2),
        ("real power", "VA", -90_000 + 30_000j, -90 + 30j),
        ("real power", "W", "-90000", -90),
        ("real power", "", "-9e4+3e4j VA", -90 + 30j),
        ("real power", "W", "(-90000+30000j)", -90 + 30j),
        ("reactive power", "MVAr", -0.5, -500),
        ("reactive power", "VA", -90_000 + 30_000j, 30),
        ("reactive power", "kVA", -90 + 0j, 0),
        ("reactive power", "kvar", -90 + 0j, -90),
        ("voltage", "V", 2100.0, 1.05),
        ("voltage", "kV", 2.1j, 1.05j),
        ("voltage", "p.u.", 1.05, 1.05),
        ("voltage", "", "+2100-120d V", cmath.rect(1.05, -2 * cmath.pi / 3)),
        ("price", "$/MWh", -40.0, -40),
        ("price", "EUR/kWh", 0.04, 40),
        ("price", "cents/kWh", 4.0, 40),
        ("price", "USD per MW h", 40.0, 40),
        ("share", "%", 40.0, 0.4),
    ],
)
def test_conversions(quantity, unit, value, expected):
    assert converted(quantity, unit, value) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("quantity", "unit", "value", "kind", "words"),
    [
        ("real power", "kWh", 1.0, None, "no real power"),
        ("real power", "kvar", 1.0, None, "no real power"),
        ("real power", "mw", 1.0, None, "no real power"),
        ("real power", "kW", 1.0, "bool", "type bool"),
        ("real power", "kW", [1.0, 2.0], "vector", "has 2 values, and needs 1"),
        ("real power", "kW", "1,5", None, "not a number"),
        ("real power", "kW", "1 000", None, "not a number"),
        ("real power", "kW", "5 apples", None, "no real power"),
        ("real power", "kW", -1e49, None, "not a finite number"),
        ("real power", "kW", np.nan, None, "not a finite number"),
        ("voltage", "", 1.0, None, "has no unit"),
        ("voltage", "VA", 1.0, None, "no voltage"),
        ("price", "$", 1.0, None, "no price"),
        ("price", "k$/MWh", 1.0, None, "no price"),
        ("price", "$/MWh", 1 + 1j, None, "cannot be complex"),
    ],
)
def test_refusals(quantity, unit, value, kind, words):
    with pytest.raises(cosim.RunError, match=f"their/key.*{words}"):
        converted(quantity, unit, value, kind)


def test_the_scenario_may_give_unit_scale_and_form():
    given = {"unit": "V", "scale": 0.5, "form": "polar"}
    assert converted("voltage", "", [4000.0, 90.0], "vector", **given) == pytest.approx(1j)


@pytest.mark.parametrize("seed", range(5))
def test_any_power_survives_as_text(seed):
    for value in np.random.default_rng(seed).normal(0, 10.0**seed, (50, 2)).view(complex).ravel():
        value = complex(value) * 1e-4
        assert converted("power", "kVA", str(value)) == value


def test_json_cannot_come_as_a_number():
    with pytest.raises(cosim.RunError, match="controller/setpoints is published with the type"):
        check_text(Publication("controller/setpoints", "double", "", "them"))


def test_a_source_takes_one_voltage_or_one_for_each_phase():
    feeder = case_of("ieee13").feeder
    bus, own = SourceBus(feeder), feeder.source_pu / abs(feeder.source_pu)
    assert bus.source_pu(np.array([1.02]), "k") == pytest.approx(1.02 * own)
    assert bus.source_pu(np.array([1.0, 1.1, 0.9]), "k") == pytest.approx([1, 1.1, 0.9] * own)
    assert bus.source_pu(np.array([1j]), "k") == pytest.approx(1j * own / own[0])
    for wrong in (own[[0, 2, 1]], np.ones(3, complex)):
        with pytest.raises(cosim.RunError, match="its phases are at"):
            bus.source_pu(wrong, "k")


def test_keys_survive_a_saved_scenario_and_can_be_set_by_part(tmp_path):
    changes = ["federation.source_voltage=grid/v", "federation.source_voltage.unit=kV"]
    scenario = cosim.load_scenario("ieee13", [*changes, "federation.price=lmp"])
    (path := tmp_path / "saved.toml").write_text(dump_scenario(scenario))
    assert 'price = "lmp"' in path.read_text()
    saved = cosim.load_scenario(path).federation
    assert saved.source_voltage == Key(key="grid/v", unit="kV") and saved.size == 3


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"broker": "host:port"}, "federation.broker: .* is not an address"),
        ({"broker": "host", "port": 24000}, "port is for a broker of our own"),
        ({"prefix": "a b"}, "federation.prefix"),
        ({"price": ["a", "b"]}, "price: give one key"),
        ({"source_voltage": {"unit": "V"}}, "source_voltage.key"),
        ({"source_voltage": "v", "in_process": True}, "no other federates"),
        ({"keys": {"voltages": "{node}"}}, "needs keys for the set-points"),
    ],
)
def test_bad_settings_are_named(table, words):
    with pytest.raises(cosim.InputError, match=words):
        cosim.load_scenario("ieee13", {"federation": table})
