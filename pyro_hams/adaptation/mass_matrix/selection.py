"""Choose the structure of the mass matrix, and call the estimator that suits it.

The structures are "diagonal", "dense", "banded" and "low_rank". With ``preconditioner="auto"``,
warm-up starts from ``choose_cheap_structure``, which needs no draws. Above ``MAX_ALWAYS_DENSE_DIM``
dimensions it may later call ``choose_efficient_structure``, which weighs each structure's cost per
step against the condition number that it would leave.

``fit_to_hessian`` fits a structure before there are any draws, and ``fit_window`` fits it after a
window.
"""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams import thresholds
from pyro_hams.adaptation.mass_matrix import hessian
from pyro_hams.adaptation.mass_matrix.fisher import fisher_factor, fisher_scale
from pyro_hams.adaptation.mass_matrix.low_rank import LowRankFit, fit_low_rank
from pyro_hams.adaptation.mass_matrix.sparsity import Pattern
from pyro_hams.mcmc.metrics.linalg import to_host
from pyro_hams.mcmc.metrics.linear_maps import (
    Dense,
    Diagonal,
    LowRank,
    Preconditioner,
    strip_indicator_scaling,
)
from pyro_hams.memory import measure_memory
from pyro_hams.target.target import Target
from pyro_hams.thresholds import MAX_ALWAYS_DENSE_DIM, MAX_BANDED_WIDTH


class Structure(NamedTuple):
    """A kind of preconditioner, and the pattern that "banded" needs."""

    kind: str
    pattern: Pattern | None = None


class WindowDraws(NamedTuple):
    """A window's draws, pooled over chains, with one in each row.

    ``points`` are the positions as sampled, with any discrete coordinates. ``draws`` and
    ``gradients`` cover the continuous coordinates, and are centred within each chain. ``effective``
    is their effective sample size. ``cost`` is the number of steps that all chains took, which
    limits the gradients that a fit may spend.
    """

    points: Tensor
    draws: Tensor
    gradients: Tensor
    effective: float
    cost: int

    def with_draws(self, positions: Tensor, gradients: Tensor) -> "WindowDraws":
        """Return this window with other ``(rows, chains, dim)`` positions and gradients."""
        flat = [
            t.flatten(0, 1) for t in (positions, *(t - t.mean(0) for t in (positions, gradients)))
        ]
        return WindowDraws(flat[0], flat[1], flat[2], min(self.effective, len(flat[0])), self.cost)


def choose_cheap_structure(dim: int, pattern: Pattern | None) -> Structure:
    """Return the best structure among those that are sure to be worth their cost."""
    if dim > MAX_ALWAYS_DENSE_DIM and pattern is not None and pattern.width < MAX_BANDED_WIDTH:
        banded = Structure("diagonal" if pattern.width == 1 else "banded", pattern)
        # Two triangular solves with a dense factor would take dim² multiplications.
        if preconditioner_work(banded, dim) < dim**2:
            return banded
    return Structure("dense" if dim <= thresholds.MAX_EIGENDECOMPOSITION_DIM else "diagonal")


def dense_bytes(dim: int) -> int:
    """Return the peak memory of a dense fit."""
    return thresholds.DENSE_FIT_COPIES * 8 * dim**2


def can_probe_full_hessian(dim: int) -> bool:
    """Return whether time and memory allow a fit that probes every column of the Hessian."""
    if dim > thresholds.MAX_FULL_HESSIAN_DIM:
        return False
    return dense_bytes(dim) < thresholds.DENSE_FIT_MEMORY_FRACTION * measure_memory().total


def step_work(gradient_work: int, dim: int) -> int:
    """Return the multiplications in one chain's step, apart from the preconditioner's."""
    return gradient_work + thresholds.STEP_WORK_PER_COORDINATE * dim


def preconditioner_work(structure: Structure, dim: int) -> float:
    """Return the multiplications that a structure adds to a step, or infinity if it is too big."""
    # A step applies W and Wᵀ, and each takes two passes over a band or a low-rank factor.
    if structure.pattern is not None:
        return 4 * structure.pattern.width * dim
    if structure.kind != "dense":
        return 4 * thresholds.LOW_RANK_DIRECTIONS * dim if structure.kind == "low_rank" else 0
    if dim <= thresholds.MAX_EIGENDECOMPOSITION_DIM:
        # A step takes two matrix products. A larger matrix takes two triangular solves instead.
        return 2 * dim**2
    return dim**2 if can_probe_full_hessian(dim) else inf


def fit_low_rank_to_window(
    potential: Target, window_draws: WindowDraws, scale: Tensor
) -> LowRankFit:
    # The fewest points suffice, because the eigenvalues are checked against the draws.
    points = _select_points(window_draws, thresholds.MIN_HESSIAN_POINTS)
    return fit_low_rank(potential, points, window_draws.draws, window_draws.gradients, scale)


def choose_efficient_structure(
    fit: LowRankFit, gradient_work: int, cheap: Structure, dense_condition: float | None = None
) -> tuple[Structure, str]:
    """Return the structure with the least work per effective draw, and the reason for the log.

    Dense and banded structures are assumed to leave a condition number of one, unless
    ``dense_condition`` gives a better estimate.
    """
    dim = len(fit.preconditioner.scale)
    conditions = {"diagonal": fit.diagonal_condition, "low_rank": fit.condition}
    if dense_condition is not None:
        conditions["dense"] = dense_condition

    def work(structure: Structure) -> float:
        # The steps per effective draw grow as the square root of the condition number, from a floor
        # that no mass matrix removes.
        steps = 1 + sqrt(conditions.get(structure.kind, 1))
        return steps * (step_work(gradient_work, dim) + preconditioner_work(structure, dim))

    best = min(cheap, *map(Structure, ("diagonal", "low_rank", "dense")), key=work)
    figures = ", ".join(f"{value:.3g} if {kind}" for kind, value in conditions.items())
    return best, f"condition number {figures}"


def cross_validate_dense(potential: Target, window_draws: WindowDraws, scale: Tensor) -> float:
    """Return a low estimate of the condition number that a dense matrix leaves on later draws.

    The matrix is fitted to the first half of the window. The mean square of the gradients that it
    whitens is the mean curvature that it leaves, and the result is the factor by which that grows
    in the second half. It is large if the narrow directions turn as the chain moves, as they do in
    a neural network.
    """
    half = len(window_draws.points) // 2
    earlier = window_draws._replace(points=window_draws.points[:half])
    points = _select_points(earlier, thresholds.MIN_DENSE_HESSIAN_POINTS)
    fitted = fit_to_hessian(Structure("dense"), potential, points, scale, None)
    curvatures = fitted.transpose(window_draws.gradients).square().mean(1)
    growth = curvatures[half:].mean() / curvatures[:half].mean()
    return float(growth.nan_to_num(1.0).clamp(min=1))


def fit_to_hessian(
    structure: Structure,
    potential: Target,
    points: Tensor,
    scale: Tensor,
    previous: Preconditioner | None,
) -> Preconditioner:
    """Fit to the Hessian at a few points. ``scale`` comes from a diagonal fit there."""
    dim = len(scale)
    if structure.kind == "banded":
        assert structure.pattern is not None
        return hessian.fit_banded(potential, points, scale, structure.pattern)
    if structure.kind == "dense":
        if dim > thresholds.MAX_EIGENDECOMPOSITION_DIM:
            return hessian.fit_triangular(potential, points, scale)
        axes = previous if isinstance(previous, Dense) else Dense(scale.diag())
        return hessian.fit_dense(potential, points, axes)
    return make_from_scale(structure, scale)


def make_from_scale(structure: Structure, scale: Tensor) -> Preconditioner:
    """Return a diagonal preconditioner, in the form that later fits of this structure will have.

    A large dense or a banded structure gets a plain ``Diagonal``, since its form is not cheap to
    build.
    """
    dim, rank = len(scale), min(thresholds.LOW_RANK_DIRECTIONS, len(scale))
    if structure.kind == "low_rank":
        return LowRank(scale, scale.new_zeros(rank, dim), scale.new_ones(rank))
    is_small = structure.kind == "dense" and dim <= thresholds.MAX_EIGENDECOMPOSITION_DIM
    return Dense(scale.diag()) if is_small else Diagonal(scale)


def is_fitted_to_draws(structure: Structure, dim: int) -> bool:
    """Return whether ``fit_window`` uses only draws and gradients here, and no Hessian."""
    return structure.kind == "diagonal" or (
        structure.kind == "dense" and dim <= MAX_ALWAYS_DENSE_DIM
    )


def fit_window(
    structure: Structure,
    potential: Target,
    window_draws: WindowDraws,
    scale: Tensor,
    previous: Preconditioner,
    for_trajectories: bool = False,
) -> Preconditioner:
    """Fit a preconditioner of this structure to a window of draws.

    A small dense matrix is fitted to the draws and gradients alone. A medium one is fitted to the
    Hessian and then corrected by the draws, and a large one to the Hessian alone. The number of
    points for the Hessian is chosen so that it normally costs less than the window did.
    """
    _, draws, gradients, effective, cost = window_draws
    dim = len(scale)
    if structure.kind == "diagonal":
        last = previous.scale if isinstance(previous, Diagonal) else scale
        fitted, spread = fisher_scale(draws, gradients, last), draws.square().mean(0).sqrt()
        # One trajectory length must carry every coordinate across its range. So with trajectories,
        # heavy-tailed coordinates are widened to their marginal standard deviation, which gives
        # them longer steps.
        return Diagonal(torch.maximum(fitted, spread) if for_trajectories else fitted)
    if structure.kind == "low_rank":
        return fit_low_rank_to_window(potential, window_draws, scale).preconditioner
    if structure.kind == "banded":
        assert structure.pattern is not None
        points = _select_points(window_draws, _count_points(cost, structure.pattern.width))
        return hessian.fit_banded(potential, points, scale, structure.pattern)
    count = max(_count_points(cost, dim), thresholds.MIN_DENSE_HESSIAN_POINTS)
    points = _select_points(window_draws, count)
    if dim > thresholds.MAX_EIGENDECOMPOSITION_DIM:
        return hessian.fit_triangular(potential, points, scale)
    previous = previous if isinstance(previous, Dense) else Dense(scale.diag())
    if dim > MAX_ALWAYS_DENSE_DIM:
        previous = hessian.fit_dense(potential, points, previous)
    factor = fisher_factor(draws, gradients, previous.matrix, effective)
    return Dense(
        hessian.limit_condition_number(to_host(factor), scale.dtype).to(scale).contiguous()
    )


def compute_marginal_scale(
    preconditioner: Preconditioner, like: Tensor, generator: np.random.Generator
) -> Tensor:
    """Return each coordinate's standard deviation under N(0, W Wᵀ), exactly or by simulation."""
    preconditioner = strip_indicator_scaling(preconditioner)
    if isinstance(preconditioner, Diagonal):
        return preconditioner.scale
    if isinstance(preconditioner, Dense):
        return preconditioner.matrix.norm(dim=1)
    shape = thresholds.MONTE_CARLO_SAMPLES, like.shape[-1]
    signs = 2 * generator.integers(2, size=shape, dtype=np.int8) - 1
    return preconditioner.forward(torch.from_numpy(signs).to(like)).square().mean(0).sqrt()


def _count_points(cost: int, products: int) -> int:
    """Return at how many points a fit can take these Hessian products, for ``cost`` gradients."""
    # A Hessian product costs about two gradients.
    return max(cost // (2 * products), thresholds.MIN_HESSIAN_POINTS)


def _select_points(window_draws: WindowDraws, count: int) -> Tensor:
    """Return up to ``count`` evenly spaced positions from the window, the latest first."""
    points = window_draws.points
    last = len(points) - 1
    indices = torch.linspace(last, 0, min(count, len(points)), device=points.device)
    return points[indices.round().long()]
