"""Fits to the Hessian averaged over a few points: the paper's rule, for any model.

``scale`` is a guess at each coordinate's conditional standard deviation.
"""

import numpy as np
import torch
from torch import Tensor

from pyro_hams.adaptation.mass_matrix.hessian_products import hessian_products, probe_length
from pyro_hams.adaptation.mass_matrix.sparsity import Pattern
from pyro_hams.mcmc.dynamics.step import Potential
from pyro_hams.mcmc.metrics.banded import factor_banded
from pyro_hams.mcmc.metrics.linalg import curvature_floor, inverse_root, on_host, placed_like
from pyro_hams.mcmc.metrics.linear_maps import Banded, Dense, Diagonal, Triangular

_LARGEST_GROWTH = 1e3  # Of a scale in one fit, since curvature may nearly vanish by chance
_MOST_GROWTHS = 6
_DAMPINGS = (0.0, 1e-6, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0, 1e3)


def fit_diagonal(
    potential: Potential, points: Tensor, scale: Tensor, generator: np.random.Generator
) -> Diagonal:
    """Scale each row of the Hessian to unit length, which no negative curvature upsets."""
    signs = torch.from_numpy(generator.choice([-1.0, 1.0], (16, len(scale)))).to(scale)
    gradient = potential(points[:1])[1][0].abs()
    rounding = 10 * torch.finfo(scale.dtype).eps / probe_length(scale.dtype) * gradient
    guess = scale
    for _ in range(4):
        products = hessian_products(potential, points, signs * scale)
        change = (products * scale).square().mean(0).sqrt() / scale
        # Far from the mode, a short probe changes the gradient by less than its rounding.
        if not (drowned := change < rounding).any():
            break
        scale = torch.where(drowned, 100 * scale, scale)
    # On a straight slope, the posterior is no narrower than the distance to climb one nat.
    along_a_slope = (1 / gradient).clamp(guess, _LARGEST_GROWTH * guess)
    fitted = torch.where(drowned, along_a_slope, scale * _unit_scale(change * scale))
    # On a flat floor nothing shows the width, and a short step might never find the walls.
    return Diagonal(torch.where((change == 0) & (gradient == 0), guess.clamp(min=1), fitted))


def first_guess_of_scale(point: Tensor) -> Tensor:
    """Small, since a probe that is too short is lengthened, and one too long leaves the support."""
    return 0.02 * (1 + point.abs())


def local_scale(potential: Potential, point: Tensor, generator: np.random.Generator) -> Tensor:
    """Each coordinate's scale at a point, with no earlier guess to go on."""
    scale = first_guess_of_scale(point)
    for _ in range(_MOST_GROWTHS):
        before, scale = scale, fit_diagonal(potential, point[None], scale, generator).scale
        if (scale < _LARGEST_GROWTH / 2 * before).all():
            break
    return scale


def fit_dense(
    potential: Potential, points: Tensor, previous: Dense, growth: float = _LARGEST_GROWTH
) -> Dense:
    """Probe along the previous axes, so that each fit resolves what the last one could not.

    ``growth`` bounds the stretch of a direction in which curvatures cancel.
    """
    axes = previous.matrix.T
    hessian = on_host(hessian_products(potential, points, axes)) @ on_host(axes).T
    unit = _unit_scale(hessian.diagonal())
    balanced = _with_unit_diagonal(hessian * unit * unit[:, None])
    factor = on_host(previous.matrix) * unit @ inverse_root(balanced, growth**-2)
    return placed_like(Dense(resolvable(factor, points.dtype)), points)


def resolvable(factor: Tensor, dtype: torch.dtype) -> Tensor:
    """Shrink directions so flat that a step along them would drown the others in rounding."""
    inverse = torch.linalg.inv(factor)
    conditional = 1 / inverse.norm(dim=0)
    _, values, vectors = torch.linalg.svd(inverse * conditional)
    least = curvature_floor(dtype) ** 0.5
    if values[-1] >= least:
        return factor
    return conditional[:, None] * vectors.T / values.clamp(min=least)


def fit_triangular(potential: Potential, points: Tensor, scale: Tensor) -> Triangular:
    """A dense fit that needs one Cholesky factorisation and no eigenvectors."""
    hessian = on_host(hessian_products(potential, points, scale.diag()) * scale)
    unit = _unit_scale(hessian.diagonal())
    hessian = _with_unit_diagonal((hessian + hessian.T).mul_(unit / 2).mul_(unit[:, None]))
    for damping in _DAMPINGS:
        hessian.diagonal().fill_(1 + damping + curvature_floor(points.dtype))
        lower, failed = torch.linalg.cholesky_ex(hessian)
        if not failed:
            break
    else:
        lower = torch.ones_like(unit).diag()
    lower = lower / (on_host(scale) * unit)[:, None]
    return placed_like(Triangular(lower.contiguous()), points)


def fit_banded(potential: Potential, points: Tensor, scale: Tensor, pattern: Pattern) -> Banded:
    """Probe locals that share no neighbour together, so the cost does not grow with dim."""
    order, bandwidth, num_globals = pattern
    num_locals = len(order) - num_globals
    colours = min(2 * bandwidth + 1, num_locals)
    place = torch.arange(len(order), device="cpu")
    probe = torch.where(place < num_locals, place % colours, place - num_locals + colours)
    directions = scale.new_zeros(colours + num_globals, len(order))
    directions[probe, order] = scale[order]
    products = on_host(hessian_products(potential, points, directions) * scale)[:, order]

    unit = _unit_scale(products[probe, place])
    bands = products.new_zeros(bandwidth + 1, num_locals)
    for offset in range(1, bandwidth + 1):
        i, j = place[: num_locals - offset], place[offset:num_locals]
        bands[offset, i] = (products[probe[j], i] + products[probe[i], j]) / 2 * unit[i] * unit[j]
    dense_rows = products[colours:] * unit * unit[num_locals:, None]
    cross, corner = dense_rows[:, :num_locals], _with_unit_diagonal(dense_rows[:, num_locals:])
    new_scale = on_host(scale) * unit[order.argsort()]
    floor = curvature_floor(points.dtype)
    for damping in _DAMPINGS:
        bands[0] = 1 + damping + floor
        try:
            fitted = factor_banded(bands.clamp(min=-1), cross, corner, new_scale, order, floor)
        except np.linalg.LinAlgError:
            continue
        return placed_like(fitted, points)
    bands[0], bands[1:] = 1, 0
    return placed_like(factor_banded(bands, 0 * cross, corner, new_scale, order, floor), points)


def _unit_scale(curvature: Tensor) -> Tensor:
    """The factor that brings a curvature to one. With none at all, there is nothing to fit."""
    size = curvature.abs().clamp(min=_LARGEST_GROWTH**-2)
    return torch.where((curvature != 0) & curvature.isfinite(), size.rsqrt(), 1)


def _with_unit_diagonal(matrix: Tensor) -> Tensor:
    return matrix.nan_to_num(0.0, 0.0, 0.0).fill_diagonal_(1)
