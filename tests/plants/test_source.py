"""A source voltage that moves, on every engine, against models that state that voltage."""

from contextlib import closing

import numpy as np
import pytest

from cosim.errors import RunError
from cosim.plants.plant import Plant
from tests.circuits import PlainOpendss, case_of, write
from tests.glm_models import SPUR
from tests.plants.test_engines import ENGINES

UNBALANCED = np.array([1.04, 0.97, 1.01]) * np.exp(1j * np.radians([8, -115, 126]))
BALANCED = 0.96 * np.exp(1j * np.radians([-20, -140, 100]))
IMPEDANCE = "r1=0.3 x1=1.2 r0=0.3 x0=1.2"
NETWORK = """
new line.l bus1=head bus2=far length=3 units=km
new transformer.t buses=[far low] kvs=[12.47 0.48] kvas=[500 500]
new load.a bus1=far.2 phases=1 kv=7.2 kw=400 kvar=90 vminpu=0.8
new load.b bus1=low kv=0.48 kw=300 kvar=100 model=2
set voltagebases=[12.47 0.48]
calcvoltagebases
"""


def step(plant, source_pu):
    plant.set_source(source_pu)
    return plant.apply(plant.idle())


def one_source_a_phase(source_pu):
    starts = ["new circuit.c", "new vsource.b", "new vsource.c"]
    return "\n".join(
        f"{start} phases=1 bus1=head.{n} basekv={12.47 / 3**0.5} {IMPEDANCE}"
        f" pu={abs(voltage)} angle={np.angle(voltage, deg=True)}"
        for n, (start, voltage) in enumerate(zip(starts, source_pu, strict=True), 1)
    )


@pytest.mark.parametrize("engine", ENGINES.values(), ids=ENGINES)
def test_an_opendss_model(engine, tmp_path):
    model = write(tmp_path, f"new circuit.c bus1=head basekv=12.47 {IMPEDANCE}{NETWORK}")
    case = case_of(model, engine)
    with closing(Plant(case)) as plant:
        for source_pu in (UNBALANCED, BALANCED):
            outcome = step(plant, source_pu)
            plain = PlainOpendss(write(tmp_path, one_source_a_phase(source_pu) + NETWORK, "p.dss"))
            assert outcome.node_pu == pytest.approx(plain.solve(case.feeder.nodes), abs=1e-6)
            head = complex(outcome.head_p_kw, outcome.head_q_kvar)
            assert head == pytest.approx(plain.head_kva, rel=1e-5)


@pytest.mark.parametrize("engine", ["sweep", "gridlabd"])
def test_the_voltage_stands_when_taps_move(engine):
    keys = {"feeder.controls": "active"}
    with (
        closing(Plant(case_of("ieee13", keys))) as opendss,
        closing(Plant(case_of("ieee13", keys), engine)) as other,
    ):
        low = 0.97 * opendss.case.feeder.source_pu
        expected, found = (step(plant, low) for plant in (opendss, other))
    assert found.tap_operations == expected.tap_operations > 0
    assert found.node_pu == pytest.approx(expected.node_pu, abs=1e-6)


def glm(folder, swing, solver, name="model.glm", engine="gridlabd"):
    text = SPUR.replace("object meter { name grid;", f"object {swing} name grid;")
    return Plant(case_of(write(folder, text, name), {"plant.solver": solver}), engine)


def stating(source_pu):
    volts = zip("ABC", 7200 * source_pu, strict=True)
    return "meter {" + "".join(f" voltage_{p} {v.real:+.9f}{v.imag:+.9f}j;" for p, v in volts)


SUBSTATION = "substation { positive_sequence_voltage 7200;"


@pytest.mark.parametrize(
    ("swing", "solver", "engine", "source_pu"),
    [
        ("meter {", "FBS", "gridlabd", UNBALANCED),
        ("meter {", "NR", "gridlabd", UNBALANCED),
        ("meter {", "FBS", "sweep", UNBALANCED),
        (SUBSTATION, "NR", "gridlabd", BALANCED),
    ],
)
def test_a_gridlabd_model(tmp_path, swing, solver, engine, source_pu):
    with (
        closing(glm(tmp_path, swing, solver, engine=engine)) as driven,
        closing(glm(tmp_path, stating(source_pu), solver, "stated.glm")) as stated,
    ):
        step(driven, None)
        found, expected = step(driven, source_pu), step(stated, None)
    assert found.node_pu == pytest.approx(expected.node_pu, abs=1e-6)
    assert found.head_p_kw == pytest.approx(expected.head_p_kw, rel=1e-5)
    assert not found.settings


def test_a_model_that_overrides_the_voltage_is_refused(tmp_path):
    refused = pytest.raises(RunError, match="positive_sequence_voltage")
    with closing(glm(tmp_path, SUBSTATION, "NR")) as plant, refused:
        step(plant, UNBALANCED)
