"""Which structure to fit, and how to fit each to a point or to a window of draws."""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.adaptation.mass_matrix import hessian
from pyro_hams.adaptation.mass_matrix.fisher import fisher_factor, fisher_scale
from pyro_hams.adaptation.mass_matrix.low_rank import RANK, LowRankFit, fit_low_rank
from pyro_hams.adaptation.mass_matrix.sparsity import Pattern
from pyro_hams.mcmc.dynamics.step import Potential
from pyro_hams.mcmc.metrics.linalg import on_host
from pyro_hams.mcmc.metrics.linear_maps import (
    Banded,
    Dense,
    Diagonal,
    LowRank,
    Preconditioner,
    without_switches,
)
from pyro_hams.memory import measure_memory

ALWAYS_DENSE = 64
"""Up to this dimension a dense map costs next to nothing, and draws alone can fit it."""
WIDEST_BAND = 600
"""A fit takes this many probes at each point, and a step as many products for each coordinate."""
_EXPLICIT_DENSE = 256  # Beyond this, eigenvectors cost more than a window does.
_LARGEST_AUTOMATIC_DENSE = 8192
_LOW_RANK_POINTS = 2  # For the Hessian. The draws confirm what it says, so few will do.
_DENSE_COPIES = 8  # Matrices alive at the peak of a dense fit
# Where the stiff directions turn as a chain moves, a map that is fitted to them does harm. That
# shows as a Hessian that varies by more than this share, and steps so short that they need
# trajectories.
_STEADY = 0.1
# Marginal scale over Fisher's. Beyond this, coordinates are correlated, not just heavy-tailed.
_UNCORRELATED = 1.25
_STEP_WORK = 40  # Multiplications per coordinate in a step, apart from the gradient and the map


class Structure(NamedTuple):
    """A kind of preconditioner, and the pattern that "banded" needs."""

    kind: str
    pattern: Pattern | None = None


class WindowDraws(NamedTuple):
    """A window of draws, pooled over chains. Draws and gradients are centred within each chain."""

    points: Tensor
    draws: Tensor
    gradients: Tensor
    effective: float
    cost: int
    """The gradients that the window took, which sets what a fit may spend."""

    def with_draws(self, positions: Tensor, gradients: Tensor) -> "WindowDraws":
        """The same window, by other ``(rows, chains, dim)`` positions and gradients."""
        flat = [
            t.flatten(0, 1) for t in (positions, *(t - t.mean(0) for t in (positions, gradients)))
        ]
        return WindowDraws(flat[0], flat[1], flat[2], min(self.effective, len(flat[0])), self.cost)


def cheap_structure(dim: int, pattern: Pattern | None) -> Structure:
    """The best structure among those that are sure to be worth their cost."""
    if dim > ALWAYS_DENSE and pattern is not None and pattern.width < min(dim / 4, WIDEST_BAND):
        return Structure("diagonal" if pattern.width == 1 else "banded", pattern)
    return Structure("dense" if dim <= _EXPLICIT_DENSE else "diagonal")


def dense_bytes(dim: int) -> int:
    return _DENSE_COPIES * 8 * dim**2


def step_work(gradient_work: int, dim: int) -> int:
    """The multiplications in one chain's step, apart from the preconditioner's."""
    return gradient_work + _STEP_WORK * dim


def map_work(structure: Structure, dim: int) -> float:
    """The multiplications that a structure adds to a step; infinite if it is too big."""
    if structure.pattern is not None:
        return 4 * structure.pattern.width * dim
    if structure.kind != "dense":
        return 4 * RANK * dim if structure.kind == "low_rank" else 0
    if dim <= _EXPLICIT_DENSE:
        return 2 * dim**2  # Two products; a larger map is two triangular solves.
    fits = dim <= _LARGEST_AUTOMATIC_DENSE and dense_bytes(dim) < measure_memory().total / 2
    return dim**2 if fits else inf


def low_rank_fit(potential: Potential, window_draws: WindowDraws, scale: Tensor) -> LowRankFit:
    points = some_points(window_draws, _LOW_RANK_POINTS)
    return fit_low_rank(potential, points, window_draws.draws, window_draws.gradients, scale)


def most_efficient(
    fit: LowRankFit, gradient_work: int, cheap: Structure, in_trajectories: bool
) -> tuple[Structure, str]:
    """The structure with the least work per effective draw, and the figures behind it."""
    dim = len(fit.preconditioner.scale)
    conditions = {"diagonal": fit.diagonal_condition, "low_rank": fit.condition}

    def work(structure: Structure) -> float:
        # Steps per draw grow as the root of the condition number, from a floor that no map removes.
        steps = 1 + sqrt(conditions.get(structure.kind, 1))
        return steps * (step_work(gradient_work, dim) + map_work(structure, dim))

    best = min(cheap, *map(Structure, ("diagonal", "low_rank", "dense")), key=work)
    if in_trajectories and fit.varying_share > _STEADY:
        best = Structure("diagonal")
    figures = ", ".join(f"{value:.3g} if {kind}" for kind, value in conditions.items())
    return best, f"condition number {figures}; {fit.varying_share:.0%} of the misfit varies"


def fit_at(
    structure: Structure,
    potential: Potential,
    points: Tensor,
    scale: Tensor,
    previous: Preconditioner | None,
) -> Preconditioner:
    """Fit to the Hessian at a few points, whose diagonal gave ``scale``."""
    dim = len(scale)
    if structure.kind == "banded":
        assert structure.pattern is not None
        return hessian.fit_banded(potential, points, scale, structure.pattern)
    if structure.kind == "dense":
        if dim > _EXPLICIT_DENSE:
            return hessian.fit_triangular(potential, points, scale)
        axes = previous if isinstance(previous, Dense) else Dense(scale.diag())
        return hessian.fit_dense(potential, points, axes)
    return of_scale(structure, scale)


def of_scale(structure: Structure, scale: Tensor) -> Preconditioner:
    """A diagonal, in the form that later fits of this structure will have where that is cheap."""
    dim, rank = len(scale), min(RANK, len(scale))
    if structure.kind == "low_rank":
        return LowRank(scale, scale.new_zeros(rank, dim), scale.new_ones(rank))
    is_small = structure.kind == "dense" and dim <= _EXPLICIT_DENSE
    return Dense(scale.diag()) if is_small else Diagonal(scale)


def is_fitted_to_draws(structure: Structure, dim: int) -> bool:
    """Alone, with no Hessian."""
    return structure.kind == "diagonal" or (structure.kind == "dense" and dim <= ALWAYS_DENSE)


def fit_window(
    structure: Structure,
    potential: Potential,
    window_draws: WindowDraws,
    scale: Tensor,
    previous: Preconditioner,
    for_trajectories: bool = False,
) -> Preconditioner:
    """Fit to a window of draws."""
    _, draws, gradients, effective, cost = window_draws
    dim = len(scale)
    if structure.kind == "diagonal":
        last = previous.scale if isinstance(previous, Diagonal) else scale
        fitted, spread = fisher_scale(draws, gradients, last), draws.square().mean(0).sqrt()
        # One length must carry every coordinate across, so the wide ones get longer steps.
        is_marginal = for_trajectories and (spread / fitted).median() < _UNCORRELATED
        return Diagonal(torch.maximum(fitted, spread) if is_marginal else fitted)
    if structure.kind == "low_rank":
        return low_rank_fit(potential, window_draws, scale).preconditioner
    if structure.kind == "banded":
        assert structure.pattern is not None
        points = some_points(window_draws, max(4, cost // (2 * structure.pattern.width)))
        banded = hessian.fit_banded(potential, points, scale, structure.pattern)
        return _with_globals_from_draws(banded, window_draws)
    points = some_points(window_draws, max(4, min(cost // 64, 12), cost // (2 * dim)))
    if dim > _EXPLICIT_DENSE:
        return hessian.fit_triangular(potential, points, scale)
    previous = previous if isinstance(previous, Dense) else Dense(scale.diag())
    if dim > ALWAYS_DENSE:
        previous = hessian.fit_dense(potential, points, previous, growth=4)
    factor = fisher_factor(draws, gradients, previous.matrix, effective)
    return Dense(hessian.resolvable(on_host(factor), scale.dtype).to(scale).contiguous())


def marginal_scale(
    preconditioner: Preconditioner, like: Tensor, generator: np.random.Generator
) -> Tensor:
    """The standard deviation of each coordinate under N(0, W Wᵀ), exactly or by simulation."""
    preconditioner = without_switches(preconditioner)
    if isinstance(preconditioner, Diagonal):
        return preconditioner.scale
    if isinstance(preconditioner, Dense):
        return preconditioner.matrix.norm(dim=1)
    signs = 2 * generator.integers(2, size=(64, like.shape[-1]), dtype=np.int8) - 1
    return preconditioner.forward(torch.from_numpy(signs).to(like)).square().mean(0).sqrt()


def some_points(window_draws: WindowDraws, count: int) -> Tensor:
    points = window_draws.points
    last = len(points) - 1  # The first quarter may still be on its way in.
    chosen = torch.linspace(last, last // 4, min(count, len(points)), device=points.device)
    return points[chosen.round().long()]


def _with_globals_from_draws(banded: Banded, window_draws: WindowDraws) -> Banded:
    """Refit the globals' block, which the Hessian gives as a small difference of large terms."""
    if banded.global_factor is None or len(window_draws.draws) < 8 * len(banded.global_factor):
        return banded
    count = len(banded.global_factor)
    index = slice(-count, None) if banded.order is None else banded.order[-count:]
    draws = window_draws.draws[:, index] / banded.scale[index]
    assert banded.regression is not None
    scaled = window_draws.gradients * banded.scale
    scaled = scaled if banded.order is None else scaled[:, banded.order]
    forces = scaled[:, -count:] + scaled[:, :-count] @ banded.regression.T
    rough = banded.global_factor
    if count <= 8:
        rough = fisher_scale(draws, forces, torch.ones_like(draws[0])).diag()
    factor = fisher_factor(draws, forces, rough, window_draws.effective)
    return banded._replace(global_factor=factor.contiguous())
