"""What the figures show, against the run's own tables."""

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.results.report.feeder_charts import choose_moments
from cosim.results.report.placement import GAP, model_layout, strokes, tree_layout
from cosim.results.report.thinning import extremes
from tests.results.report.runs import NAMES, dispatched
from tests.support import public


def trace(figure, name):
    return next(each for each in figure.data if each.name == name)


def test_lines_are_the_runs_columns(ieee13):
    figures, steps = cosim.figures(ieee13), ieee13.steps
    for key, name, column in [
        ("envelope", "Lowest", "v_min_pu"),
        ("envelope", "Highest, no control", "baseline_v_max_pu"),
        ("losses", "This run", "losses_kw"),
        ("losses", "No control", "baseline_losses_kw"),
        ("head_power", "This run", "head_p_kw"),
        ("gap", "Gap", "gap_percent"),
        ("solve_time", "Solve", "solve_seconds"),
    ]:
        np.testing.assert_array_equal(trace(figures[key], name).y, steps[column])
    errors = ieee13.voltages.eval("predicted_pu - realised_pu").groupby(ieee13.voltages["time"])
    np.testing.assert_array_equal(trace(figures["prediction"], "Most under").y, errors.min())


def test_a_device_is_the_sum_of_its_terminals(ring):
    p_kw, q_kvar, soc = (each.y for each in cosim.figures(ring)["devices"].data[:3])
    rows = ring.setpoints[ring.setpoints["device"] == NAMES[0]].groupby("time")
    assert np.abs(q_kvar).max() > 10
    assert p_kw[:-1] == pytest.approx(rows["p_kw"].sum().to_numpy())
    assert q_kvar[:-1] == pytest.approx(rows["q_kvar"].sum().to_numpy())
    assert soc == pytest.approx([50, *(100 * rows["soc"].first())])


def test_a_mesh_without_coordinates_is_drawn_as_a_tree(ring):
    figures = cosim.figures(ring)
    dots, phase_a = trace(figures["map"], "Buses"), trace(figures["profile"], "Phase A")
    assert len(set(zip(dots.x, dots.y, strict=True))) == len(dots.text) == 4
    assert {"Loops", "Open or dead"} <= {each.name for each in figures["map"].data}
    km = dict(zip(phase_a.text, phase_a.x, strict=True))
    assert (km["head.1"], km["mid.1"], km["end.1"]) == (0, 3, 5)
    assert np.nanmin(dots.marker.color) == pytest.approx(ring.summary["v_min_pu"])


def test_an_ungrounded_feeder_shows_line_to_line_voltages(tmp_path):
    (tmp_path / "s.toml").write_text(
        'feeder.model = "ieee37"\ncontroller = {method = "none", horizon = "1min"}'
    )
    run = dispatched(tmp_path / "s.toml", tmp_path / "run")
    figures = cosim.figures(run)
    lowest = min(np.nanmin(trace(figures["profile"], n).y) for n in ("A to B", "B to C", "C to A"))
    assert lowest == pytest.approx(run.summary["v_min_pu"])
    assert "devices" not in figures and "gap" not in figures
    assert trace(figures["losses"], "This run").mode == "lines+markers"  # one step must show


@pytest.mark.parametrize("seed", range(20))
def test_thinning_keeps_the_extremes_and_the_gaps(seed):
    random = np.random.default_rng(seed)
    values, most = random.normal(size=random.integers(1, 5000)), random.integers(8, 300)
    values[1:][random.random(len(values) - 1) < random.choice([0, 0.001, 0.9])] = np.nan
    kept = extremes(values, most)
    assert len(kept) <= most and (np.diff(kept) > 0).all()
    assert {0, len(values) - 1, np.nanargmax(values), np.nanargmin(values)} <= set(kept)
    assert np.isnan(values[kept]).any() == np.isnan(values).any()


@pytest.mark.parametrize("seed", range(10))
def test_the_slider_keeps_the_worst_moments(seed):
    random = np.random.default_rng(seed)
    low, high, violation = random.normal([[0.98], [1.045], [0]], 0.004, (3, 1440))
    steps = pd.DataFrame({"v_min_pu": low, "v_max_pu": high, "violation_pu": violation})
    chosen, worst = choose_moments(steps, 0.95, 1.05, 20)
    assert len(chosen) <= 20 and chosen[worst] == high.argmax()
    assert {low.argmin(), violation.argmax()} <= set(chosen)


@pytest.mark.parametrize("seed", range(10))
def test_any_forest_is_traced_once_and_laid_out_apart(seed):
    random = np.random.default_rng(seed)
    parent = [int(random.integers(-1, bus)) for bus in range(60)]
    path = strokes(parent).tolist()
    links = sorted(pair for pair in zip(path[1:], path, strict=False) if GAP not in pair)
    assert links == [(bus, above) for bus, above in enumerate(parent) if above >= 0]
    assert len(np.unique(tree_layout(parent), axis=0)) == len(parent)


def test_buses_with_missing_or_zero_coordinates_join_a_neighbour():
    given = [None, (5000, 9000), (0, 0), (5010, 9020)]
    assert model_layout([-1, 0, 1, 2], given).tolist() == [[0, 0], [0, 0], [0, 0], [10, 20]]
    assert model_layout([-1, 0], [(0, 0), (0, 0)]) is None


def test_a_day_of_ieee123_is_small_and_keeps_its_worst_minute(tmp_path):
    run = dispatched("ieee123", tmp_path / "run", "controller.method=none", "controller.horizon=1d")
    assert len(run.steps) == 1440
    assert cosim.report(run).stat().st_size < 15e6
    slider = cosim.figures(run)["map"].layout.sliders[0]
    colours = [step.args[0]["marker.color"][0] for step in slider.steps]
    assert np.max(colours[slider.active]) == pytest.approx(run.summary["v_max_pu"])
    assert np.min(colours) == pytest.approx(run.summary["v_min_pu"])


def test_an_hour_of_the_8500_node_feeder_is_small(tmp_path):
    model = public("feeders/opendss/8500-Node/Master.dss").as_posix()
    (tmp_path / "s.toml").write_text(
        f'feeder.model = "{model}"\ncontroller = {{method = "none", horizon = "1h"}}'
    )
    run = dispatched(tmp_path / "s.toml", tmp_path / "run")
    assert len(run.steps) == 60 and len(run.network["limited"]["name"]) > 8000
    assert cosim.report(run).stat().st_size < 15e6
