"""Each safeguard of the mass matrix's estimators, on a target where the fit fails without it."""

from unittest.mock import patch

import numpy as np
import pytest
import torch
from targets import AutogradPotential, gaussian

from pyro_hams import thresholds
from pyro_hams.adaptation.mass_matrix import hessian, selection
from pyro_hams.adaptation.mass_matrix.fisher import fisher_factor, fisher_scale
from pyro_hams.adaptation.mass_matrix.low_rank import _find_principal_directions, fit_low_rank
from pyro_hams.adaptation.mass_matrix.selection import Structure, WindowDraws
from pyro_hams.adaptation.mass_matrix.sparsity import Pattern, find_pattern
from pyro_hams.mcmc.metrics.linear_maps import Dense, Diagonal


def whiten(preconditioner, precision):
    """Return the eigenvalues of the precision in whitened coordinates, in ascending order."""
    return torch.linalg.eigvalsh(preconditioner.transpose(preconditioner.transpose(precision).T))


def compute_condition(preconditioner, precision):
    values = whiten(preconditioner, precision)
    return values[-1] / values[0]


def fit_scale(energy, scale):
    potential, generator = AutogradPotential(energy), np.random.default_rng(0)
    return hessian.fit_diagonal(potential, scale.new_zeros(1, len(scale)), scale, generator).scale


@pytest.mark.parametrize(("mean", "sd"), [(0, 1e9), (1e9, 1e6)], ids=["at the mode", "far from it"])
def test_a_scale_far_above_the_first_guess_is_found_in_float32(mean, sd):
    potential = AutogradPotential(lambda x: ((x - mean) / sd).square().sum(-1) / 2)
    scale = hessian.estimate_local_scale(potential, torch.ones(2).float(), np.random.default_rng(0))
    torch.testing.assert_close(scale, torch.full_like(scale, sd), rtol=0.2, atol=0)


def test_a_linear_energy_is_as_wide_as_the_distance_that_costs_one_nat():
    torch.testing.assert_close(fit_scale(lambda x: x.sum(-1) / 50, torch.ones(1)).item(), 50.0)


def test_a_flat_coordinate_starts_with_a_scale_of_one():
    scale = fit_scale(lambda x: 2 * x[:, 0] ** 2, torch.full((2,), 0.02))
    torch.testing.assert_close(scale, torch.tensor([0.5, 1]))


def test_curvature_that_vanishes_at_one_point_does_not_give_a_huge_scale():
    assert fit_scale(lambda x: x.pow(6).sum(-1), torch.ones(1)) <= thresholds.MAX_SCALE_CHANGE


def test_chains_that_hardly_move_do_not_collapse_the_scales():
    draws, gradients = torch.randn(2, 50, 3)
    draws[:, 0] *= 1e-15
    gradients[:, 0] *= 100
    least = 0.99 / thresholds.MAX_SCALE_CHANGE
    assert fisher_scale(draws, gradients, torch.ones(3)).min() > least
    assert torch.linalg.svdvals(fisher_factor(draws, gradients, torch.eye(3), 1e30)).min() > least


def test_a_flat_coordinate_is_as_wide_as_it_has_wandered_and_spoils_no_other():
    draws = torch.randn(50, 3) * torch.tensor([1, 1, 20])
    factor = fisher_factor(draws, draws * torch.tensor([4, 0.25, 0]), torch.eye(3), 50)
    expected = torch.tensor([0.5, 2, draws[:, 2].square().mean().sqrt()])
    torch.testing.assert_close(factor @ factor.T, expected.square().diag())


@pytest.mark.parametrize("count", [20, 45])
def test_a_noisy_dense_fit_is_shrunk_toward_the_previous_one(count):
    """The best mass matrix for independent Laplace coordinates is a multiple of the identity."""
    draws = torch.distributions.Laplace(0.0, 1.0).sample((count, 20))
    assert torch.linalg.cond(fisher_factor(draws, draws.sign(), torch.eye(20), count / 4)) < 1.8


def test_a_dense_factor_is_narrowed_until_float32_can_resolve_it():
    rotation = torch.linalg.qr(torch.randn(3, 3)).Q
    factor = rotation * torch.tensor([1, 1, 1e5])
    assert torch.linalg.cond(hessian.limit_condition_number(factor, torch.float32)) < 1e4
    assert torch.equal(hessian.limit_condition_number(factor, torch.float64), factor)


@pytest.mark.parametrize("coupling", [0.5001, 0.6, 3.0, 1e5])
def test_an_indefinite_hessian_is_damped_in_proportion_to_its_lowest_eigenvalue(coupling):
    links = torch.full((299,), coupling)
    matrix, ones = torch.eye(300) + links.diag(1) + links.diag(-1), torch.ones(300)
    lowest, given = torch.linalg.eigvalsh(matrix)[0], (gaussian(matrix), 0 * ones[None], ones)
    pattern = Pattern(torch.arange(300), 1, 0)
    for fitted in hessian.fit_triangular(*given), hessian.fit_banded(*given, pattern):
        assert -lowest <= 1 / whiten(fitted, torch.eye(300))[-1] <= -3 * lowest


@pytest.mark.parametrize("value", [1e-4, 1e4])
def test_a_low_rank_fit_is_not_biased_by_the_direction_that_it_corrects(value):
    direction = torch.nn.functional.normalize(torch.randn(1, 100))
    precision = torch.eye(100) + (value - 1) * direction.T @ direction
    draws = torch.randn(400, 100) @ torch.linalg.inv(torch.linalg.cholesky(precision))
    fit = fit_low_rank(gaussian(precision), draws[:1], draws, draws @ precision, torch.ones(100))
    assert compute_condition(fit.preconditioner, precision) < 1.5


@pytest.mark.parametrize("shape", [(20, 90), (90, 20)])
def test_principal_directions_come_from_the_smaller_gram_matrix(shape):
    rows = torch.randn(shape, dtype=torch.float64)
    with patch.object(torch.linalg, "eigh", wraps=torch.linalg.eigh) as eigh:
        found = _find_principal_directions(rows, 3)
    assert eigh.call_args.args[0].shape == (20, 20)
    cosines = torch.cosine_similarity(found, torch.linalg.svd(rows).Vh[:3].flip(0))
    torch.testing.assert_close(cosines.abs(), torch.ones_like(cosines))


def test_a_low_rank_fit_sees_the_wide_end_of_a_smooth_spectrum():
    rotation, values = torch.linalg.qr(torch.randn(400, 400)).Q, torch.logspace(0, 2, 400)
    values[0] = 0.3
    precision = rotation * values @ rotation.T
    draws = torch.randn(256, 400) * values.rsqrt() @ rotation.T
    fit = fit_low_rank(gaussian(precision), draws[:1], draws, draws @ precision, torch.ones(400))
    assert fit.diagonal_condition > 0.5 * values[-1] / values[0]


def test_a_low_rank_fit_ignores_curvature_that_the_draws_do_not_confirm():
    # The well at the origin is too narrow to hold any mass.
    potential = AutogradPotential(
        lambda x: x.square().sum(-1) / 2 - 1e-4 * (-(1e3 * x[:, 0]).square()).exp()
    )
    draws = torch.randn(200, 100)
    fit = fit_low_rank(potential, torch.zeros(1, 100), draws, draws, torch.ones(100))
    assert compute_condition(fit.preconditioner, torch.eye(100)) < 1.01


def cross_validate(energy, draws):
    draws = draws.double().requires_grad_()
    gradients, draws = torch.autograd.grad(energy(draws).sum(), draws)[0], draws.detach()
    window = WindowDraws(draws, draws - draws.mean(0), gradients - gradients.mean(0), 10, 400)
    scale = torch.ones_like(draws[0])
    return selection.cross_validate_dense(AutogradPotential(energy), window, scale)


def test_a_dense_fit_fails_cross_validation_if_the_narrow_direction_turns():
    # These draws go a quarter of the way round a ring of radius one and width 0.01.
    angle, radius = torch.linspace(0, torch.pi / 2, 400), 1 + 0.01 * torch.randn(400)
    draws = radius[:, None] * torch.stack([angle.cos(), angle.sin()], -1)
    assert cross_validate(lambda x: ((x.norm(dim=-1) - 1) / 0.01).square() / 2, draws) > 4


def test_a_dense_fit_passes_cross_validation_on_a_gaussian():
    root = torch.linalg.qr(torch.randn(50, 50)).Q.double() * torch.logspace(-1, 1, 50)
    draws = torch.randn(400, 50).double() @ root.inverse()
    assert 1 <= cross_validate(lambda x: (x @ root).square().sum(-1) / 2, draws) < 1.1


def test_a_medium_dense_fit_needs_fewer_draws_than_dimensions():
    root = torch.eye(100) + torch.randn(100, 100) / 15
    precision, draws = root @ root.T, torch.randn(30, 100) @ root.inverse()
    window = WindowDraws(draws, draws, draws @ precision, 30, 30)
    fitted = selection.fit_window(
        Structure("dense"), gaussian(precision), window, torch.ones(100), Dense(torch.eye(100))
    )
    assert compute_condition(fitted, precision) < 1.01


def test_a_long_window_averages_the_hessian_over_many_points():
    """For a log-gamma coordinate the curvature is exp(x), whose mean is one."""
    potential, ones = AutogradPotential(lambda x: (x.exp() - x).sum(-1)), torch.ones(50)
    points = torch.empty(500, 50).exponential_().log()
    window = WindowDraws(points, points - points.mean(0), points.exp() - 1, 500, 500)
    banded = Structure("banded", Pattern(torch.arange(50), 0, 0))
    fitted = selection.fit_window(banded, potential, window, ones, Diagonal(ones))
    assert compute_condition(fitted, torch.eye(50)) < 2


def test_a_large_dense_fit_averages_several_points_even_after_a_short_window():
    potential, ones = AutogradPotential(lambda x: (x.exp() - x).sum(-1)), torch.ones(300)
    points = torch.empty(100, 300).exponential_().log()
    window = WindowDraws(points, points - points.mean(0), points.exp() - 1, 100, 100)
    fitted = selection.fit_window(Structure("dense"), potential, window, ones, Diagonal(ones))
    assert compute_condition(fitted, torch.eye(300)) < 12


def test_a_sample_of_columns_does_not_take_a_wide_band_for_dense_rows():
    lag, ones = 40, torch.ones(thresholds.MAX_FULL_HESSIAN_DIM + 1)
    potential = AutogradPotential(lambda x: (x[:, lag:] - x[:, :-lag]).square().sum(-1))
    pattern = find_pattern(None, potential, ones, ones, [len(ones)])
    assert (pattern.bandwidth, pattern.num_dense, potential.gradient_calls) == (lag, 0, 1)
