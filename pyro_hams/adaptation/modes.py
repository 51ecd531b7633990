"""Climb to the posterior's bulk, and tell its separate modes apart."""

from math import log
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.adaptation.barriers import are_joined, dips_between
from pyro_hams.adaptation.budget import Budget
from pyro_hams.adaptation.coordinates import Smooth
from pyro_hams.adaptation.lbfgs import descend
from pyro_hams.adaptation.mass_matrix.hessian import first_guess_of_scale, fit_diagonal, local_scale
from pyro_hams.adaptation.mass_matrix.selection import Structure, fit_at
from pyro_hams.adaptation.preparation import is_finite
from pyro_hams.mcmc.dynamics.step import Potential
from pyro_hams.mcmc.metrics.linear_maps import Diagonal, Preconditioner

_MOST_MODES = 4
_DRAWS = 16
_SHRINKINGS = (1.0, 0.5, 0.2, 0.02)
_FEWEST_ROUNDING_STEPS = 100  # Across the width of a mode that can be believed


class Optimum(NamedTuple):
    """Where some starts ended, and the shape of the posterior at the best of them."""

    position: Tensor
    energy: Tensor
    scale: Tensor
    preconditioner: Preconditioner
    has_arrived: Tensor

    @property
    def best(self) -> Tensor:
        return self.position[self.energy.argmin()]


class Mode(NamedTuple):
    optimum: Optimum
    members: Tensor  # The starts that ended here
    bound: float  # On its log mass, up to a constant


class _SmoothedPotential(NamedTuple):
    """The mean energy at a typical offset and at its negative.

    A Gaussian keeps its mode. A spike that is narrower than the offset, such as a hierarchy has at
    zero spread, holds little mass, and now no longer draws a climb.
    """

    target: Potential
    offset: Tensor

    def __call__(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        both = self.target(torch.cat([positions + self.offset, positions - self.offset]))
        energy, gradient = (result.unflatten(0, (2, -1)).mean(0) for result in both)
        return energy, gradient

    def energy(self, positions: Tensor) -> Tensor:
        return self(positions)[0]


def typical_offset(target: Potential, position: Tensor, scale: Tensor, signs: Tensor) -> Tensor:
    """A conditional deviation in each coordinate, or less where that leaves the support."""
    wanted = signs * scale.clamp(max=1 + position.abs().amin(0))
    offset, is_placed = (
        torch.zeros_like(position),
        position.new_zeros(len(position), dtype=torch.bool),
    )
    for shrink in _SHRINKINGS:
        fits = is_finite(*_SmoothedPotential(target, shrink * wanted)(position)) & ~is_placed
        offset, is_placed = torch.where(fits[:, None], shrink * wanted, offset), is_placed | fits
        if is_placed.all():
            break
    return offset


def optimize(
    target: Smooth,
    position: Tensor,
    structure: Structure,
    budget: Budget,
    generator: np.random.Generator,
    held: Tensor | None = None,
) -> Optimum:
    """Run L-BFGS in rounds, each preconditioned by the Hessian at the end of the last."""
    signs = normal_like(position[0], generator).sign()
    # A whitened field is no wider than one, whatever a kink or a flat spot says.
    widest = getattr(target, "widest", torch.inf)
    scale = first_guess_of_scale(position[0])
    if budget.searches:
        scale = local_scale(target, position[target.energy(position).argmin()], generator)
    fitted: Preconditioner = Diagonal(scale.clamp(max=widest))
    for _ in range(budget.rounds):
        if held is not None:
            signs, fitted = signs * ~held, Diagonal(scale * ~held)
        blurred = _SmoothedPotential(target, typical_offset(target, position, scale, signs))
        position, energy, gradient = descend(blurred, fitted, position, budget.iterations)
        # The middle of two points of positive density need not be one.
        position = torch.where(
            is_finite(*target(position))[:, None], position, position + blurred.offset
        )
        # At the top itself, curvature may vanish, or be that of a spike.
        best = torch.stack([position + blurred.offset, position - blurred.offset])[
            :, energy.argmin()
        ]
        scale = fit_diagonal(target, best, scale, generator).scale.clamp(max=widest)
        fitted = (
            Diagonal(scale) if held is not None else fit_at(structure, target, best, scale, fitted)
        )
        gradient = gradient if held is None else gradient * ~held
        has_arrived = fitted.transpose(gradient).square().sum(-1) < _negligible_force(len(scale))
        if has_arrived[energy.argmin()]:
            break
    # A climb up an unbounded spike ends where rounding does, and then looks like an arrival.
    has_arrived &= (scale > _FEWEST_ROUNDING_STEPS * target.layout.resolution_at(best[0])).all()
    return Optimum(position, energy, scale, fitted, has_arrived)


def separate_modes(
    target: Smooth,
    first: Optimum,
    structure: Structure,
    budget: Budget,
    generator: np.random.Generator,
) -> tuple[list[Mode], Tensor]:
    """The modes, the weightiest first, and where each start ended.

    Starts that lie beyond a dip climb on with a preconditioner of their own, since their mode may
    have another shape. Those that reach no top belong to no mode.
    """
    modes, position, found = list[Mode](), first.position.clone(), first
    waiting = torch.ones_like(first.has_arrived)
    while found.has_arrived[found.energy.argmin()] or not modes:
        members = waiting.clone()
        members[waiting] = ~dips_between(target, found.best, found.position)
        for index, (known, others, bound) in enumerate(modes):
            if are_joined(target, known.best, found.best, known.preconditioner, known.scale):
                modes[index] = Mode(known, others | members, bound)
                break
        else:
            is_alone = members.all() or not budget.searches
            modes.append(
                Mode(found, members, 0 if is_alone else _log_mass(target, found, generator))
            )
        waiting &= ~members
        is_top = found.has_arrived[found.energy.argmin()]
        if not (waiting.any() and is_top and budget.searches and len(modes) < _MOST_MODES):
            break
        found = optimize(target, position[waiting], structure, budget, generator)
        position[waiting] = found.position
    return sorted(modes, key=lambda mode: -mode.bound), position


def _log_mass(target: Smooth, found: Optimum, generator: np.random.Generator) -> float:
    """Bound the evidence by log det W minus the energy at fresh draws.

    The median energy stands in for the mean, so that a few draws outside the support do not
    decide. A fit that is too wide is also tried narrower.
    """
    centre, dim = found.best, len(found.best)
    offsets = normal_like(centre.expand(_DRAWS, -1), generator)
    offsets = found.preconditioner.forward(offsets * dim**0.5 / offsets.norm(dim=-1, keepdim=True))
    log_det, bound = float(found.preconditioner.log_det()), -torch.inf
    floor = float(target.energy(centre[None]))
    # Offsets that rounding swallows would leave every draw on the tip of a spike.
    blur = target.layout.resolution_at(centre) * normal_like(offsets, generator)
    for shrink in _SHRINKINGS:
        excess = (target.energy(centre + (shrink * offsets + blur)) - floor).nan_to_num(
            *[torch.inf] * 3
        )
        bound = max(bound, log_det + dim * log(shrink) - floor - float(excess.median()))
        if excess.median() < dim:
            break
    return bound


def energy_noise(
    target: Smooth, position: Tensor, scale: Tensor, generator: np.random.Generator
) -> float:
    """The standard deviation of rounding errors in the energy, from its third differences."""
    if target.layout.is_float64:
        return 0.0
    direction = scale * normal_like(scale, generator) / len(scale) ** 0.5
    line = position + position.new_tensor(np.linspace(0, 0.3, 24))[:, None] * direction
    rough = target.energy(line).diff(n=3)
    rough = rough[rough.isfinite()]
    return float(rough.square().mean() / 20) ** 0.5 if len(rough) else 0.0


def normal_like(like: Tensor, generator: np.random.Generator) -> Tensor:
    return torch.from_numpy(generator.standard_normal(tuple(like.shape))).to(like)


def _negligible_force(dim: int) -> float:
    """The squared whitened force a third of a deviation from a mode, or a little further."""
    return 0.1 + 1e-3 * dim
