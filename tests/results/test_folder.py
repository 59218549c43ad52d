import itertools
import json
import shutil
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cosim import InputError, RunError, open_run
from cosim.results import atomic, csv_files, reservation
from cosim.results.writer import RunWriter, StepRecord, read_checkpoint

FORMAT_1 = Path(__file__).parent / "format_1"
NODES = [f"n{index}.1" for index in range(7000)]  # two steps fill a part


def record(step):
    row = {"status": "optimal", "losses_kw": 60.0, "hours": 1 / 60} | (
        {"new": 1} if step > 2 else {}
    )
    return StepRecord(
        datetime(2026, 1, 1) + timedelta(minutes=step),
        row,
        np.array([[step, 0, step, 0, np.nan]] * 2),
        {
            "voltages": {
                "predicted_pu": np.full(7000, np.nan),
                "realised_pu": np.full(7000, step + 0.0),
            }
        },
        {"next": step + 1},
    )


def opened(folder):
    return RunWriter(folder, {"voltages": NODES}, [("b", "76.10"), ("=b,", "76.2")])


def test_a_folder_of_format_1_opens_whole():
    run = open_run(FORMAT_1)
    assert run.summary["format"] == 1 and run.summary["status"] == "complete"
    assert run.steps["time"].tolist() == list(run.scenario.times)
    assert run.steps["losses_kw"].sum() / 60 == pytest.approx(run.summary["losses_kwh"])
    assert run.setpoints["device"].unique().tolist() == ["=1+1", "pv1"]
    assert run.setpoints["terminal"].unique().tolist() == ["675.1", "675.2", "675.3", "611.3"]
    assert len(run.voltages) == 3 * 41
    error = (run.voltages["predicted_pu"] - run.voltages["realised_pu"]).abs().max()
    assert error == pytest.approx(run.summary["max_voltage_error_pu"], rel=1e-6)
    some = run.read_voltages(times=["2026-06-21 12:01"], nodes=["611.3", "675.1"])
    assert sorted(some["node"]) == ["611.3", "675.1"]
    assert run.settings["feeder"]["model"] == "ieee13" and run.network
    assert "complete: 3 steps" in str(run) and "with no control" in str(run)


def test_whichever_write_fails_the_folder_reads_and_resumes_with_each_step_once(
    tmp_path, monkeypatch
):
    originals = atomic.replace_file, csv_files.append
    for fatal in itertools.count():
        folder, writes = tmp_path / str(fatal), itertools.count()
        first = opened(folder)
        first.begin({}, {})

        def failing(original, path, content, fatal=fatal, writes=writes):
            if next(writes) == fatal:
                if path.suffix == ".csv" and original is originals[1]:
                    original(path, content[:-7])  # as a kill leaves it
                raise OSError(28, "No space left on device")
            original(path, content)

        with monkeypatch.context() as patch:
            patch.setattr(atomic, "replace_file", lambda *a: failing(originals[0], *a))
            patch.setattr(csv_files, "append", lambda *a: failing(originals[1], *a))
            try:
                for step in range(5):
                    first.add(record(step))
                    if step != 1:
                        first.flush()
                assert fatal > 15
                return
            except RunError as error:
                assert "No space left" in str(error)
            finally:
                first.release()

        done = (read_checkpoint(folder) or {"steps": 0})["steps"]
        broken = open_run(folder)
        assert broken.summary["status"] == "interrupted"
        assert done <= len(broken.steps) == broken.summary["steps"]
        assert len(broken.voltages) == 3500 * len(broken.setpoints) == 7000 * len(broken.steps)

        second = opened(folder)
        second.resume(done)
        for step in range(done, 5):
            second.add(record(step))
        second.finish("complete")
        volts = pd.read_parquet(folder / "voltages")["realised_pu"]
        assert volts.tolist() == np.repeat(np.arange(5), 7000).tolist()
        assert pd.read_csv(folder / "setpoints.csv")["p_kw"].tolist() == [
            0,
            0,
            1,
            1,
            2,
            2,
            3,
            3,
            4,
            4,
        ]
        run = open_run(folder)
        assert run.steps["new"].isna().tolist() == [True, True, True, False, False]
        assert run.setpoints["terminal"][0] == "76.10"
        assert run.summary["losses_kwh"] == pytest.approx(5)
        assert run.summary["baseline_losses_kwh"] is None


def test_a_second_writer_is_turned_away(tmp_path):
    first = opened(tmp_path)
    with pytest.raises(InputError, match="another run is writing here"):
        reservation.lock_folder(tmp_path, patience=0.1)
    first.release()
    reservation.lock_folder(tmp_path).close()


def test_what_is_no_run_or_no_longer_one_is_named(tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "run")
    with pytest.raises(InputError, match="no such folder"):
        open_run(tmp_path / "other")
    with pytest.raises(InputError, match=r"not a run folder.*Did you mean .*run"):
        open_run(tmp_path)
    steps = folder / "steps.csv"
    steps.write_text(steps.read_text().replace(",", ";"))
    with pytest.raises(InputError, match=r"steps.csv: is not as the run wrote it"):
        _ = open_run(folder).steps
    summary = folder / "summary.json"
    summary.write_text(json.dumps(json.loads(summary.read_text()) | {"format": 2}))
    with pytest.raises(InputError, match=r"format is 2.*Upgrade"):
        open_run(folder)


def test_numbers_written_in_bulk_read_back_exactly():
    random = np.random.default_rng(0)
    table = random.standard_normal((500, 5)) * 10.0 ** random.integers(-300, 300, (500, 5))
    table[0] = np.nan, np.inf, -0.0, 1, 1e-7
    lines = csv_files.encode_numbers([b"null],["] * 500, table).decode().splitlines()
    assert lines[0].startswith("null],[,,,0.0,1.0,")
    assert [list(map(float, line.split(",")[2:])) for line in lines[1:]] == table[1:].tolist()
