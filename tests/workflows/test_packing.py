import shutil

import numpy as np
import pytest

from cosim import load_scenario
from cosim.case import load_case
from cosim.scenario.load import scenario_for_model
from cosim.workflows.packing import pack, unpack, write_files
from tests.workflows.projects import FILES, write_project


def test_a_pack_loads_once_its_project_is_gone(tmp_path):
    scenario = load_scenario(write_project(tmp_path / "my projéct"))
    before, packed = load_case(scenario), pack(scenario)
    assert set(packed.files) == {f"inputs/{name}" for name in FILES if name != "study.toml"}
    shutil.rmtree(tmp_path / "my projéct")
    after = load_case(load_scenario(unpack(packed.scenario, packed.files, tmp_path / "far", "s")))
    assert (after.feeder.admittance != before.feeder.admittance).nnz == 0
    np.testing.assert_array_equal(
        after.profiles.window(0, 2).load, before.profiles.window(0, 2).load
    )


@pytest.mark.parametrize("name", ["library/codes.dss", "data/sun.csv", "code/ratings.py"])
def test_the_digest_follows_the_content_and_not_the_place(tmp_path, name):
    first, second = (write_project(tmp_path / place) for place in ("a", "b/c"))
    assert pack(load_scenario(first)).digest == pack(load_scenario(second)).digest
    (second.parent / name).write_text(FILES[name] + "\n")
    assert pack(load_scenario(first)).digest != pack(load_scenario(second)).digest


def test_a_bundled_model_travels_only_with_what_its_commands_add(tmp_path):
    assert not pack(load_scenario("ieee13")).files
    extra = tmp_path / "extra.dss"
    extra.write_text("new load.extra bus1=671 kv=4.16 kw=10\n")
    packed = pack(load_scenario("ieee13", {"feeder.commands": [f'redirect "{extra}"']}))
    extra.unlink()
    case = load_case(load_scenario(unpack(packed.scenario, packed.files, tmp_path / "far", "s")))
    assert "load.extra" in [load.name for load in case.feeder.loads]


def test_a_glm_takes_its_includes(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "nodes.glm").write_text("module powerflow;\n")
    (tmp_path / "main.glm").write_text('#include "parts/nodes.glm"\n')
    packed = pack(scenario_for_model(tmp_path / "main.glm"))
    assert set(packed.files) == {"inputs/main.glm", "inputs/parts/nodes.glm"}


def test_no_file_is_written_outside_its_folder(tmp_path):
    with pytest.raises(OSError, match="lies outside"):
        write_files({"../stray": b""}, tmp_path / "inside")
    assert not (tmp_path / "stray").exists()
