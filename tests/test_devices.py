import numpy as np
import pytest

from cosim.devices import PV, Battery, Envelope, Fleet, Outlook, Terminal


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
        tuple(
            Battery(**inverter(), kwh=rng.uniform(5, 80), losses_per_terminal=k == 0)
            for k in range(3)
        )
        + tuple(PV(**inverter(), curtailable=rng.random() < 0.7) for _ in range(3)),
    )


@pytest.mark.parametrize("seed", range(40))
def test_clipped_set_points_are_possible_and_stay_as_they_are(seed):
    rng = np.random.default_rng(seed)
    fleet = random_fleet(rng)
    soc, solar, on = rng.choice([0.1, 0.12, 0.5, 1.0], 3), rng.random(3), rng.random(6) < 0.9
    envelope = Envelope(fleet, Outlook(0, np.array([0.25]), solar[None], on, soc))
    p, q = envelope.clip_step(*rng.normal(scale=60, size=(2, len(fleet.terminals))))

    after = envelope.after(p)[0]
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
    assert np.hstack(envelope.clip_step(p, q)) == pytest.approx(np.r_[p, q], abs=1e-9)


@pytest.mark.parametrize(
    ("per_terminal", "first_kwh"), [(False, -19 / 0.95), (True, -30 / 0.95 + 11 * 0.95)]
)
def test_efficiencies_apply_to_the_net_power_or_to_each_terminal(per_terminal, first_kwh):
    battery = Battery(
        name="b", terminals=terminals(2), kva=100, kw=100, kwh=100, losses_per_terminal=per_terminal
    )
    outlook = Outlook(0, np.ones(2), np.zeros((2, 0)), np.ones(1, bool), np.array([0.5]))
    p_kw = np.array([[30.0, -11.0], [-5.0, -15.0]])
    energy = Envelope(Fleet((battery,)), outlook).energy_kwh(p_kw)
    assert energy[:, 0] == pytest.approx([50 + first_kwh, 50 + first_kwh + 20 * 0.95])
