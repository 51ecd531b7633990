"""Sample the latent field of Song and Tan's log-Gaussian Cox process."""

from collections.abc import Mapping, Sequence
from math import exp, log
from typing import NamedTuple

import torch
from latent import Problem, compare
from sizes import Option, parse
from torch import Tensor

from pyro_hams import FixedPreconditioner

VARIANCE, RANGE = 1.91, 1 / 33
MEAN = log(126) - VARIANCE / 2
MEAN_INTENSITY = exp(MEAN + VARIANCE / 2)
COUNTS = {
    "half_side": Option(quick=8, paper=32, least=1, help="half of the grid's side"),
    "repetitions": Option(quick=16, paper=50, least=2, help="chains of each sampler"),
    "burn_in": Option(quick=300, paper=5000, least=1, help="steps that tune the step size"),
    "draws": Option(quick=1000, paper=5000, least=10, help="kept steps"),
}
# Entry (q, p) is the sign in quadrant q of a field of parity p.
SIGNS = torch.tensor([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])


class Eigenbasis(NamedTuple):
    """The prior covariance, diagonalised.

    Every eigenvector is even or odd under each of the grid's two reflections, so one quadrant
    determines it. That leaves four blocks, and a quarter of the arithmetic.
    """

    variances: Tensor  # (cells,)
    vectors: Tensor  # (parities, cells of a quadrant, eigenvectors)

    def field(self, weights: Tensor) -> Tensor:
        """The field in the order of ``cell_centres``, from a vector or columns of weights."""
        blocks = zip(weights.chunk(4), self.vectors, strict=True)
        a, b, c, d = (vectors @ part / 2 for part, vectors in blocks)
        return torch.cat([a + b + c + d, a - b + c - d, a + b - c - d, a - b - c + d])


def cell_centres(half_side: int) -> Tensor:
    """``(quadrants, cells, 2)`` points of the unit square about 0, each quadrant a mirror image."""
    steps = (torch.arange(half_side, dtype=torch.float64) + 0.5) / (2 * half_side)
    mirrors = torch.tensor([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    return mirrors[:, None] * torch.cartesian_prod(steps, steps)


def prior_eigenbasis(half_side: int) -> Eigenbasis:
    centres = cell_centres(half_side)
    distances = (centres[0, :, None] - centres[:, None]).norm(dim=-1)
    with_quadrants = VARIANCE * (-distances / RANGE).exp()
    blocks = torch.einsum("qp,qij->pij", SIGNS.double(), with_quadrants)
    variances, vectors = torch.linalg.eigh(blocks)
    return Eigenbasis(variances.flatten(), vectors.contiguous())


def simulate(basis: Eigenbasis, seed: int) -> Tensor:
    """The count of points in each cell."""
    generator, cells = torch.Generator().manual_seed(seed), len(basis.variances)
    white = torch.randn(4, cells // 4, 1, dtype=torch.float64, generator=generator)
    # Rotating the noise makes the field independent of the signs that eigh happens to choose.
    weights = basis.variances.sqrt() * (basis.vectors.mT @ white).flatten()
    return torch.poisson((basis.field(weights) + MEAN).exp() / cells, generator)


def cox_problem(
    basis: Eigenbasis,
    counts: Tensor,
    dtype: torch.dtype = torch.float32,
    intensity: float = MEAN_INTENSITY,
) -> Problem:
    """The posterior of the eigenvectors' weights, in which the preconditioner is diagonal.

    The preconditioner is the Hessian at a constant ``intensity``.
    """
    cells, precision = len(counts), 1 / basis.variances
    preconditioner = FixedPreconditioner.from_precision(precision + intensity / cells)
    basis = Eigenbasis(*(part.to(dtype) for part in basis))
    precision, counts = precision.to(dtype), counts.to(dtype)

    def potential(params: Mapping[str, Tensor]) -> Tensor:
        weights = params["x"]
        field = basis.field(weights)
        rates = (field + MEAN).exp() / cells
        return (precision * weights * weights / 2 + rates - counts * field).sum()

    return Problem("cox", potential, preconditioner, dtype, lambda draws: basis.field(draws.T).T)


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse(__doc__, COUNTS, arguments)
    basis = prior_eigenbasis(options.half_side)
    compare(cox_problem(basis, simulate(basis, options.seed)), options)


if __name__ == "__main__":
    main()
