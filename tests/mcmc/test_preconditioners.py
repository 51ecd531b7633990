"""Each kind of preconditioner, fitted or given, whitens the Gaussian that it is made for."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from targets import gaussian

from pyro_hams.adaptation.mass_matrix import hessian
from pyro_hams.adaptation.mass_matrix.fisher import fisher_factor, fisher_scale
from pyro_hams.adaptation.mass_matrix.low_rank import fit_low_rank
from pyro_hams.adaptation.mass_matrix.sparsity import find_pattern
from pyro_hams.compiler import record_trace
from pyro_hams.mcmc.metrics.fixed import FixedPreconditioner
from pyro_hams.mcmc.metrics.linear_maps import Dense


def arrow_precision(num_locals, bandwidth, num_dense):
    """Return a random precision with a banded part first, and then dense rows."""
    dim = num_locals + num_dense
    lower = 0.3 * torch.randn(dim, dim).tril(-1) / max(bandwidth, 1)
    lower[:num_locals] = lower[:num_locals].triu(-bandwidth)
    lower += torch.eye(dim)
    scale = torch.randn(dim).exp()
    return lower @ lower.T * scale * scale[:, None]


def assert_whitens(preconditioner, precision, tolerance=1e-6):
    identity = torch.eye(len(precision))
    factor = preconditioner.forward(identity).T
    torch.testing.assert_close(preconditioner.transpose(identity), factor)
    torch.testing.assert_close(preconditioner.log_det(), torch.linalg.slogdet(factor).logabsdet)
    torch.testing.assert_close(factor.T @ precision @ factor, identity, atol=tolerance, rtol=0)


def detect_pattern(precision, site_sizes, traced):
    """Find the Hessian's sparsity from the graph alone, or else from gradient probes alone."""
    scale = precision.diagonal().rsqrt()
    if not traced:
        return find_pattern(None, gaussian(precision), scale, scale, site_sizes)
    trace = record_trace(lambda x: (x @ precision @ x / 2, precision @ x, x), [scale])
    return find_pattern(trace, None, scale, scale, site_sizes)


SOURCES = pytest.mark.parametrize("traced", [True, False], ids=["graph", "probes"])


@SOURCES
@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(60, 400), st.integers(0, 12), st.integers(0, 3), st.booleans())
def test_banded_structure_is_found_and_whitened(traced, num_locals, bandwidth, num_dense, shuffled):
    torch.manual_seed(num_locals)
    precision = arrow_precision(num_locals, bandwidth, num_dense)
    dim = len(precision)
    if shuffled:
        order = torch.randperm(dim)
        precision = precision[order][:, order]
    potential, scale = gaussian(precision), precision.diagonal().rsqrt()
    pattern = detect_pattern(precision, [dim], traced)
    assert pattern.width <= (2 if shuffled else 1) * (2 * bandwidth + 1) + num_dense
    assert_whitens(hessian.fit_banded(potential, scale[None], 3 * scale, pattern), precision)


@SOURCES
@pytest.mark.parametrize("cut", [0, 70, 200])
def test_hyperparameters_before_amid_or_after_the_series_need_no_gather(cut, traced):
    order = torch.cat([torch.arange(cut), torch.tensor([200, 201]), torch.arange(cut, 200)])
    precision = arrow_precision(200, 1, 2)[order][:, order]
    potential, scale = gaussian(precision), precision.diagonal().rsqrt()
    pattern = detect_pattern(precision, [202], traced)
    fitted = hessian.fit_banded(potential, scale[None], scale, pattern)
    assert fitted.runs or fitted.order is None
    assert_whitens(fitted, precision)


@SOURCES
def test_two_series_are_interleaved(traced):
    precision = torch.kron(torch.tensor([[1, 0.4], [0.4, 1]]), arrow_precision(2000, 1, 0))
    assert detect_pattern(precision, [2000, 2000], traced).width == 7


@SOURCES
@pytest.mark.parametrize("dim", [1, 5, 100])
def test_a_dense_hessian_is_as_wide_as_its_matrix(dim, traced):
    assert detect_pattern(arrow_precision(0, 0, dim), [dim], traced).width >= dim


@pytest.mark.parametrize(("bandwidth", "num_dense"), [(1, 2), (0, 300)], ids=["narrow", "dense"])
def test_one_batch_of_probes_settles_a_clear_case(bandwidth, num_dense):
    potential = gaussian(arrow_precision(300 - num_dense, bandwidth, num_dense))
    find_pattern(None, potential, torch.ones(300), torch.ones(300), [300])
    assert potential.gradient_calls == 1


def test_dense_fits_whiten_a_gaussian():
    precision = arrow_precision(0, 0, 12)
    potential, points = gaussian(precision), torch.randn(2, 12)
    assert_whitens(hessian.fit_dense(potential, points, Dense(torch.eye(12))), precision)
    assert_whitens(hessian.fit_triangular(potential, points, torch.ones(12)), precision)
    draws = torch.randn(40, 12)  # The fit is exact even for draws that are not from the target.
    assert_whitens(Dense(fisher_factor(draws, draws @ precision, torch.eye(12), 40)), precision)


def test_fisher_scale_is_exact_and_spares_a_flat_coordinate():
    draws = torch.randn(5, 3)
    scale = fisher_scale(draws, draws * torch.tensor([4, 0.01, 0]), torch.full((3,), 7.0))
    torch.testing.assert_close(scale, torch.tensor([0.5, 10, 7]))


def test_low_rank_removes_outlying_directions():
    directions = torch.linalg.qr(torch.randn(300, 4)).Q
    values = torch.tensor([1e-3, 1e-2, 50, 400])
    precision = torch.eye(300) + directions * (values - 1) @ directions.T
    draws = torch.distributions.MultivariateNormal(
        torch.zeros(300), precision_matrix=precision
    ).sample((200,))
    fit = fit_low_rank(gaussian(precision), draws[:1], draws, draws @ precision, torch.ones(300))
    factor = fit.preconditioner.forward(torch.eye(300)).T
    assert fit.diagonal_condition > 1e4
    assert torch.linalg.cond(factor.T @ precision @ factor) < 10


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("dim", [3, 81, 1500])
def test_fixed_preconditioners_whiten_what_they_are_given(dim):
    precision = arrow_precision(dim, 2, 0)
    diagonals = [precision.diagonal(k) for k in range(3)]
    for fixed in (
        FixedPreconditioner.from_precision(precision.numpy()),
        FixedPreconditioner.from_covariance(precision.inverse()),
        FixedPreconditioner.from_banded_precision(diagonals),
    ):
        assert_whitens(fixed._place_like(precision), precision)
    diagonal = FixedPreconditioner.from_precision(diagonals[0].tolist())
    assert_whitens(diagonal._place_like(precision), diagonals[0].diag())


@pytest.mark.parametrize(
    "matrix", [[[1, 2], [2, 1]], [[1, 0], [0.5, 1]], [1, -1], [1, np.nan], [[1, 0, 0]], 1.0]
)
def test_a_bad_fixed_preconditioner_is_refused(matrix):
    with pytest.raises(ValueError, match="precision must be"):
        FixedPreconditioner.from_precision(matrix)


def test_an_inverse_that_was_computed_in_float32_counts_as_symmetric():
    covariance = (torch.eye(30) + arrow_precision(30, 2, 0) / 100).float().inverse()
    assert not torch.equal(covariance, covariance.T)
    assert FixedPreconditioner.from_covariance(covariance).dim == 30
