"""Estimate a mass matrix that is a diagonal plus a correction of low rank.

The diagonal comes from ``fisher.py``. Scaled by it, the Hessian would ideally be the identity, and
the correction covers the few eigenvectors whose eigenvalues are furthest from one, in either
direction. They are found by the Rayleigh-Ritz method on a block Krylov space, which needs only
Hessian-vector products. The same eigenvalues give the condition numbers by which ``selection.py``
compares structures.
"""

from math import log
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_hams import thresholds
from pyro_hams.adaptation.mass_matrix.fisher import fisher_scale
from pyro_hams.adaptation.mass_matrix.hessian_products import hessian_products
from pyro_hams.mcmc.metrics.linalg import curvature_floor, to_host
from pyro_hams.mcmc.metrics.linear_maps import LowRank
from pyro_hams.target.target import Target


class LowRankFit(NamedTuple):
    """A low-rank preconditioner, and the figures that say whether it is worth using.

    ``diagonal_condition`` is the estimated condition number that a diagonal alone leaves, and
    ``condition`` is the one that the whole fit leaves.
    """

    preconditioner: LowRank
    diagonal_condition: float
    condition: float


def fit_low_rank(
    potential: Target, points: Tensor, draws: Tensor, gradients: Tensor, scale: Tensor
) -> LowRankFit:
    """Fit to the Hessian averaged over ``points``, guided by centred draws and gradients."""
    rank, scale = thresholds.LOW_RANK_DIRECTIONS, fisher_scale(draws, gradients, scale)
    values, vectors = _estimate_eigenpairs(potential, points, draws, gradients, scale)
    diagonal_condition = float(values.max() / values.min())

    # A few extreme directions bias the scale of every coordinate, so the diagonal is fitted again
    # with them projected out, provided that most directions remain.
    log_widths = -values[:rank].log() / 2
    outliers = vectors[:rank][log_widths.abs() > log(thresholds.NEGLIGIBLE_WIDTH_RATIO)]
    if 0 < len(outliers) < len(scale) - len(outliers):
        rest = [t - t @ outliers.T @ outliers for t in (draws / scale, gradients * scale)]
        scale = scale * fisher_scale(rest[0], rest[1], torch.ones_like(scale))
        values, vectors = _estimate_eigenpairs(potential, points, draws, gradients, scale)

    uncorrected = torch.cat([values[rank:], values.new_ones(1)])
    fitted = LowRank(scale, vectors[:rank].contiguous(), values[:rank].rsqrt())
    return LowRankFit(fitted, diagonal_condition, float(uncorrected.max() / uncorrected.min()))


def _estimate_eigenpairs(
    potential: Target, points: Tensor, draws: Tensor, gradients: Tensor, scale: Tensor
) -> tuple[Tensor, Tensor]:
    """Return approximate eigenpairs of the scaled Hessian, those furthest from one first.

    The draws vary most along the wide directions, and the gradients along the narrow ones. So the
    principal components of both start the Krylov space.
    """
    rank = thresholds.LOW_RANK_DIRECTIONS
    starts = [
        _find_principal_directions(rows, rank // 2) for rows in (draws / scale, gradients * scale)
    ]
    block = torch.nn.functional.pad(torch.cat(starts), (0, 0, 0, rank))[: min(rank, len(scale))]
    basis, products = block[:0], block[:0]
    for _ in range(thresholds.KRYLOV_DEPTH):
        block = torch.linalg.qr(torch.cat([basis, block]).T).Q.T[len(basis) :]
        if not len(block):
            break
        basis = torch.cat([basis, block])
        block = hessian_products(potential, points, block * scale) * scale
        products = torch.cat([products, block])
    projected = to_host(products @ basis.T).nan_to_num(0.0, 0.0, 0.0)
    values, vectors = torch.linalg.eigh((projected + projected.T) / 2)
    # A direction with no curvature at all is flat. No rescaling would help it, so it is left alone.
    values = torch.where(values.abs() < curvature_floor(scale.dtype), 1, values.abs())
    values, vectors = values.to(scale), vectors.T.to(scale) @ basis
    # Where the curvature varies, a few points can give extreme eigenvalues by chance. So each is
    # clamped between one and the value that the draws and gradients imply for its direction.
    spreads = [(rows @ vectors.T).square().sum(0) for rows in (gradients * scale, draws / scale)]
    seen = (spreads[0] / spreads[1]).sqrt().nan_to_num(1.0, 1.0)
    values = values.clamp(seen.clamp(max=1), seen.clamp(min=1))
    order = values.log().abs().argsort(descending=True)
    return values[order], vectors[order]


def _find_principal_directions(rows: Tensor, count: int) -> Tensor:
    """Return the top ``count`` principal directions of a subsample of the rows, not normalized."""
    rows = rows[:: max(1, len(rows) // thresholds.MAX_EIGENDECOMPOSITION_DIM)]
    # The rows and the columns have Gram matrices with the same spectrum, so the smaller one serves.
    if rows.shape[1] < len(rows):
        gram = to_host(rows.T @ rows).nan_to_num(0.0, 0.0, 0.0)
        return torch.linalg.eigh(gram).eigenvectors[:, -count:].T.to(rows)
    gram = to_host(rows @ rows.T).nan_to_num(0.0, 0.0, 0.0)
    return torch.linalg.eigh(gram).eigenvectors[:, -count:].T.to(rows) @ rows
