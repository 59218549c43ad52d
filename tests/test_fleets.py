"""Devices from a table and from a rule."""

import pytest
import tomli_w

import cosim
from cosim import InputError
from cosim.case import load_case
from cosim.workflows.sweeping.variants import make_variants, read_axes
from tests.reference.replay import failures

ROOFS = {"share": 0.4, "pv": {"kva": 7.6}}
CLEAN = """name,kind,bus,kva,kwh,soc,curtailable
home,battery,76.2,5,13.5,0.25,
roof,pv,76.2,7.6,,,no
shop,pv,48,100,,,
"""


def scenario(folder, *fleets, model="ieee123", **keys):
    path = folder / "scenario.toml"
    path.write_text(tomli_w.dumps({"feeder": {"model": str(model)}, "fleet": fleets, **keys}))
    return cosim.load_scenario(path)


def from_table(folder, text, **keys):
    (folder / "devices.csv").write_text(text, "utf-8")
    return load_case(scenario(folder, {"file": "devices.csv", **keys}))


def sites(devices):
    return {device.name.rpartition("_")[2]: device.terminals for device in devices}


def test_a_table_gives_the_devices_that_the_scenario_would(tmp_path):
    battery = [{"name": "home", "bus": "76.2", "kva": 5, "kwh": 13.5, "soc": 0.25}]
    pv = [
        {"name": "roof", "bus": "76.2", "kva": 7.6, "curtailable": False},
        {"name": "shop", "bus": "48", "kva": 100},
    ]
    written = load_case(scenario(tmp_path, battery=battery, pv=pv))
    exported = """Devices of feeder 123
ID;Type;Bus;Phase;Rating (VA);Capacity (MWh);SOC (%);Curtailable;Owner
home;Storage;76;B;5000;0,0135;25;;Ann
roof;Solar;76,2;;7600;;;FALSE;Ann
shop;PV;48;ABC;100000;0;;;Bo
"""
    for text in (CLEAN, exported):
        case = from_table(tmp_path, text)
        assert case.fleet.devices == written.fleet.devices
        assert tmp_path / "devices.csv" in case.files
    assert "these columns are not used: 'Owner'" in case.warnings[-1]


@pytest.mark.parametrize(
    ("name", "encoding"), [("屋顶一号", "gbk"), ("Крыша", "cp1251"), ("Müller", "cp1252")]
)
def test_names_in_a_legacy_code_page_are_right_or_warned_of(tmp_path, name, encoding):
    (tmp_path / "devices.csv").write_bytes(CLEAN.replace("roof", name).encode(encoding))
    guessed, told = (
        load_case(scenario(tmp_path, {"file": "devices.csv", **keys}))
        for keys in ({}, {"encoding": encoding})
    )
    assert told.fleet.pvs[0].name == name and not told.warnings
    if encoding == "cp1252":
        assert guessed.fleet.pvs[0].name == name and not guessed.warnings
    else:
        (warning,) = guessed.warnings
        assert "row 3, column 'name'" in warning and "set encoding" in warning


def test_a_row_for_each_customer_and_keys_for_all_rows(tmp_path):
    text = "id,bus,pv_kw,battery_kva,battery_kwh,soc_mn\n7,76.1,6,5,10,0\n8,76.2,4,0,0,0\n"
    case = from_table(tmp_path, text, battery={"soc": 0.9, "kwh": 99})
    assert [(d.name, d.kva) for d in case.fleet.devices] == [
        ("battery_7", 5),
        ("pv_7", 6),
        ("pv_8", 4),
    ]
    assert (case.fleet.batteries[0].soc, case.fleet.batteries[0].kwh) == (0.9, 10)
    assert "'soc_mn'. Did you mean 'soc_min'" in case.warnings[-1]
    only_buses = from_table(tmp_path, "bus\n76.1\n76.2\n", pv={"kva": 3})
    assert [(d.name, d.kva) for d in only_buses.fleet.devices] == [("pv_1", 3), ("pv_2", 3)]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("48,", "480,", r"devices.csv, row 4, bus: .*no bus '480'.*'48'"),
        ("shop", "ROOF", r"row 4: the name 'ROOF' is taken already \(.*row 3\)"),
        ("shop,pv", "shop,wind", "row 4, column 'kind': must be one of battery"),
        ("13.5", "", "row 2: kwh: is required"),
        ("0.25", "25", "row 2: soc: must be less than or equal to 1"),
        ("100,", "100,40", "row 4, column 'kwh': a pv has no kwh"),
        (",no", ",perhaps", "row 3, column 'curtailable': must be true or false"),
        ("kva", "kva (A)", r"column 'kva \(A\)' is not in kva"),
        ("bus", "where", "there is no column 'bus'"),
        (CLEAN, "bus,kva\n76.1,5\n", "what kind each device is"),
        (CLEAN, "bus,phase,pv_kva\n76.1,C,5\n", "'C' disagrees with the bus"),
        (CLEAN, "bus,pv_kva\n" + "76.1,5\n" * 20_001, "the limit is 20,000"),
    ],
    ids=lambda text: text[:20],
)
def test_a_wrong_table_is_refused_with_its_row(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        from_table(tmp_path, CLEAN.replace(old, new))


def test_a_rule_is_seeded_and_a_larger_share_keeps_the_smaller_ones_loads(tmp_path):
    base = scenario(tmp_path, ROOFS, {"count": 9, "battery": {"kva": 5, "kwh": 13.5}})
    case = load_case(base)
    roofs, stores = sites(case.fleet.pvs), sites(case.fleet.batteries)
    assert (len(roofs), len(stores)) == (round(0.4 * len(case.feeder.loads)), 9)
    assert stores.items() < roofs.items()  # one seed, so the batteries are under the panels

    swept = make_variants(base, read_axes(["seed=0,1", "fleet.0.share=0.4,1"]))
    same, everyone, other, _ = (sites(load_case(each.scenario).fleet.pvs) for each in swept)
    assert same == roofs and len(other) == len(roofs) and other != roofs
    assert len(everyone) == len(case.feeder.loads)
    connections = {name: [t.name for t in everyone[name]] for name in ("s1a", "s65c", "s48")}
    assert connections == {"s1a": ["1.1"], "s65c": ["65.3.1"], "s48": ["48.1", "48.2", "48.3"]}
    some = load_case(scenario(tmp_path, ROOFS | {"share": 1, "loads": "s76*"})).fleet.pvs
    assert [pv.name for pv in some] == ["pv_s76a", "pv_s76b", "pv_s76c"]


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (ROOFS | {"share": 40}, "fleet.0.share: must be less than or equal to 1.*0.4 for 40%"),
        (ROOFS | {"count": 3}, "give one of file, share and count, not share and count"),
        ({"count": 3}, "say what each customer gets"),
        ({"count": 92, "pv": {"kva": 1}}, "count: is 92, and there are 91 loads"),
        (ROOFS | {"pv": {"kwa": 1}}, "(?s)fleet.0.pv.*kwa: unknown key. Did you mean"),
        (ROOFS | {"loads": ["x*"]}, "fleet.0.loads: the feeder has no load"),
    ],
)
def test_a_wrong_rule_is_refused(tmp_path, rule, message):
    with pytest.raises(InputError, match=message):
        load_case(scenario(tmp_path, rule))


def test_plain_opendss_confirms_a_run_of_a_rule_and_a_table(tmp_path):
    (tmp_path / "devices.csv").write_text("bus,battery_kva,battery_kwh\n675,90,200\n")
    model = cosim.load_scenario("ieee13").feeder.path
    fleets = ROOFS | {"pv": {"kva": 40}}, {"file": "devices.csv"}
    given = scenario(tmp_path, *fleets, model=model, time={"duration": "3min"})
    run = cosim.run(given, out=tmp_path / "run", in_process=True, report=False)
    assert run.setpoints["device"].nunique() == 7
    assert cosim.validate(run, engines="opendss")["verdict"].tolist() == ["pass"]
    # The replay checks the limits of only those devices that a scenario writes out.
    listed = {
        kind: [
            {key: each[key] for key in ("name", "kva", "kwh") if key in each}
            for each in run.network["devices"]
            if each["kind"] == kind
        ]
        for kind in ("battery", "pv")
    }
    (tmp_path / "listed.toml").write_text(
        tomli_w.dumps({"feeder": {"model": str(model)}, **listed})
    )
    assert failures(tmp_path / "listed.toml", run.path) == {}
