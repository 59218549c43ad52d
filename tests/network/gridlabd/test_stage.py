import codecs

import numpy as np
import pytest

from cosim.errors import InputError
from cosim.network.gridlabd.read import read_feeder
from cosim.network.gridlabd.stage import DRIVEN, Staged, stage
from tests.circuits import write
from tests.glm_models import SPUR


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_nothing_is_written_or_run_beside_the_model(tmp_path, monkeypatch):
    home = tmp_path / "my models é"
    write(home, "old results", "out.csv")
    write(home, f'object voltdump {{ filename "{home}/deep.csv"; }}', "parts/Outputs.glm")
    model = write(
        home,
        f"""{SPUR}
        module tape;
        module assert;
        #define PART=parts\\outputs
        #include "${{PART}}.glm";
        #set savefile={home}/saved.glm
        #system touch "{home}/ran"
        script on_init touch "{home}/ran_too";
        object recorder {{ parent farm; property voltage_A; interval 1; file "{home}/out.csv"; }}
        object group_recorder {{ group "class=load"; property voltage_A; interval 1; file g.csv; }}
        object fault_check {{ check_mode SINGLE; output_filename "{home}/out.csv"; }}
        object node {{
          name barn; parent farm; phases ABCN; nominal_voltage 7200;
          object complex_assert {{ name wrong; target voltage_A; value 1+0j; within 0.1; }};
        }}
        object player {{ parent wrong; property value; file missing.player; }}
        """,
        "main.glm",
    )
    monkeypatch.chdir(home)
    before = files_in(tmp_path)
    feeder = read_feeder(model, solver="NR")
    assert files_in(tmp_path) == before
    (note,) = feeder.warnings
    for kind in ("voltdump", "#system", "script", " recorder", "group_recorder", "complex_assert"):
        assert f"{kind} (1)" in note


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + SPUR.replace("\n", "\r\n").encode(),
        SPUR.encode("utf-16"),
        ("// Größe\n" + SPUR.replace("\n", "\r").replace("; ", ";\xa0")).encode("cp1252"),
    ],
    ids=["bom and crlf", "utf-16", "code page, cr and no-break spaces"],
)
def test_a_file_as_people_save_it_is_staged_as_the_clean_one(saved, tmp_path):
    (tmp_path / "saved.glm").write_bytes(saved)
    assert stage(tmp_path / "saved.glm").texts[Staged.MASTER].split() == SPUR.split()


@pytest.mark.parametrize(
    ("value", "driven"),
    [
        *[(text, True) for text in ("ramp*2", "1.5*ramp+3", "feed.value", "${NAME}*2")],
        *[(text, False) for text in ("5 kW", "1e+3-2j", "${SIZE}", "random.normal(9,1)", "(2*3)")],
    ],
)
def test_only_loads_that_refer_to_something_are_marked_as_driven(value, driven, tmp_path):
    text = f"#define NAME=ramp\n#define SIZE=4\nobject load {{ name x; base_power_A {value}; }}"
    assert (DRIVEN in stage(write(tmp_path, text, "a.glm")).texts[Staged.MASTER]) == driven


def test_conditions_choose_what_is_included(tmp_path):
    write(tmp_path, SPUR, "spur.glm")
    text = """#define PART=spur
    #ifdef NEVER
    #define PART=other
    #include "absent.glm"
    #endif
    #ifexist "spur.glm"
    #include "${PART}.glm"
    #endif
    """
    feeder = read_feeder(write(tmp_path, text, "main.glm"))
    assert np.allclose(feeder.base_kv, [7.2] * 6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('\n#include "gone.glm"', r"bad.glm, line 2: the included file gone.glm is missing"),
        ('#include "bad.glm"', "in a circle"),
        ("#include [http://localhost/a.glm]", "not a GLM file on this machine"),
        (SPUR + "object node {\n name x;", r"bad.glm, line 11: this block has no closing"),
        (SPUR + "}", "line 11: this } closes nothing"),
        ("", "has 0 objects"),
        ("module powerflow;\nobject line_spacing { name x; }", "no line or transformer"),
        (SPUR.replace("length", "lenght"), r"(?s)bad.glm\(9\).*lenght"),
        (SPUR.replace("to farm", "to frm"), "frm"),
        (SPUR.replace(" configuration wire;", ""), r"(?s)bad.glm.*configuration"),
    ],
)
def test_a_faulty_model_is_named_with_its_place(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_feeder(write(tmp_path, text, "bad.glm"))
