"""A run's set-points solved again in plain OpenDSS, and its devices' physics stated afresh."""

import numpy as np
import pandas as pd

from tests.reference.plain import STEP_HOURS, Circuit

TOLERANCES = {
    "voltage_error_pu": 1e-7,
    "prediction_error_pu": 1e-7,
    "loss_error_share": 1e-5,
    "soc_error": 1e-6,
    "soc_overrun": 1e-6,
    "rating_overrun_kva": 1e-3,
    "solar_overrun_kw": 1e-3,
}


def failures(scenario, run):
    """Each figure of the run in that folder that is beyond its tolerance."""
    circuit = Circuit(scenario)
    setpoints = pd.read_csv(run / "setpoints.csv", parse_dates=["time"], dtype={"terminal": str})
    found = pd.DataFrame([*_network(circuit, run, setpoints), *_devices(circuit, setpoints)])
    worst = {name: np.max(found[1][found[0] == name].to_numpy()) for name in TOLERANCES}
    return {name: value for name, value in worst.items() if not value <= TOLERANCES[name]}


def _network(circuit, run, setpoints):
    steps = pd.read_csv(run / "steps.csv", index_col="time", parse_dates=True)
    voltages = pd.read_parquet(run / "voltages")
    by_time = dict(list(voltages.groupby(pd.to_datetime(voltages["time"]))))
    sites = setpoints.groupby(["time", "terminal"])[["p_kw", "q_kvar"]].sum()
    for time, load in zip(steps.index, circuit.profile("load", len(steps)), strict=True):
        for site in sites.loc[time].itertuples():
            circuit.inject(*site)
        losses, truth = circuit.solve(load)
        reported = by_time[time].set_index("node").loc[circuit.dss.Circuit.AllNodeNames()]
        yield "voltage_error_pu", np.abs(reported["realised_pu"].to_numpy() - truth).max()
        yield "prediction_error_pu", np.abs(reported["predicted_pu"].to_numpy() - truth).max()
        yield "loss_error_share", abs(steps.loc[time, "losses_kw"] / losses - 1)


def _devices(circuit, setpoints):
    for device in (*circuit.spec["battery"], *circuit.spec["pv"]):
        rows = setpoints[setpoints["device"] == device["name"]]
        rating = device["kva"] / rows["terminal"].nunique()
        yield "rating_overrun_kva", np.hypot(rows["p_kw"], rows["q_kvar"]).max() - rating
        power = rows.groupby("time")["p_kw"].sum().to_numpy()
        if "kwh" not in device:
            sun = device.get("kw", device["kva"]) * circuit.profile("solar", len(power))
            yield "solar_overrun_kw", max((power - sun).max(), -power.min())
            continue
        out, back = (device.get(f"{way}_efficiency", 0.95) for way in ("discharge", "charge"))
        drawn = np.where(power > 0, power / out, power * back)
        soc = device.get("soc", 0.5) - np.cumsum(drawn) * STEP_HOURS / device["kwh"]
        yield "soc_error", np.abs(rows.groupby("time")["soc"].first().to_numpy() - soc).max()
        yield "soc_overrun", device.get("soc_min", 0.1) - soc.min()
        yield "soc_overrun", soc.max() - device.get("soc_max", 1.0)
