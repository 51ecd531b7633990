"""Climb to the modes, and weigh the Gaussians fitted there by their evidence bound."""

from math import log
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.engine.preparation import is_finite
from pyro_hams.engine.target import Target
from pyro_hams.preconditioners.choice import ALWAYS_DENSE, Structure, cheap_structure, fit_at
from pyro_hams.preconditioners.hessian import fit_diagonal
from pyro_hams.preconditioners.maps import Diagonal, Preconditioner
from pyro_hams.preconditioners.sparsity import Pattern, find_pattern
from pyro_hams.warmup.barriers import are_joined
from pyro_hams.warmup.lbfgs import descend

_ROUNDS, _HELD_ROUNDS = 6, 3
_ITERATIONS = 40
_MOST_MODES = 4
_DRAWS = 16
_WEAKEST_PULL = 0.25  # Of the Gaussian's. Less, and a direction is over twice as wide as it says.
_TOLERATED_EXCESS = 1.3  # Of the energy at a Gaussian's draws, for chains to start from them
_BARRIER = 1.0  # In log density. A chain crosses a lower one freely.
_SHRINKINGS = (1.0, 0.5, 0.2, 0.02)
_FEWEST_ROUNDING_STEPS = 100  # Across the width of a mode that can be believed


class Gaussian(NamedTuple):
    """N(centre, W Wᵀ), and its lower bound on the log evidence, up to a constant."""

    centre: Tensor
    preconditioner: Preconditioner
    bound: float
    fits: bool
    """Whether the energy at its draws is what it would be if the posterior were this Gaussian."""


class Survey(NamedTuple):
    """What the climbs found. ``modes`` has the best first, and ``basin`` indexes it by start."""

    modes: list[Gaussian]
    basin: list[int]
    converged: bool
    scale: Tensor
    pattern: Pattern | None


def survey(
    target: Target, starts: Tensor, find_bands: bool, generator: np.random.Generator
) -> Survey:
    """Run L-BFGS in rounds, each preconditioned by the Hessian at the end of the last."""
    dim = starts.shape[1]
    position, pattern = starts, None
    whitening: Preconditioner = Diagonal(torch.ones_like(starts[0]))
    for attempt in range(_ROUNDS):
        position, energy, gradient = descend(target, whitening, position, _ITERATIONS)
        best = position[energy.argmin()]
        if not attempt:
            scale = local_scale(target, best, generator)
            if find_bands or dim > ALWAYS_DENSE:
                nearby = best + 0.3 * scale * normal_like(scale, generator)
                trace = target.traced.traces[0] if target.traced else None
                pattern = find_pattern(trace, target, nearby, scale, target.layout.free_sizes)
        else:
            scale = fit_diagonal(target, best[None], scale, generator).scale
        structure = cheap_structure(dim, pattern)
        whitening = fit_at(structure, target, best[None], scale, whitening, generator)
        arrived = whitening.transpose(gradient).square().sum(-1) < _negligible_force(dim)
        if arrived.all() or (attempt and arrived[energy.argmin()]):
            break

    # A climb up an unbounded spike ends where rounding does, and then looks like an arrival.
    arrived &= (scale > _FEWEST_ROUNDING_STEPS * target.layout.resolution_at(best)).all()
    first = int(energy.argmin())
    modes, basin = [gaussian_at(target, best, whitening, generator)], [0] * len(starts)
    apart = arrived & arrived[first] & _barrier_between(target, best, position, energy)
    while apart.any() and len(modes) < _MOST_MODES:
        other = position[energy.masked_fill(~apart, torch.inf).argmin()]
        members = apart & ~_barrier_between(target, other, position, energy)
        joined = (are_joined(target, mode.centre, other, whitening, scale) for mode in modes)
        home = next((index for index, is_joined in enumerate(joined) if is_joined), len(modes))
        basin = [home if member else b for member, b in zip(members.tolist(), basin, strict=True)]
        apart &= ~members
        if home == len(modes):
            modes.append(_gaussian_at_mode(target, structure, other, generator))
    ranking = sorted(range(len(modes)), key=lambda i: -modes[i].bound)
    modes, basin = [modes[i] for i in ranking], [ranking.index(b) for b in basin]
    return Survey(modes, basin, bool(arrived[first]), scale, pattern)


def climb_holding(
    target: Target, starts: Tensor, held: Tensor, generator: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Climb to the bulk given the ``held`` scales, at their median. Return centres and offsets.

    A spike needs a scale that is free to fall. The energy is also averaged over a typical offset
    and its negative, so that narrow places, which hold little mass, draw the climb less.
    """
    position = torch.where(held, starts.median(0).values, starts)
    signs = normal_like(position, generator).sign()
    for _ in range(_HELD_ROUNDS):
        best = position[target.energy(position).argmin()]
        scale = local_scale(target, best, generator).masked_fill(held, 0)
        offsets = signs * scale.clamp(max=1 + position.abs())
        offsets[~is_finite(*_Blurred(target, offsets)(position))] = 0
        position = descend(_Blurred(target, offsets), Diagonal(scale), position, _ITERATIONS // 2)[
            0
        ]
    return position, offsets


class _Blurred(NamedTuple):
    target: Target
    offsets: Tensor

    def __call__(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        both = self.target(torch.cat([positions + self.offsets, positions - self.offsets]))
        energy, gradient = (result.unflatten(0, (2, -1)).mean(0) for result in both)
        return energy, gradient

    def energy(self, positions: Tensor) -> Tensor:
        return self(positions)[0]


def first_guess_of_scale(point: Tensor) -> Tensor:
    """Small, since a probe that is too short is lengthened, and one too long leaves the support."""
    return 0.02 * (1 + point.abs())


def local_scale(target: Target, point: Tensor, generator: np.random.Generator) -> Tensor:
    """Each coordinate's scale at a point, with no earlier guess to go on."""
    scale = first_guess_of_scale(point)
    for _ in range(2):
        scale = fit_diagonal(target, point[None], scale, generator).scale
    return scale


def gaussian_at(
    target: Target, centre: Tensor, preconditioner: Preconditioner, generator: np.random.Generator
) -> Gaussian:
    """Bound the evidence by log det W minus the energy at fresh draws.

    The median energy stands in for the mean, so that a few draws outside the support do not
    decide. A fit that is too wide is also tried narrower.
    """
    dim = len(centre)
    offsets = normal_like(centre.expand(_DRAWS, -1), generator)
    offsets = preconditioner.forward(offsets * dim**0.5 / offsets.norm(dim=-1, keepdim=True))
    log_det, bound = float(preconditioner.log_det()), -torch.inf
    floor = float(target.energy(centre[None]))
    # Offsets that rounding swallows would leave every draw on the tip of a spike.
    blur = target.layout.resolution_at(centre) * normal_like(offsets, generator)
    for shrink in _SHRINKINGS:
        energy = target.energy(centre + (shrink * offsets + blur))
        excess = (energy - floor).nan_to_num(*[torch.inf] * 3)
        if shrink == 1:  # On this sphere a Gaussian's excess is dim/2 everywhere.
            is_level = excess.std() < 1 + dim**0.5
            fits = bool(is_level and excess.mean() < _TOLERATED_EXCESS * dim / 2 + 0.5)
        bound = max(bound, log_det + dim * log(shrink) - floor - float(excess.median()))
        if excess.median() < dim:
            break
    return Gaussian(centre, preconditioner, bound, fits)


def pulls_back_everywhere(target: Target, mode: Gaussian, generator: np.random.Generator) -> bool:
    """Whether the whitened force grows with the whitened offset, as the Gaussian says it does.

    The energy at draws hardly shows one direction among hundreds in which nothing pulls back.
    """
    offsets = normal_like(mode.centre.expand(_DRAWS, -1), generator)
    gradients = target(mode.centre + mode.preconditioner.forward(offsets))[1]
    forces, sizes = mode.preconditioner.transpose(gradients), offsets.square().sum(0)
    slopes = (forces * offsets).sum(0) / sizes
    errors = ((forces - slopes * offsets).square().mean(0) / sizes).sqrt()
    return bool((slopes + 4 * errors > _WEAKEST_PULL).all())


def energy_noise(
    target: Target, position: Tensor, scale: Tensor, generator: np.random.Generator
) -> float:
    """The standard deviation of rounding errors in the energy, from its third differences."""
    if all(latent.dtype == torch.float64 for latent in target.layout.latents):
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


def _gaussian_at_mode(
    target: Target, structure: Structure, mode: Tensor, generator: np.random.Generator
) -> Gaussian:
    fitted = fit_at(
        structure, target, mode[None], local_scale(target, mode, generator), None, generator
    )
    return gaussian_at(target, mode, fitted, generator)


def _barrier_between(target: Target, mode: Tensor, others: Tensor, energies: Tensor) -> Tensor:
    """Whether the density dips on the line from ``mode`` to each of the ``others``."""
    ends = torch.maximum(energies, target.energy(mode[None]))
    between = torch.cat([mode.lerp(others, share) for share in (0.2, 0.5, 0.8)])
    return ~(target.energy(between).view(3, -1) < ends + _BARRIER).all(0)
