"""A scenario's feeder in plain OpenDSS. It shares no code with the product.

It covers a .dss path with fixed controls, one-minute steps, and profiles that are a number, a list
or a clean one-minute CSV.
"""

import math
import tomllib
from contextlib import chdir
from pathlib import Path

import numpy as np
import opendssdirect
import pandas as pd

STEP_HOURS = 1 / 60


class Circuit:
    """Each site is a load that draws the negative of its injection."""

    def __init__(self, scenario):
        self.folder = Path(scenario).resolve().parent
        self.spec = tomllib.loads(Path(scenario).read_text("utf-8"))
        feeder = self.spec["feeder"]
        self.dss = dss = opendssdirect.NewContext()
        dss.Basic.AllowEditor(False)
        with chdir(Path.cwd()):  # OpenDSS moves to the model's folder
            dss(f'compile "{(self.folder / feeder["model"]).resolve()}"')
        for command in feeder.get("commands", []):
            dss(command)
        if feeder.get("load_model") == "constant_power":
            dss("batchedit load..* model=1 vminpu=0.5 vmaxpu=2 vlowpu=0.4")
        dss("set mode=snap maxiterations=500 maxcontroliter=200")
        dss("solve")
        dss("set controlmode=off tolerance=1e-11")
        self._sites = {}

    def profile(self, name, steps):
        source = self.spec.get("profiles", {}).get(name, 1.0)
        if not isinstance(source, dict):
            return np.array(source[:steps]) if isinstance(source, list) else np.full(steps, source)
        table = pd.read_csv(self.folder / source["file"], index_col="time", parse_dates=True)
        times = pd.date_range(self.spec["time"]["start"], periods=steps, freq="min")
        return table[source.get("column", name)].loc[times].to_numpy() * source.get("scale", 1)

    def inject(self, terminal, p_kw, q_kvar):
        dss = self.dss
        if terminal not in self._sites:
            name = self._sites[terminal] = f"site{len(self._sites)}"
            bus, *nodes = terminal.split(".")
            dss.Circuit.SetActiveBus(bus)
            kv = dss.Bus.kVBase() * (math.sqrt(3) if len(nodes) == 2 else 1)
            dss(f"new load.{name} bus1={terminal} phases=1 kv={kv} kw=0 kvar=0 status=fixed")
            dss("~ vminpu=0.3 vmaxpu=3 vlowpu=0.2")
        dss.Loads.Name(self._sites[terminal])
        dss.Loads.kW(-p_kw)
        dss.Loads.kvar(-q_kvar)

    def solve(self, load):
        """The losses in kW, and each node's voltage in p.u."""
        self.dss.Solution.LoadMult(load)
        self.dss.Solution.Solve()
        assert self.dss.Solution.Converged()
        return self.dss.Circuit.Losses()[0] / 1e3, np.array(self.dss.Circuit.AllBusMagPu())
