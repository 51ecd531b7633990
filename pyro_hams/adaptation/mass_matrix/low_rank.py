"""A diagonal plus the few directions that it leaves stiffest and slowest."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_hams.adaptation.mass_matrix.fisher import fisher_scale
from pyro_hams.adaptation.mass_matrix.hessian_products import hessian_products, in_whole
from pyro_hams.mcmc.dynamics.step import Potential
from pyro_hams.mcmc.metrics.linalg import curvature_floor, on_host
from pyro_hams.mcmc.metrics.linear_maps import LowRank

RANK = 16
_KRYLOV_DEPTH = 5


class LowRankFit(NamedTuple):
    """The fit, and the condition numbers left by its diagonal alone and by all of it."""

    preconditioner: LowRank
    diagonal_condition: float
    condition: float
    varying_share: float  # Of the scaled Hessian's distance from the identity, between two points


def fit_low_rank(
    potential: Potential, points: Tensor, draws: Tensor, gradients: Tensor, scale: Tensor
) -> LowRankFit:
    """Fit to the Hessian averaged over ``points``, guided by centred draws and gradients."""
    scale = fisher_scale(draws, gradients, scale)
    values, vectors = _spectrum(potential, points, draws, gradients, scale)
    diagonal_condition = float(values.max() / values.min())

    # Outlying directions bias every coordinate's scale, so fit the scale again without them.
    outliers = vectors[:RANK][values[:RANK].log().abs() > 1]
    if 0 < len(outliers) < len(scale) / 2:
        rest = [t - t @ outliers.T @ outliers for t in (draws / scale, gradients * scale)]
        scale = scale * fisher_scale(rest[0], rest[1], torch.ones_like(scale))
        values, vectors = _spectrum(potential, points, draws, gradients, scale)

    left = torch.cat([values[RANK:], values.new_ones(1)])
    fitted = LowRank(scale, vectors[:RANK].contiguous(), values[:RANK].rsqrt())
    probes = draws[:: max(len(draws) // 4, 1)].sign()
    # A slow chain has not been far, so one point lies as far off as this fit would take it.
    ends = points[0], points[-1] + in_whole(potential, points, fitted.forward(probes[:1]))[0]
    a, b = (hessian_products(potential, p[None], probes * scale) * scale - probes for p in ends)
    share = float(((a - b).square().sum() / (a.square() + b.square()).sum()).nan_to_num(0.0))
    return LowRankFit(fitted, diagonal_condition, float(left.max() / left.min()), min(share, 1))


def _spectrum(
    potential: Potential, points: Tensor, draws: Tensor, gradients: Tensor, scale: Tensor
) -> tuple[Tensor, Tensor]:
    """Ritz pairs of the scaled Hessian, those furthest from one first.

    Draws lean toward the slow directions and gradients toward the stiff ones, so they start
    the Krylov space.
    """
    dim = len(scale)
    starts = (_leading_directions(rows, RANK // 2) for rows in (draws / scale, gradients * scale))
    block = torch.nn.functional.pad(torch.cat(list(starts)), (0, 0, 0, RANK))[: min(RANK, dim)]
    basis, products = block[:0], block[:0]
    for _ in range(_KRYLOV_DEPTH):
        block = torch.linalg.qr(torch.cat([basis, block]).T).Q.T[len(basis) :]
        if not len(block):
            break
        basis = torch.cat([basis, block])
        block = hessian_products(potential, points, block * scale) * scale
        products = torch.cat([products, block])
    projected = on_host(products @ basis.T).nan_to_num(0.0, 0.0, 0.0)
    values, vectors = torch.linalg.eigh((projected + projected.T) / 2)
    # No curvature at all is a flat direction, which no stretch would help.
    values = torch.where(values.abs() < curvature_floor(scale.dtype), 1, values.abs())
    values, vectors = values.to(scale), vectors.T.to(scale) @ basis
    # Where curvature varies, a few points overstate it. Only what the draws confirm is kept.
    spreads = [(rows @ vectors.T).square().sum(0) for rows in (gradients * scale, draws / scale)]
    seen = (spreads[0] / spreads[1]).sqrt().nan_to_num(1.0, 1.0)
    values = values.clamp(seen.clamp(max=1), seen.clamp(min=1))
    order = values.log().abs().argsort(descending=True)
    return values[order], vectors[order]


def _leading_directions(rows: Tensor, count: int) -> Tensor:
    rows = rows[:: max(1, len(rows) // 256)]
    gram = on_host(rows @ rows.T).nan_to_num(0.0, 0.0, 0.0)
    return torch.linalg.eigh(gram).eigenvectors[:, -count:].T.to(rows) @ rows
