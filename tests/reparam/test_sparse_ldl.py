"""The sparse factorization agrees with a dense Cholesky factor, and stays sparse."""

import numpy as np
import pytest
import torch
from scipy.sparse import csr_array, diags_array

from pyro_hams.compiler.ir.rewriting import evaluate_rows
from pyro_hams.compiler.ir.sparse_program import SparseProgram
from pyro_hams.reparam.sparse_ldl import eliminate


def band(size, width):
    offsets = range(-width, width + 1)
    return diags_array([1.0] * len(offsets), offsets=offsets, shape=(size, size))


def find_order(pattern, is_native=True, max_terms=np.inf):
    return eliminate(pattern, np.zeros(pattern.shape[0], bool), max_terms, is_native)


@pytest.mark.parametrize("is_native", [True, False])
@pytest.mark.parametrize(
    ("size", "density", "forced"),
    [(1, 1, 0), (9, 0, 0), (12, 1, 0), (60, 0.02, 0), (60, 0.02, 5), (120, 0.04, 0), (50, 0.5, 0)],
)
def test_the_factor_and_its_solves(size, density, forced, is_native):
    rng = np.random.default_rng(size)
    links = rng.normal(size=(size, size)) * (rng.random((size, size)) < density)
    matrix = links + links.T + np.diag(1 + abs(links + links.T).sum(0))
    order = eliminate(csr_array(matrix), np.arange(size) < forced, np.inf, is_native)
    assert (order.place[:forced] >= order.sparse).all()
    matrix = matrix[np.ix_(*[np.argsort(order.place)] * 2)]
    side, sparse = rng.normal(size=size), order.sparse

    # The slots hold a one, the right-hand side, the matrix and the triangle.
    first = 1 + size
    lower = first + sparse + len(order.rows) + order.dense**2
    slots, (i, j) = np.zeros(lower + len(order.rows)), np.tril(matrix).nonzero()
    slots[:first], slots[first + order.locate_entry(i, j)] = np.r_[1, side], matrix[i, j]

    def run(phase):
        return evaluate_rows(SparseProgram(len(slots), [phase]), torch.tensor(slots)[None])[0]

    slots = run(order.build_factorization(lower, first, np.array([1])))
    unit, middle = np.eye(size), np.zeros((size, size))
    unit[order.rows, order.columns] = slots[lower:]
    middle[:sparse, :sparse] = np.diag(slots[first : first + sparse])
    corner = slots[lower - order.dense**2 : lower].reshape(order.dense, order.dense)
    middle[sparse:, sparse:] = corner + np.tril(corner, -1).T
    factor = unit @ np.linalg.cholesky(middle)
    np.testing.assert_allclose(factor, np.linalg.cholesky(matrix), atol=1e-12)
    np.testing.assert_allclose(unit @ slots[1:first], side, atol=1e-12)
    solved = run(order.build_substitution(lower, 1))
    np.testing.assert_allclose(unit.T @ solved[1:first], slots[1:first], atol=1e-12)


@pytest.mark.parametrize("width", [1, 2, 5])
def test_a_band_does_not_fill_in_for_native_code_and_takes_few_rounds_in_torch(width):
    entries = 2000 * width - width * (width + 1) // 2
    assert len(find_order(band(2000, width)).rows) == entries
    order = find_order(band(2000, width), is_native=False)
    assert order.rounds.max() < 20 * width + 20 and len(order.rows) < 2.5 * entries


def test_the_count_of_terms_is_that_of_the_program_and_bounds_the_work():
    order = find_order(band(300, 3))
    phases = order.build_factorization(0, 0, np.array([0])), order.build_substitution(0, 0)
    assert order.num_terms == sum(len(each.targets) for each in phases)
    assert find_order(band(300, 3), max_terms=order.num_terms - 1) is None


def test_a_full_block_goes_to_the_dense_corner_unless_it_is_small():
    assert find_order(csr_array(np.ones((100, 100)))).dense == 100
    assert find_order(csr_array(np.ones((10, 10)))).dense == 0
