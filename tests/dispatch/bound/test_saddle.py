"""The sparse factorisation against dense linear algebra on the constraint's null space."""

import numpy as np
import pytest
from scipy import linalg, sparse

from cosim import simd
from cosim.dispatch.bound import saddle
from cosim.dispatch.bound.saddle import Saddle, outer, whole
from cosim.elimination import TooDense

NODES, PORTS, STEPS = 12, 5, 11


def complex_normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def dense_minimum(w, y, ports, inverse_weights, g, r):
    """Over v and port currents x with y v = ports' x + r; -inf unless strictly convex."""
    hessian = linalg.block_diag(w, np.diag(1 / inverse_weights))
    constraint = np.hstack([y, -ports.T])
    start, free = np.linalg.lstsq(constraint, r)[0], linalg.null_space(constraint)
    reduced, linear = free.conj().T @ hessian @ free, np.r_[g, np.zeros(len(inverse_weights))]
    if np.linalg.eigvalsh(reduced).min() <= 0:
        return -np.inf
    best = start - free @ np.linalg.solve(reduced, free.conj().T @ (hessian @ start + linear))
    return (best.conj() @ hessian @ best + 2 * linear.conj() @ best).real


def test_value_verdict_and_inverse_match_dense_algebra():
    verdicts = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        y = complex_normal(rng, NODES, NODES) * (rng.random((NODES, NODES)) < 0.15)
        y += np.diag(complex_normal(rng, NODES) + 2)
        rows = complex_normal(rng, NODES, NODES) * (rng.random((NODES, NODES)) < 0.2)
        ports = np.eye(NODES)[:PORTS] - np.eye(NODES, k=3)[:PORTS] * (rng.random((PORTS, 1)) < 0.5)
        weights, inverse_weights = (
            rng.normal(0.5, 1, (STEPS, NODES)),
            rng.uniform(0.1, 3, (STEPS, PORTS)),
        )
        g, r = complex_normal(rng, 2, STEPS, NODES)
        system = Saddle(
            NODES,
            [outer(sparse.csr_array(rows), 1)],
            [whole(sparse.csr_array(y), 0)],
            [outer(sparse.csr_array(ports), 1 + NODES)],
        )
        coefficients = simd.pack(np.column_stack([np.ones(STEPS), weights, inverse_weights]))
        h = np.stack([g, -r], 2).reshape(STEPS, -1)
        pairs = np.array([[k, k + 3 if ports[k, k + 3] else -1] for k in range(PORTS)])
        found = system.minimum(coefficients, solved := simd.pack(h), system.places(pairs))
        value, logarithm, inverse, solved = (simd.unpack(each, STEPS) for each in (*found, solved))
        for t in range(STEPS):
            w = rows.conj().T @ np.diag(weights[t]) @ rows
            expected = dense_minimum(w, y, ports, inverse_weights[t], g[t], r[t])
            assert value[t, 0] == pytest.approx(expected, rel=1e-7)

            k = np.block([[w, y.conj().T], [y, -ports.T * inverse_weights[t] @ ports]])
            assert logarithm[t, 0] == pytest.approx(np.linalg.slogdet(k)[1])
            answer = np.linalg.solve(k, np.r_[g[t], -r[t]]).reshape(2, NODES).T.ravel()
            assert solved[t].view(complex).conj() == pytest.approx(answer, rel=1e-6)
            both = linalg.block_diag(ports, ports)
            z = (both @ np.linalg.inv(k) @ both.T).reshape(2, PORTS, 2, PORTS).diagonal(0, 1, 3)
            corners = np.column_stack([z[0, 0].real, z[1, 1].real, z[1, 0].real, z[1, 0].imag])
            assert inverse[t] == pytest.approx(corners.ravel(), rel=1e-6, abs=1e-9)
            verdicts.append(np.isfinite(expected))
    assert 0.2 < np.mean(verdicts) < 0.8


@pytest.mark.parametrize(("excess", "proved"), [(1e-9, True), (2e-16, False), (-1e-9, False)])
def test_convexity_within_rounding_is_not_taken_for_proof(excess, proved):
    one = sparse.csr_array(np.ones((1, 1)))
    system = Saddle(1, [whole(one, 1)], [whole(one, 0)], [whole(one, 0)])
    least = system.minimum(simd.pack(np.array([[1, excess - 1]])), simd.empty(1, 4))
    assert np.isfinite(least.value[0, 0, 0]) == proved


def test_a_mesh_that_fills_in_is_refused(monkeypatch):
    monkeypatch.setattr(saddle, "MOST_UPDATES", 1000)
    with pytest.raises(TooDense):
        Saddle(30, [], [whole(sparse.csr_array(np.ones((30, 30))), 0)], [])
