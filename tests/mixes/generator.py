"""Short random scenarios, each of which mixes a few features. A seed gives one scenario."""

import random
from dataclasses import dataclass
from datetime import datetime, timedelta

import tomli_w

OWN_CLASS = """
class Droop:
    steps = 0

    def decide(self, state):
        self.steps += 1
        return {
            d.name: (0.3 * d.kw * (-1) ** self.steps, 2 * (1 - d.voltage_pu[0]) * d.kva)
            for d in state.devices.values()
            if d.kind == "battery"
        }

    def snapshot(self):
        return self.steps

    def restore(self, snapshot):
        self.steps = snapshot
"""


@dataclass(frozen=True)
class Site:
    """What the generator must know of a feeder. The first bus has three phases."""

    model: str
    load_kw: float
    buses: tuple[str, ...]
    switch: str | None = None
    has_taps: bool = True


SITES = (
    Site("ieee13", 3500, ("675", "680", "634", "611.3", "652.1", "646.2.3"), "line.671692"),
    Site("ieee34", 1800, ("840", "848", "890", "822.1", "856.2"), "line.l17"),
    Site("ieee37", 2500, ("741", "728", "736.2.3", "712.3.1"), "line.l9"),
    Site("ieee123", 3500, ("76", "65", "48", "114.1", "85.3", "96.2"), "line.sw5"),
)


class Mix:
    """`keys` is the scenario, and `features` names the methods below that shaped it."""

    FEATURES = (
        *("evs", "deferrable", "tariff", "fairness", "head_limit", "unbalance", "thermal"),
        *("worth", "fleet_rule", "fleet_table", "dispatched_taps", "active_taps", "native"),
        *("curves", "tripping", "sensors", "margin", "forecast", "events", "moving_source"),
        *("blocks", "method", "method", "engine", "objective", "link", "wrong_model"),
        *("correction", "correction", "stuck_unit", "own_profiles"),
    )

    def __init__(self, seed, sites=SITES, without=()):
        self.random = draw = random.Random(seed)
        self.pick = lambda *options: draw.choice(options)
        self.site = draw.choice(sites)
        self.steps, self.minutes = draw.randint(3, 5), self.pick(1, 5, 15, 60)
        self.step = timedelta(minutes=self.minutes)
        self.start = self.pick(datetime(2026, 6, 22, 12), datetime(2026, 7, 1) - 2 * self.step)
        self.files = {}
        self.keys = {
            "feeder": {
                "model": self.site.model,
                "load_model": self.pick("native", "constant_power"),
            },
            "time": {"start": self.start, "step": self.span(1), "duration": self.span(self.steps)},
            "profiles": {"load": self.series(0.3, 0.9), "solar": self.series(0, 1)},
            "limits": {"v_min": self.pick(0.9, 0.95), "v_max": self.pick(1.06, 1.07, 1.1)},
            "controller": {"horizon": self.span(draw.randint(1, 4))},
            "battery": [self.battery(f"b{n}") for n in range(self.pick(0, 1, 1, 1, 2))],
            "pv": [self.device(f"pv{n}", 0.3) for n in range(self.pick(0, 1, 2, 2, 3))],
        }
        self.controller = self.keys["controller"]
        offered = [name for name in self.FEATURES if name not in without]
        chosen = draw.sample(offered, draw.randint(3, 6))
        self.features = [name for name in dict.fromkeys(offered) if name in chosen]
        for name in self.features:
            getattr(self, name)()

    def write(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in {**self.files, "mix.toml": tomli_w.dumps(self.keys)}.items():
            (folder / name).write_text(text)
        return folder / "mix.toml"

    def span(self, steps):
        return f"{steps * self.minutes}min"

    def number(self, low, high):
        return round(self.random.uniform(low, high), 3)

    def series(self, low, high):
        return {"values": [self.number(low, high) for _ in range(self.steps + 12)]}

    def some(self, **options):
        return {key: value for key, value in options.items() if self.random.random() < 0.3}

    def device(self, name, share):
        bus = self.pick(*self.site.buses)
        kva = self.site.load_kw * share * self.number(0.3, 1) / (3 if "." in bus else 1)
        return {"name": name, "bus": bus, "kva": round(kva)}

    def battery(self, name):
        device = self.device(name, 0.15)
        device |= {"kwh": device["kva"] * self.pick(0.25, 2), "soc": self.pick(0.1, 0.5, 0.9, 1)}
        return device | self.some(balanced=True, losses_per_terminal=True, min_power_factor=0.9)

    def session(self, kw):
        arrive = self.start + self.step * self.pick(-1, 0, 0.5, 1)
        depart = self.start + self.step * self.pick(2, 2.5, 3, 8)
        hours = (depart - max(arrive, self.start)) / timedelta(hours=1)
        return {"arrive": arrive, "depart": depart, "kwh": kw * hours * self.pick(0.3, 0.7, 1.2)}

    def inverters(self):
        if not self.keys["pv"]:
            self.keys["pv"].append(self.device("pv0", 0.3))
        every = self.keys["pv"] + self.keys["battery"]
        return self.random.sample(every, self.random.randint(1, len(every)))

    def commands(self, *commands):
        self.keys["feeder"].setdefault("commands", []).extend(commands)

    def weigh(self, **weights):
        self.controller["objective"] = self.controller.get("objective", {}) | weights

    def evs(self):
        self.keys["ev"] = [self.device(f"ev{n}", 0.08) for n in range(self.pick(1, 2))]
        for ev in self.keys["ev"]:
            ev |= {"sessions": [self.session(ev["kva"])]}
            ev |= self.some(known="on_arrival", firm=True, balanced=False, min_power_factor=0.9)
            if self.pick(True, False, False):
                ev |= {"bidirectional": True, "discharge_kwh": self.pick(0, 10)}

    def deferrable(self):
        load = self.device("heater", 0.05)
        load["kw"] = load.pop("kva")
        window = f"{self.start + self.step:%H:%M}-{self.start + 3 * self.step:%H:%M}"
        daily = {"kwh": load["kw"] * self.minutes / 60, "hours": window}
        self.keys["deferrable"] = [
            load | self.pick(daily, {"sessions": [self.session(load["kw"])]})
        ]

    def tariff(self):
        self.keys["profiles"] |= {"price": self.series(self.pick(-30, 30), 200)}
        self.keys["profiles"] |= self.some(export_price=20)
        self.controller["cap_export_price"] = True
        charge = {"per_kw": self.pick(0.05, 12)} | self.some(months=[7])
        self.keys["demand_charge"] = [charge] * self.pick(0, 1)
        self.weigh(cost=1, **self.some(degradation=0.005))

    def fairness(self):
        self.keys["pv"] += [self.device(f"fair{n}", 0.5) for n in range(2)]
        self.controller["fair_curtailment"] = True
        self.weigh(curtailment=1, losses=1)

    def head_limit(self):
        self.keys["limits"] |= self.pick(
            {"import_kw": self.site.load_kw * self.number(0.6, 0.9)}, {"export_kw": 0}
        )

    def unbalance(self):
        self.keys["limits"]["unbalance"] = self.pick(0.01, 0.02, 0.03)

    def thermal(self):
        self.keys["limits"]["thermal"] = True

    def worth(self):
        self.controller["terminal"] = "worth"
        if "tariff" not in self.features:
            self.controller["worth_per_kwh"] = 0.05

    def fleet_rule(self):
        kinds = self.some(battery={"kva": 20, "kwh": 30}, ev={"kva": 22, "sessions": "drivers.csv"})
        arrive, depart, kwh = self.session(22).values()
        self.files["drivers.csv"] = f"ev,arrive,depart,kwh\ncar,{arrive},{depart},{kwh}\n"
        pv = {"kva": 40} | self.some(volt_var=True, trip=True)
        rule = {"name": "roofs", "share": 0.3, "seed": self.pick(0, 1, 2), "pv": pv}
        self.keys.setdefault("fleet", []).append(rule | kinds)

    def fleet_table(self):
        rows = [f"row{n},{bus},30,{self.pick('', 40)}\n" for n, bus in enumerate(self.site.buses)]
        self.files["devices.csv"] = "name,bus,kva,kwh\n" + "".join(rows)
        self.keys.setdefault("fleet", []).append({"file": "devices.csv"})

    def dispatched_taps(self):
        if self.site.has_taps:
            self.keys["feeder"]["controls"] = "dispatched"
            self.keys["positions"] = self.some(max_per_day=3, min_interval=self.span(2))
            if self.site.model == "ieee13":
                some = {"units": ["cap*"], "others": "active"}
                self.keys["positions"] |= self.pick({}, some, {"ganged": [["reg1", "reg3"]]})
            self.weigh(losses=1, **self.some(operations=0.1))

    def active_taps(self):
        self.keys["feeder"]["controls"] = "active"
        self.keys.pop("positions", None)
        self.controller.get("objective", {}).pop("operations", None)
        if not self.site.model.endswith(".glm"):
            self.keys["feeder"] |= self.some(control_delays=True)

    def native(self):
        bus, kv = self.site.buses[0], {"ieee34": 24.9, "ieee37": 4.8}.get(self.site.model, 4.16)
        wiring = f"bus1={bus} phases=3 kv={kv} conn={'delta' if kv == 4.8 else 'wye'}"
        self.commands(
            f"new pvsystem.own_pv {wiring} kva=220 pmpp=200 irradiance=0.8",
            f"new storage.own_store {wiring} kwrated=80 kwhrated=200 %stored=60"
            f" state={self.pick('idling', 'discharging')}",
        )
        self.keys["feeder"]["devices"] = self.pick("control", "native", "native", "leave")
        if self.keys["feeder"]["devices"] == "native":
            self.keys["feeder"] |= self.some(dispatch=["own_store"])

    def curves(self):
        steep = [[1.02, 1], [1.06, 0]]
        for device in self.inverters():
            device.pop("min_power_factor", None)
            device |= self.pick({"volt_var": True}, {"watt_var": True}, {"power_factor": -0.95})
            device |= self.some(volt_watt=steep)
            device |= self.some(curtailable=True) if "kwh" not in device else {}

    def tripping(self):
        quick = {"over": [[self.pick(1.02, 1.04), "1s"]], "reconnect_pu": [0.9, 1.015]}
        quick["reconnect_after"] = "1min"
        for device in self.inverters():
            device["trip"] = self.pick(True, quick, quick)

    def sensors(self):
        bus = self.site.buses[0]
        self.keys["sensors"] = {"voltages": self.pick(["all"], ["devices", bus])}
        self.keys["sensors"] |= self.some(fault=[{"bus": bus, "at": self.span(1), "stuck": True}])
        if self.pick(True, False):
            every = self.span(1)
            self.keys["sensors"] |= {"meters": "all", "meter_interval": every, "meter_delay": every}

    def margin(self):
        self.controller["margin"] = self.pick("auto", "auto", 0.005)

    def forecast(self):
        self.keys["forecast"] = {"method": self.pick("persistence", "noise", "previous_day")}

    def events(self):
        names = [d["name"] for kind in ("battery", "pv", "ev") for d in self.keys.get(kind, [])]
        pairs = [({"action": "scale_load", "factor": 1.2}, {"action": "scale_load", "factor": 1})]
        for target, actions in (
            (names and self.pick(*names), ("trip", "restore")),
            (self.site.switch, ("open", "close")),
        ):
            pairs += [[{"action": each, "target": target} for each in actions]] * bool(target)
        first = self.pick(0, 1, 1)
        times = (first, first + self.pick(1, 2))
        self.keys["event"] = [
            event | {"at": self.span(at)}
            for event, at in zip(self.pick(*pairs), times, strict=True)
            if at < self.steps
        ]

    def moving_source(self):
        def shape(name, low, high):
            values = " ".join(str(self.number(low, high)) for _ in range(24))
            return f"new loadshape.{name} npts=24 minterval={self.minutes} mult=({values})"

        self.commands(
            shape("grid", 0.98, 1.02),
            shape("use", 0.3, 0.9),
            "edit vsource.source daily=grid",
            "batchedit load..* daily=use",
        )
        self.keys["profiles"]["load"] = "model"

    def blocks(self):
        self.controller["horizon"] = [f"2x{self.span(1)}", f"2x{self.span(self.pick(2, 3))}"]

    def method(self):
        method = self.pick("relaxed", "local", "none", "balanced", "custom")
        if "positions" in self.keys and method != "none":
            method = "custom"  # the others refuse to schedule taps
        elif method == "relaxed" and "123" in self.site.model:
            method = "local"  # for speed
        elif method == "balanced" and "fairness" in self.features:
            method = "relaxed"
        self.controller["method"] = method
        if method == "custom":
            self.files["droop.py"], self.controller["class"] = OWN_CLASS, "droop.py:Droop"

    def engine(self):
        self.keys["plant"] = {"engine": self.pick("sweep", "sweep", "gridlabd")}

    def objective(self):
        name = self.pick("peak", "voltage_deviation", "head_power", "fleet_power", "soc_target")
        targets = {
            "head_power": {"head_p_kw": self.site.load_kw / 2},
            "fleet_power": {"fleet_p_kw": 30},
        }
        self.keys["profiles"] |= targets.get(name, {})
        self.weigh(**{name: 1, "losses": 0.01})

    def link(self):
        self.keys["link"] = {"seed": self.pick(0, 1, 2)} | self.some(
            loss=0.4,
            measurement_loss=0.4,
            delay=self.span(1),
            voltage_noise_pu=1e-3,
            soc_noise=0.01,
        )

    def correction(self):
        self.controller["correction"] = True

    def stuck_unit(self):
        if self.site.model == "ieee13" and "controls" in self.keys["feeder"]:
            event = {"at": self.span(1), "action": "trip", "target": self.pick("reg1", "reg2")}
            if "units" not in self.keys.get("positions", {}):
                self.keys.setdefault("event", []).append(event)

    def own_profiles(self):
        if self.site.model == "ieee13":
            self.keys["profiles"]["loads"] = {"67*": self.series(0, 1)}

    def wrong_model(self):
        self.keys.setdefault("plant", {}).update(impedance_error=0.1, load_error=0.1)
