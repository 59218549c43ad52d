"""What `check` says of faults, slips and differences in a model."""

import re

import pytest
from typer.testing import CliRunner

import cosim
from cosim.cli import app
from cosim.errors import InputError
from cosim.network.opendss.read import read_feeder
from cosim.network.opendss.shapes import Shapes
from tests.circuits import HEAD, REGULATOR, TAIL, case_of, write
from tests.network.properties import write_tiny

SERVICE = "new transformer.t buses=[b x] kvs=[12.47 .48] kvas=[150 150] xhl=3\n"
PV = "new pvsystem.p bus1=b kv=12.47 kva=550 pmpp=500\n"
CURVE = "new xycurve.c npts=2 xarray=[.9 1.1] yarray=[1 -1]\n"


@pytest.mark.parametrize(
    ("body", "said"),
    [
        ("new load.x bus1=a.1 phases=1 kw=300", "load.x has a kV that .* 1.73 times too high"),
        (SERVICE + "new pvsystem.x bus1=x kv=.277 kva=50 pmpp=50", "pvsystem.x has .* too low"),
        (SERVICE + "new storage.x bus1=x", "storage.x has a kV .* 0.038 times"),
        ("new capacitor.x bus1=b kv=7.2 kvar=300", "capacitor.x has a kV .* too low"),
        ("new transformer.x buses=[b x] kvs=[4.16 .48]", "transformer.x has a kV that"),
        ("new load.x bus1=z.2.3 phases=1 conn=delta kv=12.47 kw=200", "load.x is on no feeder"),
        ("new load.x bus1=z conn=delta kw=200\nsolve", "load.x is on no feeder"),
        ("new pvsystem.x bus1=z", "pvsystem.x is on no feeder"),
        ("new load.x bus1=z kw=200", "load.x is on no energised part"),
        ("new line.y bus1=y bus2=z c1=0 c0=0\nnew load.x bus1=z conn=delta", "load.x is on no "),
        ("new line.y phases=1 bus1=b.1 bus2=y.1\nnew load.x phases=1 bus1=y.2", "load.x is on no "),
        (
            "new line.y phases=1 bus1=b.1 bus2=y.1\nnew load.x phases=1 bus1=y.2.3 conn=delta",
            "load.x is on no ",
        ),
        (REGULATOR + "new line.by bus1=b bus2=r switch=y", "transformer.reg .* line.by bypasses"),
        (
            REGULATOR + "new line.in bus1=b bus2=m switch=y\nnew line.by bus1=m bus2=r switch=y",
            "line.in and line.by bypasses",
        ),
        ("new line.x bus1=b bus2=x length=2000\nnew load.x bus1=x kw=2000", "line.x loses most"),
    ],
)
def test_a_likely_slip_is_named(body, said, tmp_path):
    result = CliRunner().invoke(app, ["check", str(write(tmp_path, HEAD + body + TAIL))])
    assert re.search(f"warning: .*{said}", result.output), result.output
    assert not re.search(r"\bnan\b", result.output, re.IGNORECASE)


def test_an_open_bypass_and_208_volts_on_240_are_no_slips(tmp_path):
    body = f"""{REGULATOR}new line.by bus1=b bus2=r switch=y\nopen line.by 1
        new transformer.t buses=[a x] kvs=[12.47 .208] kvas=[150 150]
        new load.x bus1=x.1.2 phases=1 kv=.24 kw=10"""
    assert read_feeder(write(tmp_path, HEAD + body + TAIL)).warnings == ()


@pytest.mark.parametrize(
    ("lines", "said"),
    [
        ("solve\nClearAll", "closing `Clear` is not run"),
        ("clear\nshow voltages\nsolve mode=snap", "closing `Clear` is not run"),
        ("new monitor.m element=line.gone", "monitor.m is left out"),
        ("new energymeter.m element=line.l1\n~ novelty=1\n~ terminal=1", "energymeter.m is left"),
        ("new linecode.spare nphases=3 novelty=1\n~ r1=9", "linecode.spare is left out"),
        ("new invcontrol.i mode=voltvar vvc_curve1=gone", "invcontrol.i is left out"),
        ("new invcontrol.i mode=voltvar\nsolve", "invcontrol.i is left out"),
        (
            CURVE
            + "new invcontrol.i mode=voltvar vvc_curve1=c\n~ VV_RefReactivePower=VARAVAL_WATTS",
            "retired",
        ),
        ("pvsystem.p.kvarLimit=550", "`kvarLimit`; it is read as `kvarMax`"),
        ("new storage.s bus1=a %Idlingkvar=1 enabled=no", "`%Idlingkvar`; it is left out"),
    ],
)
def test_a_fault_that_the_study_does_not_need_only_warns(lines, said, tmp_path):
    clean = cosim.check(write(tmp_path, HEAD + PV + TAIL)).iloc[0]
    row = cosim.check(write(tmp_path, HEAD + PV + TAIL + lines)).iloc[0]
    assert said in " ".join(row["warnings"])
    assert row["agrees"]
    assert row["head_p_kw"] == pytest.approx(clean["head_p_kw"])


def test_a_retired_property_keeps_its_meaning(tmp_path):
    (pv,) = case_of(write(tmp_path, f"{HEAD}{PV}~ pctPmpp=60 kvarlimit=90{TAIL}")).fleet.pvs
    assert (pv.kw, pv.kvar_max) == (300, 90)


@pytest.mark.parametrize(
    ("lines", "devices"),
    [
        ("new linecode.c novelty=1\nnew line.x bus1=b bus2=x linecode=c", "control"),
        ("edit linecode.oh novelty=1\nnew line.x bus1=b bus2=x\n~ linecode=OH", "control"),
        ("new invcontrol.i mode=voltvar novelty=1", "native"),
    ],
)
def test_a_fault_that_the_study_needs_is_an_error(lines, devices, tmp_path):
    with pytest.raises(InputError, match=r"line \d+: OpenDSS refuses .*novelty"):
        case_of(write(tmp_path, HEAD + PV + lines + TAIL), {"feeder.devices": devices})


def test_a_clear_between_two_circuits_is_run(tmp_path):
    first = HEAD.replace("tiny", "first") + "new load.old bus1=a kv=12.47\nclear"
    feeder = read_feeder(write(tmp_path, first + HEAD + TAIL))
    assert (feeder.name, len(feeder.loads), feeder.warnings) == ("tiny", 1, ())


@pytest.mark.parametrize(
    ("body", "named"),
    [
        ("new load.x bus1=b kv=12.47 kw=900 model=4 cvrcurve=pq", "load.x .* its cvrcurve"),
        ("new pvsystem.x bus1=b kv=12.47 kva=3000 pmpp=3000 daily=sun balanced=y", "x .* balanced"),
    ],
)
def test_what_the_controller_does_not_follow_is_named_and_fails(body, named, tmp_path):
    row = cosim.check(write_tiny(tmp_path, body), overrides={"feeder.devices": "native"}).iloc[0]
    assert not row["agrees"]
    assert row["as_written_error_pu"] > 1e-5
    assert any(re.search(named, warning) for warning in row["warnings"])


def test_a_misread_shape_would_be_found(tmp_path, monkeypatch):
    path = write_tiny(tmp_path, "new load.x bus1=b kv=12.47 kw=600 kvar=250 daily=pq")
    row = cosim.check(path).iloc[0]
    assert row["agrees"]
    assert row["as_written_error_pu"] < 1e-7
    monkeypatch.setattr(Shapes, "has_own_kvar", lambda *_: False)
    row = cosim.check(path).iloc[0]
    assert not row["agrees"]
    assert row["warnings"][-1] == "load.x is not followed exactly; look at its daily."


@pytest.mark.parametrize(
    "body",
    [
        "new loadshape.s npts=1 mult=[200]\n"
        "new load.x bus1=b kv=12.47 kw=600 daily=s vminpu=0 vlowpu=0",
        "new storage.x bus1=b kv=12.47 kva=9e6 kwrated=9e6 kwhrated=9e6 %idlingkw=0",
    ],
)
def test_a_trial_that_fails_is_no_pass(body, tmp_path):
    result = CliRunner().invoke(app, ["check", str(write(tmp_path, HEAD + body + TAIL))])
    assert result.exit_code == 1
    assert "FAILED" in result.output
