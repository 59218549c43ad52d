"""Our IEEE 1547 functions against EPRI's OpenDER, which was written from the same standard."""

import numpy as np
import pytest

from cosim.devices import KINDS, Fleet, Terminal
from cosim.devices.tripping import Trips
from cosim.network.curves import Curves
from cosim.network.opendss.read import read_feeder
from cosim.network.voltmeters import Voltmeter, Voltmeters
from cosim.scenario.device_schema import SECTIONS
from tests.circuits import HEAD, TAIL, write
from tests.support import optional

opender = optional("opender")

KVA = 100
ANGLES = np.radians([0, -120, 120])
OWN_VOLT_VAR = [[0.94, 0.3], [0.99, 0], [1.0, 0], [1.05, -0.44]]
OWN_WATT_VAR = [[-1, 0.2], [-0.6, 0.1], [-0.2, 0], [0.3, 0], [0.6, -0.1], [0.9, -0.4]]
VOLT_VAR, VOLT_WATT, WATT_VAR = ({f"{name}_MODE_ENABLE": True} for name in ("QV", "PV", "QP"))


def points(names, curve):
    return dict(zip(names, np.ravel(curve).tolist(), strict=True))


def power_factor(size, excitation):
    return {"CONST_PF_MODE_ENABLE": True, "CONST_PF": size, "CONST_PF_EXCITATION": excitation}


_ENDS = [f"{n}_LOAD" for n in (3, 2, 1)] + [f"{n}_GEN" for n in (1, 2, 3)]
SETTINGS = {
    "absorbing": ({"power_factor": -0.9}, power_factor(0.9, "ABS")),
    "giving": ({"power_factor": 0.95}, power_factor(0.95, "INJ")),
    "volt-var": ({"volt_var": True}, VOLT_VAR),
    "volt-var A": ({"volt_var": "A"}, VOLT_VAR | {"NP_NORMAL_OP_CAT": "CAT_A"}),
    "own volt-var": (
        {"volt_var": OWN_VOLT_VAR},
        VOLT_VAR | points([f"QV_CURVE_{x}{n}" for n in "1234" for x in "VQ"], OWN_VOLT_VAR),
    ),
    "volt-watt": ({"volt_watt": True}, VOLT_WATT),
    "own volt-watt": (
        {"volt_watt": [[1.05, 1], [1.09, 0.2]]},
        VOLT_WATT | {"PV_CURVE_V1": 1.05, "PV_CURVE_V2": 1.09, "PV_CURVE_P2": 0.2},
    ),
    "watt-var": ({"watt_var": True}, WATT_VAR),
    "watt-var A": ({"watt_var": "A"}, WATT_VAR | {"NP_NORMAL_OP_CAT": "CAT_A"}),
    "own watt-var": (
        {"watt_var": OWN_WATT_VAR},
        WATT_VAR | points([f"QP_CURVE_{x}{end}" for end in _ENDS for x in "PQ"], OWN_WATT_VAR),
    ),
    "volt-var, volt-watt": ({"volt_var": True, "volt_watt": True}, VOLT_VAR | VOLT_WATT),
    "watt-var, volt-watt": ({"watt_var": True, "volt_watt": True}, WATT_VAR | VOLT_WATT),
    "absorbing, volt-watt": (
        {"power_factor": -0.9, "volt_watt": True},
        power_factor(0.9, "ABS") | VOLT_WATT,
    ),
}


@pytest.fixture(scope="module")
def feeder(tmp_path_factory):
    return read_feeder(write(tmp_path_factory.mktemp("opender"), HEAD + TAIL))


def ours(kind, keys):
    """A three-phase device on the feeder's first bus, built from a scenario's keys."""
    section = SECTIONS[kind].model_validate({"name": "x", "bus": "src", "kva": KVA, **keys})
    terminals = tuple(Terminal(f"src.{node + 1}", (node, -1)) for node in range(3))
    fields = section.model_dump(exclude={"bus"}) | {"terminals": terminals}
    return KINDS[kind].build(fields, None)


def theirs(kind, kw, settings):
    """Our inverters have their vars at any real power, and OpenDER calls that "SAME"."""
    model = opender.DER_PV if kind == "pv" else opender.DER_BESS
    file = opender.DERCommonFileFormat() if kind == "pv" else opender.DERCommonFileFormatBESS()
    ratings = {"NP_P_MAX": 1e3 * kw, "NP_VA_MAX": 1e3 * KVA, "NP_Q_CAPABILITY_LOW_P": "SAME"}
    if kind == "battery":
        ratings |= {"NP_P_MAX_CHARGE": 1e3 * kw, "NP_APPARENT_POWER_CHARGE_MAX": 1e3 * KVA}
        ratings |= {"NP_BESS_CAPACITY": 1e15}
    for key, value in (ratings | {"NP_CURRENT_PU": 1.2} | settings).items():
        setattr(file, key, value)
    return model(file)


def on_nodes(feeder, sizes):
    voltages = np.zeros(len(feeder.nodes), complex)
    voltages[:3] = sizes * np.exp(1j * ANGLES)
    return voltages


def largest_difference(feeder, kind, kw, name, count=60):
    """In kVA, over seeded unbalanced voltages and real powers up to the rating."""
    keys, settings = SETTINGS[name]
    device = ours(kind, keys | {"kw": kw} | ({"kwh": 1} if kind == "battery" else {}))
    curves = Curves([device.functions])
    meters = Voltmeters(feeder, [Voltmeter(tuple(t.nodes for t in device.terminals))])
    reference = theirs(kind, kw, settings)
    random, worst = np.random.default_rng(1547), 0.0
    for _ in range(count):
        sizes = random.uniform(0.9, 1.09) + random.uniform(-0.009, 0.009, 3)
        share = np.clip(random.uniform(-1.3 * (kind == "battery"), 1.3), -1, 1)
        asked = {"p_dc_pu" if kind == "pv" else "p_dem_pu": share}
        reference.update_der_input(v_pu=sizes.tolist(), f=60, **asked)
        expected = complex(*reference.run()) / 1e3
        reading = meters.read(on_nodes(feeder, sizes)[None])
        found = KVA * curves.power(reading, np.array([[share * kw / KVA]])).item()
        worst = max(worst, abs(found - expected))
    return worst


@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.parametrize("kind, kw", [("pv", 100), ("pv", 85), ("battery", 100), ("battery", 95)])
def test_power_agrees_to_a_thousandth_of_the_rating(feeder, kind, kw, name):
    assert largest_difference(feeder, kind, kw, name) < 1e-3 * KVA


@pytest.mark.parametrize("category", ["I", "II", "III"])
def test_it_trips_and_returns_within_a_step_of_opender(feeder, category, monkeypatch):
    monkeypatch.setattr(opender.DER, "t_s", 1)
    reference = theirs("pv", KVA, {"NP_ABNORMAL_OP_CAT": f"CAT_{category}"})
    trips = Trips(feeder, Fleet((ours("pv", {"trip": category}),)))
    spells = [
        (1.11, 8),
        (1.11, 20),
        (1.06, 30),
        (0.8, 15),
        (0.8, 30),
        (0.65, 6),
        (0.4, 4),
        (1.21, 2),
    ]
    states = []
    for voltage, seconds in spells:
        for one_phase in [1.0] * 5 + [voltage] * seconds + [1] * 100 + [1.06] + [1.0] * 305:
            sizes = np.array([1, one_phase, 1])
            reference.update_der_input(v_pu=sizes.tolist(), f=60, p_dc_pu=1)
            reference.run()
            trips.advance(on_nodes(feeder, sizes), 1)
            states.append((trips.tripped[0], reference.der_status == "Trip"))
    found, expected = (np.flatnonzero(np.diff(each)) for each in np.transpose(states))
    assert len(expected) >= 8
    np.testing.assert_allclose(found, expected, atol=1, rtol=0)
