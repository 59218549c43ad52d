import numpy as np
import pytest
from sunspec2 import mb

from cosim.hil import legacy_models, models
from cosim.hil.block import Block, power_of_ten
from tests.hil.lab import standard_points

MODELS = [
    *(each for each in vars(models).values() if isinstance(each, models.Model)),
    *(each for each in vars(legacy_models).values() if isinstance(each, models.Model)),
    *legacy_models.INTEGER_MEASUREMENTS,
    *legacy_models.FLOAT_MEASUREMENTS,
]
KINDS = {
    **dict.fromkeys(("uint16", "enum16", "bitfield16"), "u16"),
    **dict.fromkeys(("uint32", "bitfield32"), "u32"),
    **{"int16": "i16", "int32": "i32", "uint64": "u64"},
    **{"sunssf": "sf", "string": "text", "pad": "pad"},
    **{"float32": "f32", "acc32": "acc32", "acc64": "acc64"},
}


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.id)
def test_layout_is_the_standard_one(model):
    ours = [(p.name, p.size, p.kind, p.scale) for p in model.points.values()]
    theirs = [
        (p["name"], p["size"], KINDS[p["type"]], p.get("sf")) for p in standard_points(model.id)
    ]
    assert ours == theirs


def test_enumerations_are_the_standard_ones():
    symbols = {
        (point["name"], symbol["name"]): symbol["value"]
        for point in standard_points(704)
        for symbol in point.get("symbols", [])
    }
    for point, names in {
        "WSetMod": ["W_MAX_PCT", "WATTS"],
        "VarSetMod": ["W_MAX_PCT", "VAR_MAX_PCT", "VAR_AVAIL_PCT", "VA_MAX_PCT", "VARS"],
        "PFWInj.Ext": ["OVER_EXCITED", "UNDER_EXCITED"],
    }.items():
        assert [getattr(models, name) for name in names] == [symbols[point, n] for n in names]
    assert symbols["VarSetPri", "REACTIVE"] == models.REACTIVE_FIRST


@pytest.mark.parametrize(
    ("model", "name", "decode", "signed"),
    [
        (models.MEASUREMENT, "W", mb.data_to_s16, True),
        (models.MEASUREMENT, "LNV", mb.data_to_u16, False),
        (models.MEASUREMENT, "TotWhInj", mb.data_to_u64, False),
        (legacy_models.INTEGER_MEASUREMENTS[0], "WH", mb.data_to_u32, False),
        (models.CONTROLS, "WSet", mb.data_to_s32, True),
    ],
)
def test_numbers_of_any_size_survive_as_pysunspec_decodes_them(model, name, decode, signed):
    random = np.random.default_rng(1)
    for largest in 10 ** random.uniform(0, 9, 100):
        block, power = Block(model), power_of_ten(largest, 32000)
        value = largest * random.uniform(-1 if signed else 0, 1)
        block.update({model.points[name].scale: power, name: value})
        raw = b"".join(word.to_bytes(2) for word in block.words(name))
        assert decode(raw) * 10.0**power == block[name] == pytest.approx(value, abs=largest / 6000)


def test_an_overflow_saturates_and_never_reads_as_absent():
    block = Block(models.MEASUREMENT)
    block.update({"W_SF": 0, "V_SF": 0, "W": -1e9, "LNV": 1e9, "LLV": float("nan")})
    assert (block["W"], block["LNV"], block["LLV"]) == (-32767, 65534, None)


def test_a_point_without_its_scale_factor_is_absent():
    block = Block(models.MEASUREMENT)
    block["W"] = 5
    assert block["W"] is None


def test_a_long_name_is_cut_between_letters():
    block = Block(models.COMMON)
    block["SN"] = "x" + "é" * 40
    assert b"".join(w.to_bytes(2) for w in block.words("SN")).decode() == "x" + "é" * 15 + "\0"
