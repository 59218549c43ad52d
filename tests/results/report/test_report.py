"""`cosim report`: its words, where it writes, and what it refuses."""

import json
import re
import shutil

import pytest

import cosim
from tests.results.report.runs import ended_early, words
from tests.support import cosim_command


def changed(run, folder, **summary):
    shutil.copytree(run.path, folder)
    (folder / "summary.json").write_text(json.dumps(run.summary | summary))
    return folder


def test_the_verdict_comes_first_and_answers_five_questions(ieee13):
    text, summary = words(cosim.report(ieee13)), ieee13.summary
    saved = 100 * (1 - summary["losses_kwh"] / summary["baseline_losses_kwh"])
    opening = text[: text.index("Feeder map")]
    assert f"Losses were {saved:.1f}% lower than with no control" in opening
    for question in ("limits kept?", "the prediction?", "saved?", "optimal?", "fast?"):
        assert question in opening


def test_broken_limits_and_what_was_not_computed_are_said(ring):
    text, broken = words(cosim.report(ring)), (ring.steps["violation_pu"] > 1e-5).sum()
    assert broken and f"Limits were broken in {broken} of 20 steps" in text
    assert "No lower bound was computed" in text and not re.search(r"\b(nan|None)\b", text)


@pytest.mark.parametrize(
    ("steps", "status", "expected"),
    [
        (0, "failed", "The run failed before its first step."),
        (1, "interrupted", "The run was interrupted after 1 of 20 steps."),
        (7, "failed", "The run failed after 7 of 20 steps."),
    ],
)
def test_an_unfinished_run_shows_its_finished_steps(ring, steps, status, expected):
    folder = ended_early(ring, steps, status, "the disk is full")
    text = words(cosim.report(folder))
    assert expected in text and "the disk is full" in text
    figures = cosim.figures(folder)
    assert len(figures["map"].layout.sliders[0].steps) == steps if steps else not figures


def test_a_run_of_empty_cells_still_gives_a_report(ring):
    steps = ring.steps
    steps[steps.select_dtypes("number").columns] = None
    steps.to_csv(ring.path / "steps.csv", index=False)
    shutil.rmtree(ring.path / "voltages")
    assert "No solve was timed" in words(cosim.report(ring.path))
    assert set(cosim.figures(ring.path)) == {"devices"}


@pytest.mark.parametrize(
    "name", ["network.json", "scenario.toml", "steps.csv", "voltages/part-0000000.parquet"]
)
def test_a_damaged_file_is_named(ring, name):
    (ring.path / name).write_text("{ not what it was")
    with pytest.raises(cosim.InputError, match=re.escape(name.rpartition("/")[2])):
        cosim.report(ring.path)


def test_the_best_run_is_one_that_finished_and_kept_its_limits(ieee13, tmp_path):
    for name, summary in {
        "a": {"losses_kwh": 9.0},
        "b": {"losses_kwh": 8.0},
        "c": {"losses_kwh": 1.0, "violating_steps": 3, "max_violation_pu": 0.02},
        "d": {"losses_kwh": 2.0, "status": "failed", "error": "no convergence"},
    }.items():
        changed(ieee13, tmp_path / name, **summary)
    (changed(ieee13, tmp_path / "e") / "steps.csv").write_text("damaged")
    text = words(cosim.report(tmp_path))
    assert "2 of 3 complete runs kept their limits. 2 more did not finish." in text
    assert "b has the lowest losses: 8 kWh" in text
    assert "no convergence" in text and "unreadable" in text


def test_runs_on_different_feeders_are_not_ranked(ieee13, ring, tmp_path):
    kept = changed(ring, tmp_path / "kept", violating_steps=0)
    text = words(cosim.report([ieee13, kept], out=tmp_path))
    assert "2 of 2 complete runs kept" in text and "lowest losses" not in text
    assert "They differ in feeder.model" in text


def test_a_hundred_and_fifty_runs_are_coloured_by_a_key(ring, tmp_path):
    for number in range(150):
        path = (
            changed(ring, tmp_path / "sweep" / f"run{number}", losses_kwh=number) / "scenario.toml"
        )
        path.write_text(path.read_text().replace("v_max = 1.05", f"v_max = 1.0{number % 3 + 5}"))
    figures = cosim.figures(tmp_path / "sweep")
    assert list(figures["totals"].data[0].y) == list(range(150))
    named = [trace.name for trace in figures["losses"].data if trace.showlegend]
    assert named == [f"limits.v_max = 1.0{digit}" for digit in (5, 6, 7)]


def test_a_sweeps_table_says_which_runs_belong_to_it(ring, tmp_path):
    sweep = tmp_path / "sweep"
    for name in ("kept-0a1b", "stale-2c3d"):
        changed(ring, sweep / "runs" / name)
    rows = ["seed,status,error,run", "1,complete,,runs/kept-0a1b", "2,failed,no such bus,"]
    (sweep / "sweep.csv").write_text("\n".join(rows))
    text = words(cosim.report(sweep))
    assert "2 runs compared" in text and "seed=1" in text and "no such bus" in text
    assert "stale" not in text


def test_only_a_report_is_replaced_without_force(ring, tmp_path):
    mine = tmp_path / "mine.html"
    mine.write_text("my notes")
    with pytest.raises(cosim.InputError, match="--force"):
        cosim.report(ring, out=mine)
    with pytest.raises(cosim.InputError, match=r"ends in \.html"):
        cosim.report(ring, out=ring.path / "steps.csv", force=True)
    assert mine.read_text() == "my notes"
    assert cosim.report(ring, out=mine, force=True) == cosim.report(ring, out=mine) == mine


def test_the_command(ring, ieee13, tmp_path):
    done = cosim_command("report", "run", ieee13.path, cwd=tmp_path)
    assert (done.returncode, done.stdout.strip()) == (0, "comparison.html")
    assert "2 runs compared" in words(tmp_path / "comparison.html")
    wrong = cosim_command("report", "run", "nowhere", cwd=tmp_path)
    assert wrong.returncode == 2 and "nowhere: no such folder" in wrong.stderr
