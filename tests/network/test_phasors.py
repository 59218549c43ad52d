import numpy as np
import pytest
from scipy import sparse

from cosim.network.phasors import squares, squares_gradient


def drawn(steps, rows, nodes):
    random = np.random.default_rng(steps)
    dense = random.normal(size=(rows, 2 * nodes)).view(complex)
    dense *= random.random(dense.shape) < 0.4
    return dense, random.normal(size=(steps, 2 * nodes)).view(complex)


@pytest.mark.parametrize(("steps", "rows", "nodes"), [(1, 3, 7), (8, 0, 4), (13, 21, 5)])
def test_squares_and_their_gradient_are_those_of_dense_products(steps, rows, nodes):
    dense, voltages = drawn(steps, rows, nodes)
    matrix, phasors = sparse.csr_array(dense), voltages @ dense.T
    assert squares(matrix, np.asfortranarray(voltages)) == pytest.approx(abs(phasors) ** 2)
    assert squares(matrix, voltages[0]) == pytest.approx(abs(phasors[0]) ** 2)
    for weights in (phasors.real, voltages[:, :1].imag):
        wanted = 2 * (weights * phasors) @ dense.conj()
        assert squares_gradient(matrix, weights, voltages) == pytest.approx(wanted)


def test_an_unknown_voltage_spoils_only_its_own_rows_and_step():
    dense, voltages = drawn(3, 9, 5)
    voltages[2, 1] = np.nan
    unknown = np.isnan(squares(sparse.csr_array(dense), voltages))
    assert not unknown[:2].any() and (unknown[2] == (dense[:, 1] != 0)).all()
