"""Sample the latent log-volatilities of Song and Tan's stochastic volatility model."""

from collections.abc import Mapping, Sequence
from math import sqrt

import torch
from latent import Problem, compare
from sizes import Option, parse
from torch import Tensor

from pyro_hams import FixedPreconditioner

BETA, SIGMA, PERSISTENCE = 0.65, 0.15, 0.98
COUNTS = {
    "length": Option(quick=200, paper=1000, least=2, help="observations"),
    "repetitions": Option(quick=16, paper=50, least=2, help="chains of each sampler"),
    "burn_in": Option(quick=300, paper=5000, least=1, help="steps that tune the step size"),
    "draws": Option(quick=1000, paper=5000, least=10, help="kept steps"),
}


def simulate(length: int, seed: int) -> Tensor:
    """Returns whose log-volatility is a stationary autoregression."""
    generator = torch.Generator().manual_seed(seed)
    shocks, noise = torch.randn(2, length, dtype=torch.float64, generator=generator)
    x = SIGMA * shocks
    x[0] /= sqrt(1 - PERSISTENCE**2)
    for t in range(1, length):
        x[t] += PERSISTENCE * x[t - 1]
    return noise * BETA * (x / 2).exp()


def volatility_problem(returns: Tensor) -> Problem:
    """The posterior, preconditioned by the mean Hessian: the prior's precision plus a half."""
    diagonal = torch.full_like(returns, (1 + PERSISTENCE**2) / SIGMA**2)
    diagonal[[0, -1]] = 1 / SIGMA**2
    below = torch.full_like(returns[1:], -PERSISTENCE / SIGMA**2)
    squares = (returns / BETA).square()

    def potential(params: Mapping[str, Tensor]) -> Tensor:
        x = params["x"]
        neighbours = (below * x[1:] * x[:-1]).sum()
        return neighbours + (diagonal * x * x + x + squares * (-x).exp()).sum() / 2

    preconditioner = FixedPreconditioner.from_banded_precision([diagonal + 0.5, below])
    return Problem("volatility", potential, preconditioner, returns.dtype)


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse(__doc__, COUNTS, arguments)
    compare(volatility_problem(simulate(options.length, options.seed)), options)


if __name__ == "__main__":
    main()
