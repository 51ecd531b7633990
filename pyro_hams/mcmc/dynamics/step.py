"""One Metropolis step of a batch of chains, as pure functions on ``(chains, dim)`` tensors.

``propose`` applies the update in ``Coefficients``. The proposal is accepted with probability min(1,
exp(-energy error)), and a rejection negates the momentum. That is the chain of Song and Tan, who
call the energy error dG. docs/mathematics.md proves it exact. There are three additions:

- Step-size levels. Each step draws a level, which selects a smaller step size where the gradient is
  large.
- Trajectories. Several steps may share one accept decision, as in Hamiltonian Monte Carlo.
- A persistent uniform number for the decisions, from Radford Neal, "Non-reversibly updating a
  uniform [0,1] value for Metropolis accept/reject decisions" (2020).

Positions stay in the target's unconstrained coordinates. The momentum, the noise and
``whitened_grad`` are in the whitened coordinates of the metric. Nothing here branches on a value or
leaves the device, so a step can be traced and compiled.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from pyro_hams.mcmc.dynamics.schemes import Form

LEVELS_PER_HALVING = 2
NUM_LEVELS = 24
"""Level k has the step size ``eps * 2**(-k / LEVELS_PER_HALVING)``."""
MAX_ENERGY_ERROR = 1000.0  # NUTS, too, declares a divergence at this energy error.
NO_GRADIENT = -torch.inf
"""This energy error marks a proposal that has a fair density but a NaN gradient.

Such a proposal is rejected, and is reported to the user.
"""
# A density counts as fair if the energy changes by less than this. Further out, a NaN gradient is
# only an overflow in a region without mass.
_LARGEST_FAIR_CHANGE = 20.0


class Potential(Protocol):
    """The negative log density of each row. It is not finite where the density is zero."""

    def __call__(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Return the energy and its gradient."""

    def energy(self, positions: Tensor) -> Tensor:
        """Return the energy alone."""


class LinearMap(Protocol):
    """A linear map W from whitened coordinates, applied to each row.

    W Wᵀ is the inverse mass matrix. ``forward`` applies W, and ``transpose`` applies Wᵀ.
    """

    def forward(self, rows: Tensor) -> Tensor: ...

    def transpose(self, rows: Tensor) -> Tensor: ...


class Chains(NamedTuple):
    """The state of a batch of chains.

    ``potential`` is the energy at ``position``, and ``whitened_grad`` is Wᵀ times ``gradient``.
    Both gradients are those at ``position`` only for schemes that take gradients at the ends of a
    step. Other schemes carry them unchanged. ``uniform`` lies in [-1, 1], and its absolute value
    decides acceptance.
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
    jitter: Tensor  # (chains,), standard normal. It selects the step-size level.
    length: Tensor  # (chains,), on [0, 1). It selects the length of a new trajectory.
    key: Tensor | None = None  # (chains,). A sweep makes the counters of its steps from this.


class Controls(NamedTuple):
    """The tuned numbers of a step, as tensors so that a compiled step need not change."""

    level_coefficients: Tensor  # (levels, coefficients)
    # At this squared norm of the whitened gradient the mean level is 0. Each doubling adds a level.
    grad_norm_threshold: Tensor
    min_mean_level: Tensor  # The mean level is at least this, however small the gradient is.
    level_spread: Tensor  # The level has this standard deviation about its mean.
    uniform_drift: Tensor  # At each step the uniform moves by drift + spread * noise.
    uniform_spread: Tensor
    accept_all: Tensor  # If this is true, every finite proposal is accepted.
    length: Tensor  # A trajectory has this many steps on average.
    jump_tuning_rate: Tensor | None = (
        None  # The scales of the discrete proposals adapt at this rate.
    )


class Trajectory(NamedTuple):
    """A trajectory under way. The chains wait at its start until it is accepted or rejected."""

    point: Chains  # The steps so far have led here.
    energy_error: Tensor  # This is the sum over the steps so far.
    steps_left: Tensor
    jitter: Tensor  # This noise selects the step-size level of the whole trajectory.


def propose(
    form: Form,
    potential: Potential,
    metric: LinearMap,
    chains: Chains,
    coefficients: Tensor,
    normal: Tensor,
) -> tuple[Chains, Tensor]:
    """Return the proposal and its energy error, given a row of coefficients for each chain."""
    a, p, loss, q0, q1, l11, l21, l22, k1, k2, k3, k4, k5, k6, shift = coefficients.split(1, -1)
    x, u = chains.position, chains.momentum

    def whitened_grad_ahead(position: Tensor, offset: Tensor) -> Tensor:
        return metric.transpose(potential(position + metric.forward(offset))[1])

    g0 = chains.whitened_grad if form.gradients_at == "ends" else whitened_grad_ahead(x, shift * u)
    dx, du = p * u - a * g0, -loss * u - q0 * g0
    if form.noises:
        dx, du = dx + l11 * normal[0], du + l21 * normal[0]
    if form.noises == 2:
        du = du + l22 * normal[1]
    position = x + metric.forward(dx)

    if form.gradients_at == "ends":
        energy, gradient = potential(position)
        g1 = whitened_grad = metric.transpose(gradient)
        du = du - q1 * g1
    else:
        energy = potential.energy(position)
        gradient, whitened_grad = chains.gradient, chains.whitened_grad
        g1 = (
            g0
            if form.gradients_at == "midpoint"
            else whitened_grad_ahead(position, -shift * (u + du))
        )

    dg, us = g1 - g0, 2 * u + du
    work = (g0 + g1) * (k1 * dx + k2 * dg + k3 * us) + du * (k4 * dx + k5 * dg + k6 * us)
    energy_error = compute_energy_error(energy - chains.potential, work.sum(-1))
    return Chains(position, u + du, energy, gradient, whitened_grad, chains.uniform), energy_error


def compute_energy_error(rise: Tensor, work: Tensor) -> Tensor:
    """Add the rise in potential energy to the terms from the gradients, which may be NaN."""
    return torch.where(work.isnan() & (rise.abs() < _LARGEST_FAIR_CHANGE), NO_GRADIENT, rise + work)


def transition(
    form: Form,
    potential: Potential,
    metric: LinearMap,
    controls: Controls,
    chains: Chains,
    noise: Noise,
) -> tuple[Chains, Tensor, Tensor]:
    """Take one Metropolis step. Return the new state, the energy error, and which chains accepted.

    The step size comes from a random level, and is smaller where the gradient is large. The level
    is an auxiliary variable with the density N(mean level at x, spread²). The ratio of its
    densities enters the energy error, so the target stays invariant.
    """
    coefficients = look_up_coefficients(chains, controls, noise.jitter)
    proposal, energy_error = propose(form, potential, metric, chains, coefficients, noise.normal)
    return accept_or_reject(controls, chains, proposal, energy_error, noise.jitter, noise.uniform)


def trajectory_step(
    form: Form,
    potential: Potential,
    metric: LinearMap,
    controls: Controls,
    state: tuple[Chains, Trajectory],
    noise: Noise,
) -> tuple[tuple[Chains, Trajectory], Tensor, Tensor]:
    """Take one step of a trajectory. After its last step, accept or reject it and start another.

    The decision uses the sum of the steps' energy errors. No length depends on a position, so the
    chains follow the target after every step, and all of them do the same work in each call. The
    last row of the normal noise is the next trajectory's momentum.

    Return the new state, the energy error as if the trajectory ended here, and which chains moved.
    """
    chains, trajectory = state
    coefficients = look_up_coefficients(chains, controls, trajectory.jitter)
    point, energy_error = propose(
        form, potential, metric, trajectory.point, coefficients, noise.normal
    )
    energy_error, ends = trajectory.energy_error + energy_error, trajectory.steps_left <= 1
    after, total, accepted = accept_or_reject(
        controls, chains, point, energy_error, trajectory.jitter, noise.uniform
    )
    chains = select(ends, after._replace(momentum=noise.normal[-1]), chains)
    is_real = trajectory.steps_left > 0  # The placeholder from ``init_trajectory`` is not.
    lengths = 1 + (noise.length * (2 * controls.length - 1)).floor()
    trajectory = Trajectory(
        # A trajectory whose energy error is not finite will be rejected. It returns to its start,
        # so that the model need not run at any more NaNs.
        point=select(ends | ~energy_error.isfinite(), chains, point),
        energy_error=torch.where(ends, 0, energy_error),
        steps_left=torch.where(ends, lengths, trajectory.steps_left - 1),
        jitter=torch.where(ends, noise.jitter, trajectory.jitter),
    )
    return (chains, trajectory), torch.where(is_real, total, 0), ends & accepted


def init_trajectory(chains: Chains) -> Trajectory:
    """Return a placeholder trajectory.

    The first step rejects it, and then draws a momentum and a length for a real one.
    """
    zeros = torch.zeros_like(chains.potential)
    return Trajectory(chains, zeros + torch.inf, zeros, zeros)


def look_up_coefficients(start: Chains, controls: Controls, jitter: Tensor) -> Tensor:
    """Return each chain's row of coefficients, at the level that ``jitter`` selects."""
    level = (_mean_level(start, controls) + controls.level_spread * jitter).round().nan_to_num()
    return controls.level_coefficients[level.clamp(0, NUM_LEVELS - 1).long()]


def accept_or_reject(
    controls: Controls,
    chains: Chains,
    proposal: Chains,
    energy_error: Tensor,
    jitter: Tensor,
    fresh: Tensor,
) -> tuple[Chains, Tensor, Tensor]:
    """Accept or reject each proposal. ``fresh`` is uniform noise on [0, 1).

    Return the new state, the energy error with the level's contribution, and which chains accepted.
    """
    # The level stays fixed while its mean moves, which changes its negative log density.
    mean_change = _mean_level(chains, controls) - _mean_level(proposal, controls)
    offset = mean_change / controls.level_spread
    energy_error = energy_error + offset * (jitter + offset / 2)

    # In Neal's update the uniform drifts slowly, which gathers the rejections into clusters. On
    # acceptance it is rescaled, so that its product with the density stays the same.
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
    """Take each chain from ``first`` where ``condition`` holds, and otherwise from ``second``."""
    return Chains(*(select_rows(condition, a, b) for a, b in zip(first, second, strict=True)))


def select_rows(condition: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Do the same for one tensor, which has a row for each chain."""
    return torch.where(condition.view(-1, *[1] * (first.dim() - 1)), first, second)


def _mean_level(chains: Chains, controls: Controls) -> Tensor:
    """Return the mean of each chain's level, which grows with the norm of its gradient."""
    doublings = (chains.whitened_grad.square().sum(-1) / controls.grad_norm_threshold).log2()
    return torch.fmax(doublings, controls.min_mean_level).clamp(max=NUM_LEVELS)
