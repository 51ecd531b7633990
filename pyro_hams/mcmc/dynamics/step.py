"""One step of a batch of chains, as pure functions on ``(chains, dim)`` tensors.

Positions stay in the model's unconstrained coordinates. Momentum, noise and force are in
whitened coordinates. Nothing here branches on a value or leaves the device.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from pyro_hams.mcmc.dynamics.schemes import Form

LEVELS_PER_HALVING = 2
NUM_LEVELS = 24
"""Level k of the ladder has the step size ``eps * 2**(-k / LEVELS_PER_HALVING)``."""
NO_GRADIENT = -torch.inf
"""The dG of a proposal that has a fair density but a NaN gradient. It is rejected, and reported."""
_WITHIN_REACH = 20.0  # In nats. Further out, a NaN is an overflow where there is no mass.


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

    ``whitened_grad`` is the whitened ``gradient``. Both are those at ``position`` only for schemes
    that take gradients at the ends; other schemes carry them unchanged. ``uniform`` lies
    in [-1, 1], and its absolute value decides acceptance.
    """

    position: Tensor
    momentum: Tensor
    potential: Tensor
    gradient: Tensor
    whitened_grad: Tensor
    uniform: Tensor


class Noise(NamedTuple):
    """The randomness of one step."""

    normal: Tensor  # (noises, chains, dim)
    uniform: Tensor  # (chains,), on [0, 1)
    jitter: Tensor  # (chains,), standard normal
    length: Tensor  # (chains,), on [0, 1), for trajectories


class Controls(NamedTuple):
    """The tuned numbers of a step, as tensors so that a compiled step need not change."""

    level_coefficients: Tensor  # (levels, coefficients)
    grad_norm_threshold: (
        Tensor  # The squared force that maps to level 0; each doubling adds a level.
    )
    min_mean_level: Tensor  # The mean level wherever the force is gentler than that.
    level_spread: Tensor  # The standard deviation of the level about its mean
    uniform_drift: Tensor  # The uniform moves by drift + spread * noise a step.
    uniform_spread: Tensor
    accept_all: Tensor
    length: Tensor  # The mean number of steps in a trajectory
    jump_rate: Tensor | None = None  # How fast the jumps of any discrete entries are tuned


class Trajectory(NamedTuple):
    """A trajectory under way. The chains wait at its start until it is accepted or rejected."""

    point: Chains
    energy_error: Tensor  # dG so far
    steps_left: Tensor
    jitter: Tensor  # It chose the level.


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

    g0 = chains.whitened_grad if form.gradients_at == "ends" else force_ahead(x, shift * u)
    dx, du = p * u - a * g0, -loss * u - q0 * g0
    if form.noises:
        dx, du = dx + l11 * normal[0], du + l21 * normal[0]
    if form.noises == 2:
        du = du + l22 * normal[1]
    position = x + linear.forward(dx)

    if form.gradients_at == "ends":
        energy, gradient = potential(position)
        g1 = whitened_grad = linear.transpose(gradient)
        du = du - q1 * g1
    else:
        energy, gradient, whitened_grad = (
            potential.energy(position),
            chains.gradient,
            chains.whitened_grad,
        )
        g1 = g0 if form.gradients_at == "midpoint" else force_ahead(position, -shift * (u + du))

    dg, us = g1 - g0, 2 * u + du
    work = (g0 + g1) * (k1 * dx + k2 * dg + k3 * us) + du * (k4 * dx + k5 * dg + k6 * us)
    rise, work = energy - chains.potential, work.sum(-1)
    energy_error = torch.where(
        work.isnan() & (rise.abs() < _WITHIN_REACH), NO_GRADIENT, rise + work
    )
    return Chains(position, u + du, energy, gradient, whitened_grad, chains.uniform), energy_error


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
    coefficients = _coefficients(chains, controls, noise.jitter)
    proposal, energy_error = propose(form, potential, linear, chains, coefficients, noise.normal)
    return _decided(controls, chains, proposal, energy_error, noise.jitter, noise.uniform)


def trajectory_step(
    form: Form,
    potential: Potential,
    linear: LinearMap,
    controls: Controls,
    state: tuple[Chains, Trajectory],
    noise: Noise,
) -> tuple[tuple[Chains, Trajectory], Tensor, Tensor]:
    """Take one step of a trajectory. After its last, decide on the sum of dG, and start another.

    No length depends on a position, so the chains keep the target at every step, and all of them
    take one gradient a call. The last row of the normal noise is the next trajectory's momentum.
    Return the new state, dG as if the trajectory ended here, and which chains moved.
    """
    chains, trajectory = state
    coefficients = _coefficients(chains, controls, trajectory.jitter)
    point, energy_error = propose(
        form, potential, linear, trajectory.point, coefficients, noise.normal
    )
    energy_error, ends = trajectory.energy_error + energy_error, trajectory.steps_left <= 1
    decided, total, accepted = _decided(
        controls, chains, point, energy_error, trajectory.jitter, noise.uniform
    )
    chains = select(ends, decided._replace(momentum=noise.normal[-1]), chains)
    is_real, lengths = (
        trajectory.steps_left > 0,
        1 + (noise.length * (2 * controls.length - 1)).floor(),
    )
    trajectory = Trajectory(
        # A trajectory that has met a NaN is lost, and the model need not run at any more of them.
        point=select(ends | ~energy_error.isfinite(), chains, point),
        energy_error=torch.where(ends, 0, energy_error),
        steps_left=torch.where(ends, lengths, trajectory.steps_left - 1),
        jitter=torch.where(ends, noise.jitter, trajectory.jitter),
    )
    return (chains, trajectory), torch.where(is_real, total, 0), ends & accepted


def init_trajectory(chains: Chains) -> Trajectory:
    """A flight that is bound to be rejected at once. The one after it is a proper one."""
    zeros = torch.zeros_like(chains.potential)
    return Trajectory(chains, zeros + torch.inf, zeros, zeros)


def _coefficients(start: Chains, controls: Controls, jitter: Tensor) -> Tensor:
    level = (_mean_level(start, controls) + controls.level_spread * jitter).round().nan_to_num()
    return controls.level_coefficients[level.clamp(0, NUM_LEVELS - 1).long()]


def _decided(
    controls: Controls,
    chains: Chains,
    proposal: Chains,
    energy_error: Tensor,
    jitter: Tensor,
    fresh: Tensor,
) -> tuple[Chains, Tensor, Tensor]:
    moved = (
        _mean_level(chains, controls) - _mean_level(proposal, controls)
    ) / controls.level_spread
    energy_error = energy_error + moved * (jitter + moved / 2)

    # Neal's update: a uniform that drifts slowly gathers the rejections into clusters.
    uniform = chains.uniform + controls.uniform_drift + controls.uniform_spread * fresh
    uniform = torch.where(uniform > 1, uniform - 2, uniform)
    rescaled = uniform * energy_error.exp()
    passes = rescaled.abs() < 1
    accepted = energy_error.isfinite() & (passes | controls.accept_all)
    after = select(accepted, proposal, chains._replace(momentum=-chains.momentum))
    return (
        after._replace(uniform=torch.where(accepted & passes, rescaled, uniform)),
        energy_error,
        accepted,
    )


def select(condition: Tensor, first: Chains, second: Chains) -> Chains:
    pairs = zip(first, second, strict=True)
    return Chains(
        *(torch.where(condition[:, None] if a.dim() > 1 else condition, a, b) for a, b in pairs)
    )


def _mean_level(chains: Chains, controls: Controls) -> Tensor:
    steepness = (chains.whitened_grad.square().sum(-1) / controls.grad_norm_threshold).log2()
    return torch.fmax(steepness, controls.min_mean_level).clamp(max=NUM_LEVELS)
