"""Feeders under someone else's grid and on someone else's broker."""

import json
import sys
from contextlib import ExitStack

import numpy as np
import pytest

import cosim
from cosim.bundled import bundled
from tests.circuits import PlainOpendss
from tests.federation.runs import (
    HELICS_PROGRAMS,
    cosim_run,
    is_listening,
    publication,
    run_beside,
    run_with_script,
    small,
    started,
    wait_until,
)
from tests.support import ROOT, free_port

EXAMPLE = ROOT / "examples" / "transmission.py"
MINUTES = [0, 60, 120, 180, 240, 300]
GRID = {"federation.source_voltage": "grid/voltage"}


def test_three_feeders_on_three_engines_under_one_grid_on_a_stock_broker(tmp_path):
    feeders = {
        "north": ("ieee13", "gridlabd", "675"),
        "south": ("ieee34", "sweep", "844"),
        "east": ("ieee123", "opendss", "76"),
    }
    port = free_port()
    options = ("--federates=7", f"--port={port}", "--local_interface=tcp://127.0.0.1")
    with ExitStack() as stack:
        broker = stack.enter_context(started(HELICS_PROGRAMS / "helics_broker", *options))
        runs = []
        for prefix, (model, engine, bus) in feeders.items():
            (folder := tmp_path / prefix).mkdir()
            keys = {"federation.broker": f"127.0.0.1:{port}", "federation.prefix": prefix}
            keys |= {"feeder.model": model, "plant.engine": engine, "limits.skip": [], "pv": []}
            scenario = small(folder, GRID | keys | {"battery.b1.bus": bus})
            runs.append(stack.enter_context(cosim_run(scenario, folder / "run")))
        wait_until(lambda: is_listening(port))
        example = (EXAMPLE, f"127.0.0.1:{port}", 6, *feeders)
        grid = stack.enter_context(started(sys.executable, *example))
        for each in runs:
            status, errors = each.end(200)
            assert status == 0, errors
        printed = grid.communicate(timeout=60)[0]
        assert (grid.returncode, broker.wait(60)) == (0, 0)

    rows = [line.split() for line in printed.splitlines() if line[0].isdigit()]
    _, voltages, *heads = np.array([list(map(complex, row)) for row in rows]).T
    assert np.ptp(abs(voltages)) > 0.005
    for (prefix, (model, _, _)), seen in zip(feeders.items(), heads, strict=True):
        run = cosim.open_run(tmp_path / prefix / "run")
        steps = run.steps
        head_kva = (steps["head_p_kw"] + 1j * steps["head_q_kvar"]).to_numpy()
        assert seen == pytest.approx(1000 * head_kva, rel=1e-12)
        assert steps["baseline_head_p_kw"].tolist() == pytest.approx(head_kva.real, rel=1e-6)
        assert steps["voltage_error_pu"].max() < 2e-6  # the controller's model follows too
        plain = PlainOpendss(bundled("models")[model])
        nodes = list(dict.fromkeys(run.voltages["node"]))
        realised = run.voltages["realised_pu"].to_numpy().reshape(6, -1)
        for voltage, found, head in zip(voltages, realised, head_kva, strict=True):
            plain.dss(f"edit vsource.source pu={abs(voltage)} angle={np.angle(voltage, deg=True)}")
            assert found == pytest.approx(plain.solve(nodes, 0.7), abs=2e-6)
            assert head == pytest.approx(plain.head_kva, rel=1e-5)
        assert not any("grid" in warning.split() for warning in run.summary["warnings"])


def test_a_voltage_per_phase_that_comes_late_and_stops_early_is_reported_and_replayed(tmp_path):
    volts = (115e3 / 3**0.5 * np.array([1.02, 0.98, 1]) * np.exp([0.1j, -2j, 2.2j])).tolist()
    script = {
        "times": MINUTES[:3],
        "period": 60,
        "publications": [publication("grid/voltage", "complex_vector", "V", None, volts, volts)],
    }
    run, _ = run_with_script(tmp_path, GRID, script)
    assert run.steps["source_2_pu"].tolist() == pytest.approx([np.nan] + [0.98] * 5, nan_ok=True)
    source = run.read_voltages(nodes=["sourcebus.2"])["realised_pu"]
    assert source.tolist() == pytest.approx([1] + [0.98] * 5, abs=2e-3)
    warnings = " ".join(run.summary["warnings"])
    assert "had no value at first" in warnings and "remaining 3 step(s)" in warnings
    replayed = cosim.validate(run.path, engines=["sweep"])
    assert replayed["max_voltage_error_pu"].max() < 1e-6


def test_a_target_and_a_price_are_followed_in_the_same_step(tmp_path):
    targets_kw = [2400, 2300, 2300, 2450, 2350, 2500]
    outputs = [
        publication("iso/target", "double", "MW", 2.4, 2.3, None, 2.45, 2.35, 2.5),
        publication("iso/lmp", "vector", "$/kWh", [0.01, 0.02, 0.03], None, None, None, [0.05]),
    ]
    keys = {"federation.head_p_kw": "iso/target", "federation.price": "iso/lmp"}
    keys |= {"controller.method": "reduced", "controller.objective": "head_power"}
    keys |= {"controller.terminal": "free", "limits.v_min": 0.9, "limits.v_max": 1.1}
    script = {"times": MINUTES, "period": 60, "publications": outputs}
    run, _ = run_with_script(tmp_path, keys, script)
    steps = run.steps
    assert steps["target_head_p_kw"].tolist() == pytest.approx(targets_kw)
    assert steps["head_p_kw"].tolist() == pytest.approx(targets_kw, abs=0.5)
    assert steps["price"].tolist() == pytest.approx([10, 20, 30, 30, 50, 50])
    assert run.summary["cost"] == pytest.approx(steps["price"] @ steps["head_p_kw"] / 60e3)


@pytest.mark.parametrize(
    ("published", "words"),
    [
        (("grid/Voltage", "complex", "V", 1.0), "no federate publishes grid/voltage"),
        (("grid/voltage", "double", "kV", 115.0), "grid/voltage: it is 1.73 p.u."),
    ],
)
def test_a_wrong_publication_is_refused_by_name(tmp_path, published, words):
    script = {"times": MINUTES, "publications": [publication(*published)]}
    status, errors, _ = run_beside(tmp_path, GRID, "scripted", script)
    assert status == 1 and words in errors


def test_a_grid_that_is_killed_ends_the_run(tmp_path):
    port = free_port()
    keys = {"federation.port": port, "federation.prefix": "north", "time.duration": "30d"}
    with cosim_run(small(tmp_path, GRID | keys), tmp_path / "run") as watched:
        wait_until(lambda: is_listening(port))
        with started(sys.executable, EXAMPLE, f"127.0.0.1:{port}", 43_200, "north") as grid:
            watched.wait_for_steps(2)
            grid.kill()
            status, errors = watched.end(60)
    assert status == 1 and "lost contact with federate 'grid'" in errors


def test_an_export_for_a_shared_broker(tmp_path):
    keys = {"federation.broker": "lab-pc:24000", "federation.prefix": "north"}
    for _ in range(2):
        table = cosim.export(small(tmp_path, GRID | keys), out=tmp_path / "export", force=True)
    assert table["process"].tolist() == ["powerflow", "controller"]
    for role in table["process"]:
        config = json.loads((tmp_path / "export" / f"{role}.json").read_text())
        assert (config["name"], config["broker_address"]) == (f"north/{role}", "tcp://lab-pc:24000")
        assert "brokerkey" not in config["core_init_string"]
        used = {each["key"] for each in (*config["publications"], *config["subscriptions"])}
        foreign = {key for key in used if not key.startswith("north/")}
        assert foreign == ({"grid/voltage"} if role == "powerflow" else set())
