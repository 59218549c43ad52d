"""The balanced equivalent, against OpenDSS."""

from dataclasses import replace

import numpy as np
import pytest
from dss import DSS

from cosim.balanced.equivalent import balanced_equivalent
from cosim.balanced.loadflow import load_flow
from cosim.balanced.setting import read_setting
from cosim.balanced.study import load_study
from cosim.bundled import bundled
from cosim.errors import InputError
from cosim.network.opendss.read import read_feeder
from tests.support import optional, public

SOURCE = "new circuit.c basekv=12.47 pu=1.03 bus1=s r1=0.3 x1=1.5 r0=0.5 x0=3\n"
LINE = "r1=0.3 x1=0.6 r0=0.9 x0=1.9 c1=300 c0=200 length=4 units=km"
POWER = "model=1 vminpu=0.5 vmaxpu=1.5"
CIRCUITS = {
    "lines": f"""new line.a bus1=s bus2=a {LINE} normamps=200
        new line.b bus1=b bus2=a {LINE}
        new load.b bus1=b kv=12.47 kw=1500 kvar=600 {POWER}""",
    "delta-wye transformer with a tap": f"""new transformer.t buses=[s b] conns=[delta wye]
        ~ kvs=[12.47 0.48] kvas=[800 800] xhl=5 %loadloss=1.2 taps=[1 1.025]
        new load.b bus1=b kv=0.48 kw=600 kvar=200 {POWER}""",
    "ungrounded": f"""new transformer.t buses=[s a] conns=[delta delta] kvs=[12.47 4.16]
        ~ kvas=[2000 2000] xhl=5
        new line.b bus1=a bus2=b {LINE}
        new load.b bus1=b conn=delta kv=4.16 kw=500 kvar=200 {POWER}""",
    "single-phase lateral and centre tap": f"""new line.a phases=1 bus1=s.2 bus2=a.2 {LINE}
        new transformer.t phases=1 windings=3 buses=[a.2 b.1.0 b.0.2] kvs=[7.2 0.12 0.12]
        ~ kvas=[50 50 50] %rs=[0.6 1.2 1.2] xhl=2.04 xht=2.04 xlt=1.36
        new load.b1 phases=1 bus1=b.1 kv=0.12 kw=20 kvar=5 {POWER}
        new load.b2 phases=1 bus1=b.2 kv=0.12 kw=20 kvar=5 {POWER}""",
    "earthed neutral": f"""new transformer.t buses=[s b.1.2.3.4] conns=[delta wye]
        ~ kvs=[12.47 0.48] kvas=[800 800] xhl=5
        new reactor.earth phases=1 bus1=b.4 bus2=b.0 r=2 x=0
        new load.b bus1=b.1.2.3.4 kv=0.48 kw=600 kvar=200 {POWER}""",
}


def write(folder, circuit):
    text = f"clear\n{SOURCE}{circuit}\nset voltagebases=[12.47 4.16 0.48 0.208]\ncalcv\n"
    (folder / "c.dss").write_text("\n".join(line.strip() for line in text.split("\n")))
    return folder / "c.dss"


def in_opendss(path):
    engine = DSS.NewContext()
    engine.AllowChangeDir = False
    engine.Text.Command = f'redirect "{path}"'
    engine.Text.Commands("set tolerance=1e-10\nsolve")
    return engine


def flow_of(model, **keys):
    feeder = read_setting(load_study({"feeder": {"model": str(model), **keys}})).feeder
    grid = replace(feeder.grid, shunt=feeder.grid.shunt - 1j * feeder.capacitor)
    return grid, load_flow(grid, feeder.demand(np.ones(1)))


@pytest.mark.parametrize("name", CIRCUITS)
@pytest.mark.parametrize("base_mva", [1, 10])
def test_it_is_exact_where_the_phases_share_equally(tmp_path, name, base_mva):
    path = write(tmp_path, CIRCUITS[name])
    grid, flow = flow_of(path, base_mva=base_mva)
    engine = in_opendss(path)
    circuit = engine.ActiveCircuit
    circuit.SetActiveBus("b")
    # On the lateral, only the source's own impedance sees unbalance.
    tolerance = 1.5e-3 if "lateral" in name else 1e-5
    expected = circuit.ActiveBus.puVmagAngle[0]
    assert flow.voltage[grid.buses.index("b"), 0] == pytest.approx(expected, abs=tolerance)
    head_kw = 1000 * base_mva * flow.top[1, 0].real
    assert head_kw == pytest.approx(-circuit.TotalPower[0], rel=tolerance)


def test_a_lines_positive_sequence_and_rating(tmp_path):
    lines = balanced_equivalent(read_feeder(write(tmp_path, CIRCUITS["lines"]))).grid.lines
    ohms, amperes = 12.47**2, 1000 / (np.sqrt(3) * 12.47)
    assert lines.z[1] * ohms == pytest.approx(4 * (0.3 + 0.6j), rel=1e-6)
    assert lines.b[1] / ohms == pytest.approx(np.pi * 60 * 4 * 300e-9, rel=1e-3)
    assert lines.i_max[1] * amperes == pytest.approx(200, rel=1e-3)
    assert list(lines.ratio) == [1, 1, 1]


@pytest.mark.parametrize("name", ["ieee13", "ieee34", "ieee37", "ieee123"])
def test_real_feeders_import_about_what_they_do_in_opendss(name):
    engine = in_opendss(bundled("models")[name])
    circuit = engine.ActiveCircuit
    losses_kw, (grid, flow) = circuit.Losses[0] / 1000, flow_of(name)
    assert 1000 * flow.top[0, 0].real == pytest.approx(-circuit.TotalPower[0], rel=0.05)
    series = (grid.lines.z.real * flow.current[:, 0] ** 2).sum()
    assert 0.8 < 1000 * series / losses_kw < 1.1  # unbalance adds losses


def test_regulators_settle_at_the_profiles_mean_load():
    def highest(profile):
        study = {"feeder": {"model": "ieee123"}, "profiles": {"load": profile, "periods": [0]}}
        setting = read_setting(load_study(study))
        assert not setting.warnings
        feeder = setting.feeder
        drawn = feeder.demand(np.array([0.3])) - 1j * feeder.capacitor[:, None]
        return load_flow(feeder.grid, drawn).voltage.max()

    assert highest([0.3, 0.3]) < 1.055 and highest([0.3, 1.7]) > 1.09


def test_a_gridlabd_model():
    optional("gridlabd")
    _, flow = flow_of(public("feeders/gridlabd/ieee/feeders/test_IEEE_13_FBS.glm"))
    assert flow.top[0, 0].real == pytest.approx(3.577, rel=0.02)  # the published head power


def test_a_mesh_is_refused(tmp_path):
    path = write(tmp_path, CIRCUITS["lines"] + f"\nnew line.tie bus1=s bus2=b {LINE}")
    with pytest.raises(InputError, match=r"feeder.model: .* radial feeder, but line.* a loop"):
        flow_of(path)
