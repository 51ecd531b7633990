"""Find the posterior's modes by optimization, tell them apart, and estimate their masses.

The highest point of a density can be far from its mass: a centred hierarchy has an unbounded spike
where its scale is zero. So the optimizer minimizes a smoothed energy, the mean over two points that
lie one conditional standard deviation to either side. Optima count as one mode if a path with no
dip in density joins them (see ``barriers.py``). Where there are several modes, each is weighed by
an evidence lower bound, from the Gaussian approximation at its optimum.
"""

from math import log
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams import thresholds, tolerances
from pyro_hams.adaptation.barriers import are_joined, has_dip_between
from pyro_hams.adaptation.budget import Budget
from pyro_hams.adaptation.lbfgs import minimize
from pyro_hams.adaptation.mass_matrix.hessian import estimate_local_scale, fit_diagonal, guess_scale
from pyro_hams.adaptation.mass_matrix.selection import Structure, fit_to_hessian
from pyro_hams.mcmc.dynamics.step import Potential
from pyro_hams.mcmc.metrics.linear_maps import Diagonal, Preconditioner
from pyro_hams.model.potential import is_finite
from pyro_hams.target.target import Target


class Optimum(NamedTuple):
    """Where a batch of optimizations ended, and the shape of the posterior at the best of them.

    ``position``, the smoothed ``energy`` and ``has_converged`` have an entry for each start.
    ``scale`` holds the conditional standard deviations at the best one, and ``preconditioner`` is
    fitted to the Hessian there.
    """

    position: Tensor
    energy: Tensor
    scale: Tensor
    preconditioner: Preconditioner
    has_converged: Tensor

    @property
    def best(self) -> Tensor:
        return self.position[self.energy.argmin()]


class Mode(NamedTuple):
    """A mode of the posterior.

    ``members`` is a mask of the starts that ended in it. ``log_mass`` is an approximate lower
    bound, up to a constant that all modes have in common. It is zero if there was nothing to
    compare.
    """

    optimum: Optimum
    members: Tensor
    log_mass: float


class _SmoothedPotential(NamedTuple):
    """The mean of the energies at ``position + offset`` and ``position - offset``.

    This leaves the mode of a Gaussian where it is. A spike that is narrower than the offset holds
    little mass, and no longer attracts the optimizer.
    """

    target: Potential
    offset: Tensor

    def __call__(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        both = self.target(torch.cat([positions + self.offset, positions - self.offset]))
        energy, gradient = (result.unflatten(0, (2, -1)).mean(0) for result in both)
        return energy, gradient

    def energy(self, positions: Tensor) -> Tensor:
        return self(positions)[0]


def find_typical_offset(
    target: Potential, position: Tensor, scale: Tensor, signs: Tensor
) -> Tensor:
    """Return offsets of one conditional standard deviation, in the directions of ``signs``.

    A row's offset is shrunk until the density is positive on both sides, or else is zero.
    """
    wanted = signs * scale.clamp(max=1 + position.abs().amin(0))
    offset, is_placed = (
        torch.zeros_like(position),
        position.new_zeros(len(position), dtype=torch.bool),
    )
    for shrink in thresholds.SHRINK_FACTORS:
        fits = is_finite(*_SmoothedPotential(target, shrink * wanted)(position)) & ~is_placed
        offset, is_placed = torch.where(fits[:, None], shrink * wanted, offset), is_placed | fits
        if is_placed.all():
            break
    return offset


def optimize(
    target: Target,
    position: Tensor,
    structure: Structure,
    budget: Budget,
    generator: np.random.Generator,
    held: Tensor | None = None,
) -> Optimum:
    """Minimize the smoothed energy from each row of ``position``.

    L-BFGS runs in rounds, until the best row has converged. After each round the Hessian near the
    best row gives the preconditioner and the smoothing offset for the next. Coordinates in the mask
    ``held`` do not move.
    """
    signs = normal_like(position[0], generator).sign()
    # A reparameterized latent field has a width of at most one, even where a kink or a flat spot in
    # the density makes the Hessian suggest more.
    max_scale = target.max_scale
    scale = guess_scale(position[0])
    if budget.can_search:
        scale = estimate_local_scale(target, position[target.energy(position).argmin()], generator)
    preconditioner: Preconditioner = Diagonal(scale.clamp(max=max_scale))
    for _ in range(budget.rounds):
        if held is not None:
            signs, preconditioner = signs * ~held, Diagonal(scale * ~held)
        smoothed = _SmoothedPotential(target, find_typical_offset(target, position, scale, signs))
        position, energy, gradient = minimize(smoothed, preconditioner, position, budget.iterations)
        # The smoothed energy can be finite where the density itself is zero. Such a row moves to
        # one of its two offset points.
        position = torch.where(
            is_finite(*target(position))[:, None], position, position + smoothed.offset
        )
        # The Hessian is taken at the two offset points, since at the optimum itself the curvature
        # may vanish, or be that of a spike.
        best = torch.stack([position + smoothed.offset, position - smoothed.offset])[
            :, energy.argmin()
        ]
        scale = fit_diagonal(target, best, scale, generator).scale.clamp(max=max_scale)
        preconditioner = (
            Diagonal(scale)
            if held is not None
            else fit_to_hessian(structure, target, best, scale, preconditioner)
        )
        gradient = gradient if held is None else gradient * ~held
        has_converged = preconditioner.transpose(gradient).square().sum(
            -1
        ) < get_gradient_tolerance(len(scale))
        if has_converged[energy.argmin()]:
            break
    # On an unbounded spike the optimizer stops only when rounding stops it, which looks like
    # convergence. The spike is recognized by a width that is close to the rounding error.
    has_converged &= (
        scale > thresholds.ACCUMULATED_ROUNDING_ERRORS * target.layout.estimate_resolution(best[0])
    ).all()
    return Optimum(position, energy, scale, preconditioner, has_converged)


def separate_modes(
    target: Target,
    first: Optimum,
    structure: Structure,
    budget: Budget,
    generator: np.random.Generator,
) -> tuple[list[Mode], Tensor]:
    """Return the modes, largest mass first, and the point at which each start ended.

    The best optimum claims every start that it can reach in a straight line with no dip in density.
    The remaining starts are optimized further with a preconditioner of their own, since their mode
    may have another shape, and the best of them claims starts in turn. It founds a new mode unless
    a curved path joins it to a known one. If the best remaining start does not converge, the
    remaining starts belong to no mode.
    """
    modes, position, optimum = list[Mode](), first.position.clone(), first
    unassigned = torch.ones_like(first.has_converged)
    while optimum.has_converged[optimum.energy.argmin()] or not modes:
        members = unassigned.clone()
        members[unassigned] = ~has_dip_between(target, optimum.best, optimum.position)
        for index, (known, others, log_mass) in enumerate(modes):
            if are_joined(target, known.best, optimum.best, known.preconditioner, known.scale):
                modes[index] = Mode(known, others | members, log_mass)
                break
        else:
            is_alone = members.all() or not budget.can_search
            modes.append(
                Mode(
                    optimum,
                    members,
                    0 if is_alone else _estimate_log_mass(target, optimum, generator),
                )
            )
        unassigned &= ~members
        is_converged = optimum.has_converged[optimum.energy.argmin()]
        if not (
            unassigned.any()
            and is_converged
            and budget.can_search
            and len(modes) < budget.min_starts
        ):
            break
        optimum = optimize(target, position[unassigned], structure, budget, generator)
        position[unassigned] = optimum.position
    return sorted(modes, key=lambda mode: -mode.log_mass), position


def _estimate_log_mass(target: Target, optimum: Optimum, generator: np.random.Generator) -> float:
    """Estimate a mode's evidence lower bound: log det W, less the energy at Gaussian draws.

    W is the preconditioner at the optimum. The draws are scaled to the typical radius, sqrt(dim).
    Their median energy stands in for the mean, so that a few draws outside the support do not
    decide the result. A Gaussian that proves too wide is also tried narrower.
    """
    centre, dim = optimum.best, len(optimum.best)
    offsets = normal_like(centre.expand(thresholds.MONTE_CARLO_SAMPLES, -1), generator)
    offsets = optimum.preconditioner.forward(
        offsets * dim**0.5 / offsets.norm(dim=-1, keepdim=True)
    )
    log_det, bound = float(optimum.preconditioner.log_det()), -torch.inf
    centre_energy = float(target.energy(centre[None]))
    # An offset below the rounding error would leave every draw on the tip of a spike, and overstate
    # its mass. So each draw also gets noise of the size of that error.
    rounding = target.layout.estimate_resolution(centre) * normal_like(offsets, generator)
    for shrink in thresholds.SHRINK_FACTORS:
        excess = (target.energy(centre + (shrink * offsets + rounding)) - centre_energy).nan_to_num(
            *[torch.inf] * 3
        )
        bound = max(bound, log_det + dim * log(shrink) - centre_energy - float(excess.median()))
        if excess.median() < dim:
            break
    return bound


def energy_noise(
    target: Target, position: Tensor, scale: Tensor, generator: np.random.Generator
) -> float:
    """Estimate the standard deviation of the rounding error in the energy near ``position``.

    The error is measured in each run of four points along a short line. A parabola leaves them one
    degree of freedom, and a longer run would take curvature or a kink for noise. In float64 the
    error is taken to be zero.
    """
    if target.layout.is_float64:
        return 0.0
    direction = scale * normal_like(scale, generator) / len(scale) ** 0.5
    line = position + position.new_tensor(np.linspace(0, 0.3, 24))[:, None] * direction
    runs = target.energy(line).cpu().double().unfold(0, 4, 1).numpy()
    runs = runs[np.isfinite(runs).all(1)]
    errors = tolerances.estimate_rounding_noise(np.arange(4.0), (runs - runs[:, :1]).T)
    return float(np.square(errors).sum(0).mean()) ** 0.5 if len(runs) else 0.0


def bound_energy_rise(dim: int) -> float:
    """Return a rise in energy that a draw of a Gaussian hardly ever reaches."""
    return thresholds.BULK_ENERGY * dim + 15


def normal_like(like: Tensor, generator: np.random.Generator) -> Tensor:
    """Draw standard normals with the shape, dtype and device of ``like``."""
    return torch.from_numpy(generator.standard_normal(tuple(like.shape))).to(like)


def get_gradient_tolerance(dim: int) -> float:
    """Return the squared whitened gradient below which an optimization has converged.

    It corresponds to a third of a standard deviation from the mode, or a little more in many
    dimensions.
    """
    return 0.1 + 1e-3 * dim
