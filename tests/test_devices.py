import numpy as np
import pytest

from cosim.devices import PV, Battery, Fleet, Terminal


def terminals(count):
    return tuple(Terminal(f"a.{phase + 1}", (phase, -1)) for phase in range(count))


def random_fleet(rng):
    def inverter():
        kva = rng.uniform(5, 200)
        return {
            "name": "d",
            "terminals": terminals(rng.integers(1, 4)),
            "kva": kva,
            "kw": kva * rng.uniform(0.5, 1.2),
            "balanced": rng.random() < 0.3,
            "min_power_factor": rng.choice([0, 0.9]),
        }

    return Fleet(
        tuple(Battery(**inverter(), kwh=rng.uniform(5, 80)) for _ in range(3)),
        tuple(PV(**inverter(), curtailable=rng.random() < 0.7) for _ in range(3)),
    )


@pytest.mark.parametrize("seed", range(40))
def test_clipped_set_points_are_possible_and_stay_as_they_are(seed):
    rng = np.random.default_rng(seed)
    fleet = random_fleet(rng)
    soc, solar, on = rng.choice([0.1, 0.12, 0.5, 1.0], 3), rng.random(3), rng.random(6) < 0.9
    state = {"soc": soc, "solar": solar, "in_service": on, "hours": 0.25}
    p, q = fleet.clip(*rng.normal(scale=60, size=(2, len(fleet.terminals))), **state)

    after = fleet.soc_path(soc, p[None], np.array([0.25]))[0]
    assert ((after > 0.1 - 1e-12) & (after < 1 + 1e-12)).all()
    for index, device in enumerate(fleet.devices):
        own = fleet.owner == index
        size = np.hypot(p[own], q[own])
        assert size.max() <= on[index] * device.kva / own.sum() + 1e-9
        assert np.abs(p[own]).sum() <= device.kw + 1e-9
        assert (np.abs(p[own]) >= device.min_power_factor * size - 1e-9).all()
        if device.balanced:
            assert np.ptp(p[own]) + np.ptp(q[own]) < 1e-9
        if isinstance(device, PV):
            sun = on[index] * min(solar[index - 3] * device.kw, device.kva)
            assert (0 if device.curtailable else sun) - 1e-9 <= p[own].sum() <= sun + 1e-9
    assert np.hstack(fleet.clip(p, q, **state)) == pytest.approx(np.r_[p, q], abs=1e-9)


def test_efficiencies_apply_to_the_net_power():
    battery = Battery(name="b", terminals=terminals(2), kva=100, kw=100, kwh=100)
    p_kw = np.array([[30.0, -11.0], [-5.0, -15.0]])
    soc = Fleet((battery,)).soc_path(np.array([0.5]), p_kw, np.ones(2))
    assert soc[:, 0] == pytest.approx([0.5 - 0.19 / 0.95, 0.3 + 0.2 * 0.95])
