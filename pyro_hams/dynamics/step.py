"""One step of a batch of chains, as pure functions on ``(chains, dim)`` tensors.

Positions stay in the model's unconstrained coordinates. Momentum, noise and force are in
whitened coordinates. Nothing here branches on a value or leaves the device.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from pyro_hams.dynamics.schemes import Form

LEVELS_PER_HALVING = 2
NUM_LEVELS = 24
"""Level k of the ladder has the step size ``eps * 2**(-k / LEVELS_PER_HALVING)``."""


class Potential(Protocol):
    """The negative log density of each row. It is not finite where the density is zero."""

    def __call__(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Return the energy and its gradient."""

    def energy(self, positions: Tensor) -> Tensor:
        """Return the energy alone."""


class LinearMap(Protocol):
    """A linear map W from whitened coordinates, applied to each row."""

    def forward(self, rows: Tensor) -> Tensor: ...

    def transpose(self, rows: Tensor) -> Tensor: ...


class Chains(NamedTuple):
    """The state of a batch of chains.

    ``force`` is the whitened ``gradient``. Both are those at ``position`` only for schemes
    that take gradients at the ends; other schemes carry them unchanged. ``uniform`` lies
    in [-1, 1], and its absolute value decides acceptance.
    """

    position: Tensor
    momentum: Tensor
    potential: Tensor
    gradient: Tensor
    force: Tensor
    uniform: Tensor


class Noise(NamedTuple):
    """The randomness of one step."""

    normal: Tensor  # (noises, chains, dim)
    uniform: Tensor  # (chains,), on [0, 1)
    jitter: Tensor  # (chains,), standard normal


class Controls(NamedTuple):
    """The tuned numbers of a step, as tensors so that a compiled step need not change."""

    ladder: Tensor  # (levels, coefficients)
    steep_force: Tensor  # The squared force that maps to level 0; each doubling adds a level.
    top_level: Tensor  # The mean level wherever the force is gentler than that.
    level_spread: Tensor  # The standard deviation of the level about its mean
    stiffening: Tensor  # Weights w, then b: curvature grows as 1 + exp(w·position + b).
    uniform_drift: Tensor  # The uniform moves by drift + spread * noise a step.
    uniform_spread: Tensor
    accept_all: Tensor


def propose(
    form: Form,
    potential: Potential,
    linear: LinearMap,
    chains: Chains,
    coefficients: Tensor,
    normal: Tensor,
) -> tuple[Chains, Tensor]:
    """Return the proposal and its change in energy dG, given a row of coefficients per chain."""
    a, p, loss, q0, q1, l11, l21, l22, k1, k2, k3, k4, k5, k6, shift = coefficients.split(1, -1)
    x, u = chains.position, chains.momentum

    def force_ahead(position: Tensor, offset: Tensor) -> Tensor:
        return linear.transpose(potential(position + linear.forward(offset))[1])

    g0 = chains.force if form.gradients_at == "ends" else force_ahead(x, shift * u)
    dx = p * u - a * g0 + l11 * normal[0]
    du = l21 * normal[0] - loss * u - q0 * g0
    if form.noises == 2:
        du = du + l22 * normal[1]
    position = x + linear.forward(dx)

    if form.gradients_at == "ends":
        energy, gradient = potential(position)
        g1 = force = linear.transpose(gradient)
        du = du - q1 * g1
    else:
        energy, gradient, force = potential.energy(position), chains.gradient, chains.force
        g1 = g0 if form.gradients_at == "midpoint" else force_ahead(position, -shift * (u + du))

    dg, us = g1 - g0, 2 * u + du
    work = (g0 + g1) * (k1 * dx + k2 * dg + k3 * us) + du * (k4 * dx + k5 * dg + k6 * us)
    delta = energy - chains.potential + work.sum(-1)
    return Chains(position, u + du, energy, gradient, force, chains.uniform), delta


def transition(
    form: Form,
    potential: Potential,
    linear: LinearMap,
    controls: Controls,
    chains: Chains,
    noise: Noise,
) -> tuple[Chains, Tensor, Tensor]:
    """Take one Metropolis step. Return the new state, dG, and which chains accepted.

    The step size is drawn from a ladder, lower down where the force is steep. The level is
    an auxiliary variable with density N(mean level at x, spread²), so its ratio enters dG and
    the target stays invariant.
    """
    centre = _mean_level(chains, controls)
    level = (
        (centre + controls.level_spread * noise.jitter)
        .round()
        .nan_to_num()
        .clamp(0, NUM_LEVELS - 1)
        .long()
    )
    coefficients = controls.ladder[level]
    proposal, delta = propose(form, potential, linear, chains, coefficients, noise.normal)
    moved = (centre - _mean_level(proposal, controls)) / controls.level_spread
    delta = delta + moved * (noise.jitter + moved / 2)

    # Neal's update: a uniform that drifts slowly gathers the rejections into clusters.
    uniform = chains.uniform + controls.uniform_drift + controls.uniform_spread * noise.uniform
    uniform = torch.where(uniform > 1, uniform - 2, uniform)
    rescaled = uniform * delta.exp()
    passes = rescaled.abs() < 1
    accepted = delta.isfinite() & (passes | controls.accept_all)

    rows = accepted[:, None]
    after = Chains(
        position=torch.where(rows, proposal.position, chains.position),
        momentum=torch.where(rows, proposal.momentum, -chains.momentum),
        potential=torch.where(accepted, proposal.potential, chains.potential),
        gradient=torch.where(rows, proposal.gradient, chains.gradient),
        force=torch.where(rows, proposal.force, chains.force),
        uniform=torch.where(accepted & passes, rescaled, uniform),
    )
    return after, delta, accepted


def _mean_level(chains: Chains, controls: Controls) -> Tensor:
    steepness = (chains.force.square().sum(-1) / controls.steep_force).log2()
    exponent = (chains.position * controls.stiffening[:-1]).sum(-1) + controls.stiffening[-1]
    expected = controls.top_level + (1 + exponent.exp()).log2()
    return torch.fmax(steepness, expected).clamp(max=NUM_LEVELS)
