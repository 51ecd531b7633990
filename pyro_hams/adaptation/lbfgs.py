"""L-BFGS on a batch of starts at once, which tolerates points of zero density.

Library optimisers take one start at a time and stop at the first NaN.
"""

import torch
from torch import Tensor

from pyro_hams.mcmc.dynamics.step import LinearMap, Potential

_HISTORY = 6
_NEGLIGIBLE_GAIN = 1e-3


def descend(
    potential: Potential, linear: LinearMap, position: Tensor, iterations: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the positions reached, with their energies and gradients.

    Each iteration costs one gradient. A row whose step fails tries a shorter one in the next.
    """
    energy, gradient = potential(position)
    force = linear.transpose(gradient)
    history: list[tuple[Tensor, Tensor, Tensor]] = []
    guess = torch.ones_like(force[:, :1])  # The inverse curvature before any correction
    # The longest step allowed: one whitened unit, or one of the model's own if that is more.
    reach = (_norm(force) / _norm(linear.forward(force))).nan_to_num(1.0, 1.0).clamp(min=1)
    for _ in range(iterations):
        move = -_apply_inverse_hessian(force, history, guess)
        length = _norm(move)
        promised = -_dot(move, force)
        if not ((promised > _NEGLIGIBLE_GAIN) & (promised * reach / length > 1e-9)).any():
            break
        shortened = (reach / length).clamp(max=1)
        move, length = move * shortened, length * shortened
        trial = position + linear.forward(move)
        trial_energy, trial_gradient = potential(trial)
        trial_force = linear.transpose(trial_gradient)
        change = trial_force - force
        curvature = _dot(move, change)
        gain = (energy - trial_energy)[:, None]
        better = (gain > 1e-4 * promised * shortened) & (gain + curvature).isfinite()

        informative = better & (curvature > 0)
        pair = (torch.where(informative, t, 0) for t in (move, change, 1 / curvature))
        history = [*history[1 - _HISTORY :], tuple(pair)]  # type: ignore[list-item]
        widened = torch.where(better, 4 * guess, guess)
        guess = torch.where(informative, curvature / _dot(change, change), widened)
        reach = torch.where(better, torch.maximum(reach, 4 * length), length / 4)
        position = torch.where(better, trial, position)
        gradient = torch.where(better, trial_gradient, gradient)
        force = torch.where(better, trial_force, force)
        energy = torch.where(better[:, 0], trial_energy, energy)
    return position, energy, gradient


def _apply_inverse_hessian(
    vector: Tensor, history: list[tuple[Tensor, Tensor, Tensor]], guess: Tensor
) -> Tensor:
    weights = []
    for move, change, inverse_curvature in reversed(history):
        weights.append(inverse_curvature * _dot(move, vector))
        vector = vector - weights[-1] * change
    vector = guess * vector
    for (move, change, inverse_curvature), weight in zip(history, reversed(weights), strict=True):
        vector = vector + move * (weight - inverse_curvature * _dot(change, vector))
    return vector


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def _norm(a: Tensor) -> Tensor:
    return torch.linalg.vector_norm(a, dim=-1, keepdim=True)
