"""Any plan factors as LAPACK does, on both back ends, and keeps the factor sparse."""

import numpy as np
import pytest
import torch
from scipy.sparse import csr_array, diags_array, kronsum

from pyro_hams.compiler import compile_trace
from pyro_hams.compiler.backends.torch.interpreter import TorchInterpreter
from pyro_hams.compiler.backends.torch.sparse_cholesky import _plan_levels
from pyro_hams.compiler.ir import sparse_cholesky
from pyro_hams.compiler.ir.graph import Graph
from pyro_hams.compiler.ir.rewriting import constant, gather, make_trace, new_input
from pyro_hams.compiler.passes.autodiff import gradient
from pyro_hams.reparam.symbolic import eliminate

BACKENDS = {"native": compile_trace, "torch": TorchInterpreter}


def band(size, width):
    offsets = range(-width, width + 1)
    return diags_array([1.0] * len(offsets), offsets=offsets, shape=(size, size))


def grid(side):
    return kronsum(band(side, 1), band(side, 1))


def crossed(rows, columns, density):
    links = np.random.default_rng(0).random((rows, columns)) < density
    return csr_array(np.block([[np.eye(rows), links], [links.T, np.eye(columns)]]))


def scattered(size, density):
    links = np.random.default_rng(size).random((size, size)) < density
    return csr_array(links + links.T + np.eye(size))


def plan(pattern, is_native=True, max_work=np.inf, forced=0):
    return eliminate(pattern, np.arange(pattern.shape[0]) < forced, max_work, is_native)


PATTERNS = {
    "one entry": scattered(1, 1),
    "diagonal": scattered(9, 0),
    "small and full": scattered(5, 1),
    "large and full": scattered(50, 1),
    "forest": scattered(60, 0.01),
    "filling in": scattered(150, 0.025),
    "grid": grid(20),
    "wide band": band(120, 19),
    "crossed": crossed(100, 37, 0.9),
}


def store(pattern, matrices):
    rows, columns, _ = pattern.every_slot
    return matrices.tril()[:, rows, columns]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("is_native", [True, False])
@pytest.mark.parametrize("name", PATTERNS)
def test_the_factor_its_solves_and_their_gradients(name, is_native, backend):
    place, pattern = plan(PATTERNS[name], is_native)
    order, dim = np.argsort(place), len(place)
    is_entry = torch.from_numpy(PATTERNS[name].toarray()[np.ix_(order, order)] != 0)
    links = (torch.randn(2, dim, dim) * is_entry).tril(-1)
    lower = (links + (1 + (links + links.mT).abs().sum(1)).diag_embed()).requires_grad_()
    side, weights = torch.randn(2, dim, requires_grad=True), torch.randn(3, dim)

    factor = torch.linalg.cholesky(lower.tril() + lower.tril(-1).mT)
    expected = [
        torch.linalg.solve(factor, side),
        torch.linalg.solve(factor.mT, side),
        factor.diagonal(0, 1, 2).log(),
    ]
    total = (torch.stack(expected, 1) * weights).sum()
    g_lower, g_side = torch.autograd.grad(total, [lower, side])
    expected += [store(pattern, g_lower), g_side, (factor.mT @ side[..., None])[..., 0]]

    graph = Graph(torch.device("cpu"))
    matrix, vector = (new_input(graph, n, torch.float64) for n in (pattern.size, dim))
    own = sparse_cholesky.factorize(pattern, matrix)
    results = [sparse_cholesky.solve(pattern, own, vector, flag) for flag in (False, True)]
    results.append(gather(own, pattern.diagonal).apply("log"))
    seeds = [(y, constant(graph, w, torch.float64)) for y, w in zip(results, weights, strict=True)]
    results += [gradient(seeds, matrix), gradient(seeds, vector)]
    results.append(sparse_cholesky.multiply_transposed(pattern, own, vector))
    run = BACKENDS[backend](make_trace([matrix, vector], results))
    torch.testing.assert_close(run(store(pattern, lower), side), expected)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", ["large and full", "grid"])
def test_an_indefinite_matrix_still_gets_an_invertible_triangle(name, backend):
    _, pattern = plan(PATTERNS[name])
    matrix = new_input(Graph(torch.device("cpu")), pattern.size, torch.float64)
    run = BACKENDS[backend](make_trace([matrix], [sparse_cholesky.factorize(pattern, matrix)]))
    (factor,) = run(torch.randn(4, pattern.size))
    assert factor.isfinite().all() and (factor[:, pattern.diagonal] > 0).all()


def test_forced_coordinates_are_all_coupled_and_others_are_refused():
    place, pattern = plan(scattered(60, 0), forced=5)
    i, j = np.tril_indices(5)
    own = np.sort(place[:5])
    assert len(set(pattern.locate(own[i], own[j]))) == 15
    with pytest.raises(IndexError, match="outside the factor's pattern"):
        pattern.locate(own[-1:], place[5:6])


@pytest.mark.parametrize("width", [1, 2, 5])
def test_a_band_does_not_fill_in_for_native_code_and_takes_few_levels_in_torch(width):
    entries = 2000 * width - width * (width + 1) // 2
    assert plan(band(2000, width)).pattern.num_below_diagonal == entries
    pattern = plan(band(2000, width), is_native=False).pattern
    assert len(_plan_levels(pattern, torch.device("cpu"))) < 20 * width + 20
    assert pattern.num_below_diagonal < 2.5 * entries


@pytest.mark.parametrize("is_native", [True, False])
def test_a_plan_keeps_within_its_work(is_native):
    work = plan(grid(12), is_native).pattern.work.factor
    assert plan(grid(12), is_native, work + 1) and not plan(grid(12), is_native, work - 1)


def test_a_grid_fills_in_as_under_nested_dissection_and_is_mostly_in_panels():
    pattern = plan(grid(64)).pattern
    # George (1973) gives 7.75 n log2(side) entries for a nine-point grid. A band has n * side.
    assert pattern.num_below_diagonal < 3 * 64**2 * np.log2(64)
    assert (pattern.widths * pattern.heights)[pattern.widths > 1].sum() > pattern.size / 2


def test_a_full_block_is_one_panel_unless_it_is_small():
    assert plan(scattered(100, 1)).pattern.widths.tolist() == [100]
    assert not plan(scattered(4, 1)).pattern.has_panels


def test_effects_that_share_a_dense_basis_are_eliminated_together():
    pattern = plan(crossed(300, 50, 1)).pattern
    assert len(pattern.targets) < 300 * 50 * 51 / 2 / 8


def test_a_series_beside_a_dense_block_is_not_stored_as_one_dense_panel():
    links = np.ones((300, 50))
    pattern = plan(csr_array(np.block([[band(300, 1).toarray(), links], [links.T, np.eye(50)]])))[1]
    assert pattern.has_panels and pattern.num_below_diagonal < 1.5 * (300 * 51 + 50 * 49 / 2)
