"""Scenarios and profiles without a feeder behind them."""

from cosim.network.feeder import Load
from cosim.scenario.load import scenario_for_model
from cosim.scenario.profiles import Profiles

LOADS = (Load("load.a"), Load("load.b"), Load("load.pump", "fixed"))
PVS = ("roof", "field")


def scenario_with(**sections):
    """Keyword arguments are tables, whose keys are set one by one."""
    return scenario_for_model(
        "ieee13",
        {
            f"{name}.{key}": value
            for name, table in sections.items()
            for key, value in table.items()
        },
    )


def profiles_of(profiles, loads=LOADS, shapes=None, pv_shapes=None, horizon="1s", **time):
    scenario = scenario_with(profiles=profiles, time=time, controller={"horizon": horizon})
    return Profiles(scenario, loads, PVS, shapes, pv_shapes), scenario.steps


def load_from(folder, content, options=None, **time):
    """The load of each step, from a file of this text or these bytes."""
    path = folder / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    profiles, steps = profiles_of({"load": {"file": path, **(options or {})}}, **time)
    return profiles.window(0, steps).load[:, 0].tolist()


NOMINAL_KW = {"load.a": 100.0, "load.b": 300.0, "load.pump": 50.0, "roof": 10.0, "field": 40.0}


def read_file(folder, content, kind="price", options=None, horizon="1s", **time):
    """The profiles of a scenario whose `kind` is a file of this text or these bytes."""
    path = folder / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    given = {kind: {"file": path, **(options or {})}}
    scenario = scenario_with(profiles=given, time=time, controller={"horizon": horizon})
    return Profiles(scenario, LOADS, PVS, nominal_kw=NOMINAL_KW), scenario.steps


def values_from(folder, content, kind="price", options=None, **time):
    """Each step's value; that of the first load or PV where there are many."""
    profiles, steps = read_file(folder, content, kind, options, **time)
    window = profiles.window(0, steps)
    many = {"load": window.load, "loads": window.load, "solar": window.solar, "pvs": window.solar}
    return (many[kind][:, 0] if kind in many else window.series[kind]).tolist()
