"""Master files as people keep them give the clean file's feeder, and touch nothing."""

import gc
import struct
import unicodedata
from pathlib import Path

import numpy as np
import pytest

from cosim.errors import InputError
from cosim.network.opendss import circuit, files, script
from cosim.network.opendss.read import Model, read_feeder
from tests.circuits import CIRCUITS, HEAD, REGULATOR, TAIL, write

CLEAN = CIRCUITS["regulator"]
OUTPUT = """
solve
show voltages LN nodes
sh currents
Export Voltages "{folder}/voltages.csv"
plot circuit power max=2000
~ dots=y labels=y
visualize currents line.l1
save circuit dir="{folder}/saved"
dump line.l1
fileedit master.dss
doscmd echo ran > "{folder}/ran"
set datapath="{folder}" recorder=yes tracecontrol=yes querylog=yes log=yes editor=notepad
new loadshape.s npts=2 mult=[1 2] action=dblsave
new monitor.m line.l1 1
new energymeter.m line.l1 1 action=zonedump
regcontrol.reg.debugtrace=yes
set demandinterval=true overloadreport=true casename=mine
solve
closedi
quit
"""


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return read_feeder(write(tmp_path_factory.mktemp("clean"), CLEAN))


def assert_same(feeder, clean):
    assert feeder.nodes == clean.nodes
    np.testing.assert_allclose(feeder.admittance.toarray(), clean.admittance.toarray(), rtol=1e-12)
    np.testing.assert_allclose(feeder.load_ports.polynomial, clean.load_ports.polynomial)


@pytest.mark.parametrize("as_commands", [False, True])
def test_output_commands_write_and_start_nothing(as_commands, clean, tmp_path, monkeypatch, capfd):
    folder, elsewhere = tmp_path / "model", tmp_path / "elsewhere"
    elsewhere.mkdir()
    monkeypatch.chdir(elsewhere)
    output = OUTPUT.format(folder=folder)
    master = write(folder, CLEAN + ("" if as_commands else output))
    model = Model(master, output.splitlines() if as_commands else ())
    model.open_circuit().converge()
    assert_same(model.feeder, clean)
    assert sorted(tmp_path.rglob("*")) == [elsewhere, folder, master]
    assert Path.cwd() == elsewhere
    assert capfd.readouterr() == ("", "")
    assert ["`doscmd` is not run" in warning for warning in model.feeder.warnings] == [True]


def test_the_callers_own_opendss_keeps_its_settings(tmp_path):
    from dss import DSS

    before = (DSS.AllowChangeDir, DSS.AllowEditor, DSS.DataPath)
    read_feeder(write(tmp_path, CLEAN))
    assert before == (DSS.AllowChangeDir, DSS.AllowEditor, DSS.DataPath)


@pytest.mark.parametrize(
    "solve",
    [
        "set mode=yearly number=87600000 stepsize=1h\nsolve",
        "set controlmode=time\nSolve Mode = Y Number=87600000",
        "solve mode=faultstudy",
        "solve\nsolve mode=harmonics",
    ],
)
def test_a_solve_through_time_is_skipped(solve, clean, tmp_path):
    shaped = "new loadshape.low npts=1 mult=[0.05]\nbatchedit load..* yearly=low\n"
    assert_same(read_feeder(write(tmp_path, CLEAN + shaped + solve)), clean)


def test_controls_settle_without_a_solve(clean, tmp_path):
    assert_same(read_feeder(write(tmp_path, CLEAN + "solve")), clean)
    neutral = read_feeder(write(tmp_path, CLEAN + "set controlmode=off"))
    assert abs(neutral.admittance - clean.admittance).max() > 1


@pytest.mark.parametrize(
    "redirect",
    [
        r"Redirect Réseau Nord\LINES (2).dss",
        r'redirect ".\réseau nord\lines (2).DSS"  ! the lines',
        "red file=[Réseau Nord/Lines (2)]",
        r'Redirect "C:\Users\Someone\Study\Réseau Nord\Lines (2).dss"',
        'cd "Réseau Nord"\ncompile "Lines (2).dss"',
        'var @part="Réseau Nord/Lines (2).dss"\nredirect @part',
    ],
)
def test_paths_from_another_machine(redirect, clean, tmp_path):
    folder = tmp_path / "Mon modèle (copie) [1]"
    part = folder / unicodedata.normalize("NFD", "Réseau Nord")
    write(
        part, REGULATOR + r'new loadshape.s npts=2 mult=(file="..\DATA\day 1.csv")', "Lines (2).dss"
    )
    write(folder / "data", "0.5\n1\n", "Day 1.CSV")
    assert_same(read_feeder(write(folder, f"{HEAD}{redirect}{TAIL}")), clean)


@pytest.mark.parametrize(
    ("encoding", "newline"),
    [
        ("utf-8-sig", "\r\n"),
        ("utf-16", "\r\n"),
        ("utf-16-be", "\n"),
        ("cp1252", "\r"),
        ("cp850", "\n"),
    ],
)
def test_encodings_and_line_ends(encoding, newline, clean, tmp_path):
    text = "clear ! Départ n° 3\n/* a block\nnew line.no bus1=a bus2=z */" + CLEAN
    (tmp_path / "m.dss").write_bytes(text.replace("\n", newline).encode(encoding))
    assert_same(read_feeder(tmp_path / "m.dss"), clean)


def test_accented_names_survive_a_legacy_encoding(tmp_path):
    (tmp_path / "m.dss").write_bytes(CLEAN.replace("=c ", "=École ").encode("cp1252"))
    assert "école.1" in read_feeder(tmp_path / "m.dss").nodes


def test_shapes_from_every_kind_of_file(tmp_path):
    write(tmp_path, "\ufeff0.25\r\n0.5\r\n", "plain.csv")
    write(tmp_path, "hour,value\n1,0.25\n2,0.5\n", "columns.csv")
    (tmp_path / "single.sng").write_bytes(struct.pack("<2f", 0.25, 0.5))
    (tmp_path / "double.dbl").write_bytes(struct.pack("<2d", 0.25, 0.5))
    forms = [
        "csvfile=Plain.csv",
        "mult = [ File = plain.csv ]",
        "mult=(file=columns.csv, col=2, header=yes)",
        "mult=(sngfile=single.sng)",
        "dblfile='double.dbl'",
    ]
    lines = [f"new loadshape.s{n} npts=2 minterval=15 {form}" for n, form in enumerate(forms)]
    shapes = Model(write(tmp_path, CLEAN), lines).shapes(f"s{n}" for n in range(len(forms)))
    found = [(shape.multipliers.tolist(), shape.interval_hours) for shape in shapes.values()]
    assert found == [([0.25, 0.5], 0.25)] * len(forms)


def test_the_missing_shape_file_among_three_is_named(tmp_path):
    for name in ("first", "third"):
        write(tmp_path, "1\n", f"{name}.csv")
    shapes = [f"new loadshape.{n} npts=1 mult=(file={n}.csv)" for n in ("first", "second", "third")]
    write(tmp_path, "\n".join(shapes), "shapes.dss")
    with pytest.raises(
        InputError, match=r"^\S*shapes.dss, line 2: the file 'second.csv' is missing"
    ):
        read_feeder(write(tmp_path, CLEAN + "redirect shapes.dss"))


@pytest.mark.parametrize(
    ("line", "warning"),
    [
        ("buscoords xy.csv", "'xy.csv' is missing"),
        ("set novelty=1", "`novelty=1` is unknown"),
        ("new load.far kw=2500 kvar=1200", "Duplicate"),
    ],
)
def test_what_does_not_change_the_circuit_only_warns(line, warning, clean, tmp_path):
    feeder = read_feeder(write(tmp_path, CLEAN + line))
    assert_same(feeder, clean)
    assert warning in feeder.warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "defines no circuit"),
        (REGULATOR, "line 2: .*Name the master"),
        ("redirect master.dss", "line 1: master.dss redirects to itself"),
        ("redirect lines.dss", "line 1: the file 'lines.dss' is missing"),
        (HEAD + "slove", "line 8: 'slove' is not an OpenDSS command. Did you mean 'solve'"),
        (HEAD + "new line.x bus1=a bus2=z linecode=none2", "line 8: OpenDSS refuses .*none2"),
        (HEAD + "new load.x bus1=a kw=ten", "line 8: OpenDSS refuses"),
        (HEAD + "disable vsource.source", "no enabled Vsource"),
        (HEAD + "edit load.base kw=90000 vminpu=0 vlowpu=0", "does not converge"),
        ("PK\x03\x04\x00\x00\x08zip and more", "not a text file"),
    ],
)
def test_a_bad_master_is_refused_with_its_cause(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_feeder(write(tmp_path, text))


def test_a_bad_command_names_its_key(tmp_path):
    with pytest.raises(InputError, match=r"feeder.commands\[1\].*load.nobody"):
        read_feeder(write(tmp_path, CLEAN), ["solve", "edit load.nobody kw=1"])


@pytest.mark.parametrize(
    ("module", "limit"),
    [(files, "MAX_FILE_BYTES"), (script, "MAX_ELEMENTS"), (circuit, "MAX_NODES")],
)
def test_size_limits(module, limit, tmp_path, monkeypatch):
    monkeypatch.setattr(module, limit, 5)
    with pytest.raises(InputError, match="limit"):
        read_feeder(write(tmp_path, CLEAN))


def test_an_engine_is_cleared_and_used_again_once_its_model_is_gone(tmp_path):
    geometry = """
        new wiredata.w rac=.3 gmrac=.01 diam=.3 runits=km gmrunits=m radunits=in
        new linegeometry.g nconds=1 nphases=1 cond=1 wire=w x=0 h=9 units=m
        new line.g bus1=b.1 bus2=g.1 geometry=g length=1 units=km"""
    plain = write(tmp_path, HEAD + geometry + TAIL)
    odd = f"set defaultbasefrequency=50{HEAD}set earthmodel=carson{geometry}{TAIL}"
    gc.collect()
    first, model = Model(plain), Model(write(tmp_path, odd, "odd.dss"))
    context = model.open_circuit().session.dss
    del model
    gc.collect()
    assert context.Basic.NumCircuits() == 1  # the collector itself must not call the engine
    again = Model(plain)
    assert again.open_circuit().session.dss is context
    assert again.feeder.frequency_hz == 60
    assert_same(again.feeder, first.feeder)
