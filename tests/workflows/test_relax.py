import pandas as pd
import pytest

import cosim
from tests.balanced.cases import write_study
from tests.support import cosim_command

COLUMNS = "period,formulation,status,objective,import_pu,max_residual,exact,"
COLUMNS += "voltage_violation_pu,current_violation_pu,solve_seconds"


def test_the_command_on_nicks_cables(tmp_path):
    done = cosim_command("relax", "three_cables", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "Inexact %" in done.stdout and "Corollary 5" in done.stderr
    folder = tmp_path / "runs" / "three_cables"
    assert (folder / "results.csv").read_text().startswith(COLUMNS)
    assert (folder / "report.html").exists()
    results = pd.read_csv(folder / "results.csv", index_col="formulation")
    assert results["exact"].to_dict() == {
        "nonconvex": True,
        "socp": False,
        "gan": False,
        "nick": True,
    }
    assert results.loc["socp", "current_violation_pu"] * 115.93 == pytest.approx(6.10, abs=0.01)


def test_bad_input_is_exit_2(tmp_path):
    done = cosim_command("relax", "three_cable", cwd=tmp_path)
    assert done.returncode == 2 and "Did you mean 'three_cables'" in done.stderr
    assert not list(tmp_path.iterdir())


def test_summary_and_empty_cells(tmp_path):
    keys = ["profiles.load=[0.1,0.1,1,9]", "profiles.solar=1", "feeder.v_max=1.005"]
    keys += ["study.details=true"]
    found = cosim.relax(write_study(tmp_path), out=tmp_path / "o", overrides=keys, report=False)
    results = pd.read_csv(found.path / "results.csv")
    last = results[results["period"] == 13]
    assert list(last["status"]) == ["infeasible"] * 3
    assert last[["objective", "import_pu", "exact", "voltage_violation_pu"]].isna().all(axis=None)

    imports = results.pivot(index="period", columns="formulation", values="import_pu")
    extra = 100 * (imports["nick"] - imports["nonconvex"]) / 0.95
    nick = found.summary.set_index("formulation").loc["nick"]
    assert extra.max() > 0.1
    assert nick["peak_suboptimality_percent"] == pytest.approx(extra.max())
    assert nick["mean_suboptimality_percent"] == pytest.approx(extra.mean())
    assert (nick["infeasible_percent"], nick["inexact_percent"]) == (25, 0)
    pd.testing.assert_frame_equal(pd.read_parquet(found.path / "buses.parquet"), found.buses)
    assert len(found.buses) == 4 * 3 * 4


def test_answers_do_not_depend_on_the_workers(tmp_path):
    study = write_study(tmp_path)
    one, two = (
        cosim.relax(study, out=tmp_path / str(count), workers=count, report=False).results
        for count in (1, 2)
    )
    pd.testing.assert_frame_equal(
        one.drop(columns="solve_seconds"), two.drop(columns="solve_seconds")
    )


def test_storage_starts_each_cycle_afresh(tmp_path):
    keys = {"storage": [{"name": "=1+1", "bus": "c", "power_pu": 0.1, "energy_puh": 1}]}
    keys |= {"study.cycle": 3, "study.terminal": "free", "study.formulations": ["hull"]}
    found = cosim.relax(write_study(tmp_path), out=tmp_path / "o", overrides=keys, report=False)
    assert list(found.storage["soc"]) == pytest.approx([0.4, 0.3, 0.2, 0.4], abs=2e-3)
    assert ",'=1+1," in (found.path / "storage.csv").read_text()


def test_nothing_is_overwritten_unasked(tmp_path):
    study, keys = write_study(tmp_path), ["study.formulations=socp"]
    with pytest.raises(cosim.InputError, match=r"would overwrite its study\.toml"):
        cosim.relax(study, out=tmp_path, force=True)
    first = cosim.relax(study, out=tmp_path / "o", overrides=keys, report=False)
    with pytest.raises(cosim.InputError, match="Add --force"):
        cosim.relax(study, out=first.path)
    keys.append("profiles.periods=[11]")
    cosim.relax(study, out=first.path, overrides=keys, force=True, report=False)
    assert list(pd.read_csv(first.path / "results.csv")["period"]) == [11]


@pytest.mark.parametrize("name", ["ieee34_day", "storage_day"])
def test_bundled_studies(tmp_path, name):
    found = cosim.relax(name, out=tmp_path, overrides=["profiles.every=4"], report=False)
    assert set(found.results["status"]) == {"optimal"}
    extra = found.summary.set_index("formulation")["mean_suboptimality"]
    assert extra["socp"] <= extra["hull"] + 1e-6 and extra["hull"] < 0 == extra["nonconvex"]
