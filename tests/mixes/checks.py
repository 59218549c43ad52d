"""What must hold of any run, worked out from its tables. Each check yields its complaints."""

from datetime import timedelta

import numpy as np

import cosim


def complaints(mix, run):
    checks = (answers, foresight, batteries, sessions, sun, bill, power_balance)
    return [f"{check.__name__}: {each}" for check in checks for each in check(mix, run)]


def answers(mix, run):
    steps = run.steps
    for row in steps[steps["status"].str.startswith("fallback")].itertuples():
        yield f"step {row.Index} fell back: {row.note}"
    if (
        over := steps["lower_bound"] - steps["objective"] - 1e-6 * (1 + abs(steps["objective"]))
    ).max() > 0:
        yield f"the bound is {over.max():.3g} above the objective"
    has_bound = steps[["lower_bound", "gap_percent"]].notna().any(axis=None)
    if has_bound and mix.controller.get("method") in ("none", "local", "custom"):
        yield "a method with no bound reports one"
    for name in ("losses_kw", "head_p_kw", "v_min_pu", "baseline_losses_kw"):
        if not (abs(steps[name]) > 0).all():
            yield f"{name} is zero or empty"


def foresight(mix, run):
    """A controller that knows everything predicts the plant, and keeps what it promises."""
    unknown = {"forecast", "link", "wrong_model"} & set(mix.features)
    if sensors := mix.keys.get("sensors"):  # these must then find what others are told
        unknown = unknown or "fault" in sensors or {"events", "moving_source"} & set(mix.features)
    feeder = mix.keys["feeder"]
    in_turns = "curves" in mix.features and feeder.get("controls") == "active"
    if unknown or (in_turns and not feeder.get("control_delays")):
        return
    steps = run.steps
    if (error := steps["voltage_error_pu"]).max() > 2e-5:
        yield f"the prediction is {error.max():.2g} p.u. off in step {error.idxmax()}"
    promised = steps[steps["status"].isin(["optimal", "feasible", "inaccurate", "margin_not_met"])]
    if (past := promised["violation_pu"]).max() > 3e-5:
        yield f"step {past.idxmax()} is {past.max():.2g} past a limit"
    optimises = mix.controller.get("method", "reduced") in ("reduced", "relaxed")
    if optimises and steps["clipped_kva"].max() > 0.01:
        yield f"{steps['clipped_kva'].max():.3g} kVA of a plan was clipped"


def _of_kind(run, *kinds):
    """Each such device, with its (steps, terminals) real power and its rows of set-points."""
    for device in run.network["devices"]:
        if device["kind"] in kinds:
            rows = run.setpoints[run.setpoints["device"] == device["name"]]
            yield device, rows["p_kw"].to_numpy().reshape(len(run.steps), -1), rows


def batteries(mix, run):
    for device, p_kw, rows in _of_kind(run, "battery"):
        if device["name"] == "own_store":
            continue  # it has OpenDSS's idling losses
        flows = p_kw if device["losses_per_terminal"] else p_kw.sum(axis=1, keepdims=True)
        drawn = np.where(flows > 0, flows / 0.95, flows * 0.95).sum(axis=1) * mix.minutes / 60
        soc = rows["soc"].to_numpy()[:: p_kw.shape[1]]
        if abs(device["soc"] - drawn.cumsum() / device["kwh"] - soc).max() > 1e-6:
            yield f"the charge of {device['name']} does not follow its power"
        if soc.min() < 0.1 - 1e-6 or soc.max() > 1 + 1e-6:
            yield f"{device['name']} leaves its range of charge"
        if np.hypot(rows["p_kw"], rows["q_kvar"]).max() * p_kw.shape[1] > device["kva"] + 1e-3:
            yield f"{device['name']} exceeds its rating"


def sessions(mix, run):
    given = {d["name"]: d for kind in ("ev", "deferrable") for d in mix.keys.get(kind, [])}
    shortfalls = run.summary["shortfall_kwh_by_ev"]
    if abs(sum(shortfalls.values()) - run.summary["ev_shortfall_kwh"]) > 1e-6:
        yield "the shortfalls do not add up"
    for device, p_kw, _ in _of_kind(run, "ev", "deferrable"):
        keys = given.get(name := device["name"], {})
        if "sessions" not in keys:
            continue
        arrive, depart, kwh = keys["sessions"][0].values()
        starts, net_kw = run.steps["time"], p_kw.sum(axis=1)
        if abs(net_kw[(starts >= depart) | (starts + mix.step <= arrive)]).sum() > 1e-6:
            yield f"{name} has power while it is away"
        drawn = -np.where(net_kw > 0, net_kw / 0.9, net_kw).sum() * (mix.step / timedelta(hours=1))
        has_left = depart <= mix.start + mix.steps * mix.step
        if has_left and abs(drawn + shortfalls[name] - kwh) > 2e-3:
            yield f"{name} drew {drawn:.4f} and lacks {shortfalls[name]:.4f} of {kwh:.4f} kWh"
        is_unhindered = not {"events", "link"} & set(mix.features) and "known" not in keys
        is_told = run.steps["note"].str.contains("behind|not met|not the margin").any()
        least = max(
            0, kwh - device["kw"] * ((depart - max(arrive, mix.start)) / timedelta(hours=1))
        )
        if is_unhindered and shortfalls[name] > least + 0.01 and (keys.get("firm") or not is_told):
            yield f"{name} lacks {shortfalls[name]:.3f} kWh, where {least:.3f} was possible"


def sun(mix, run):
    if {"events", "tripping", "native", "fleet_rule"} & set(mix.features):
        return  # time out of service is no curtailment
    solar = np.array(mix.keys["profiles"]["solar"]["values"][: mix.steps])
    unused, shares = np.zeros(mix.steps), []
    for device, p_kw, _ in _of_kind(run, "pv"):
        lost = solar * device["kw"] - p_kw.sum(axis=1)
        unused += lost
        share = run.summary["curtailed_share_by_pv"][device["name"]]
        if abs(lost.sum() / (solar.sum() * device["kw"]) - share) > 1e-6:
            yield f"the curtailed share of {device['name']} does not add up"
        shares.append(lost / np.maximum(solar * device["kw"], 1) * (solar > 0.05))
    if abs(unused - run.steps["curtailed_kw"].fillna(0)).max() > 1e-3:
        yield "the curtailment does not add up"
    is_planned = mix.controller.get("method", "reduced") in ("reduced", "relaxed", "balanced")
    if (
        "fairness" in mix.features
        and is_planned
        and not {"curves", "forecast", "link"} & set(mix.features)
    ) and (spread := np.ptp(shares, axis=0).max()) > 0.011:
        yield f"fair shares are {spread:.3f} apart"


def bill(mix, run):
    if "tariff" not in mix.features:
        if run.summary["cost"] is not None:
            yield "there is a cost with no tariff"
        return
    profiles = mix.keys["profiles"]
    price = np.array(profiles["price"]["values"][: mix.steps])
    for side in ("", "baseline_"):
        head = run.steps[f"{side}head_p_kw"]
        paid = np.where(head > 0, price, profiles.get("export_price", price))
        cost = paid @ head * mix.minutes / 60_000
        peaks = head.groupby(run.steps["time"].dt.month).max().clip(lower=0)
        for charge in mix.keys["demand_charge"]:
            cost += charge["per_kw"] * peaks.reindex(charge.get("months", peaks.index)).sum()
        if abs(cost - run.summary[f"{side}cost"]) > 1e-6 * (1 + abs(cost)):
            yield f"the {side}cost is {run.summary[f'{side}cost']}, and should be {cost}"


def power_balance(mix, run):
    """Loads of constant power draw what comes in, less the losses."""
    others = {"events", "native", "wrong_model", "own_profiles"} & set(mix.features)
    if mix.keys["feeder"]["load_model"] == "constant_power" and not others:
        steps = run.steps
        given = run.setpoints.groupby("time")["p_kw"].sum().to_numpy() if len(run.setpoints) else 0
        nominal = (steps["head_p_kw"] + given - steps["losses_kw"]) / steps["load_pu"]
        if np.ptp(nominal) > 1e-4 * mix.site.load_kw:
            yield f"the loads' nominal power varies by {np.ptp(nominal):.3g} kW"


def resumed(scenario, out, after):
    with cosim.Simulation(scenario, out=out) as loop:
        for _ in range(after):
            loop.step()
    return cosim.run(scenario, out=out, resume=True, in_process=True, report=False)


def differences(run, other, tolerance):
    """The columns of steps.csv that differ by more than this share of their size."""
    for name in run.steps.columns.union(other.steps.columns):
        if name not in run.steps or name not in other.steps:
            yield f"only one has {name}"
        elif not name.endswith("_seconds"):
            ours, theirs = run.steps[name], other.steps[name]
            if ours.dtype.kind not in "fi":
                if not ours.equals(theirs):
                    yield f"{name}: {ours.tolist()} and {theirs.tolist()}"
            elif not np.allclose(ours, theirs, tolerance, tolerance, equal_nan=True):
                yield f"{name}: {ours.round(5).tolist()} and {theirs.round(5).tolist()}"
