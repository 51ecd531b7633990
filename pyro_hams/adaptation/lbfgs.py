"""L-BFGS on a batch of starts at once, which tolerates points of zero density.

Library optimizers take one start at a time and stop at the first NaN. This one uses the usual
two-loop recursion (Nocedal and Wright, "Numerical Optimization", chapter 7), in the whitened
coordinates of a preconditioner. In place of a line search, each row has a limit on the length of
its step, like the radius of a trust region. The limit grows after a success and shrinks after a
failure, so every iteration costs one gradient for the whole batch.
"""

import torch
from torch import Tensor

from pyro_hams import thresholds, tolerances
from pyro_hams.mcmc.dynamics.step import LinearMap, Potential


def minimize(
    potential: Potential, linear: LinearMap, position: Tensor, iterations: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Minimize the energy from each row, and return the positions, energies and gradients.

    A row whose step fails stays where it is, and tries a shorter step in the next iteration.
    """
    energy, gradient = potential(position)
    whitened_grad = linear.transpose(gradient)
    history: list[tuple[Tensor, Tensor, Tensor]] = []
    # This scalar is the inverse Hessian to which the history's corrections are applied.
    inverse_scale = torch.ones_like(whitened_grad[:, :1])
    # The first step may be one whitened unit long, or one unit of the unwhitened coordinates if
    # that is more.
    radius = (
        (_norm(whitened_grad) / _norm(linear.forward(whitened_grad)))
        .nan_to_num(1.0, 1.0)
        .clamp(min=1)
    )
    for _ in range(iterations):
        move = -_apply_inverse_hessian(whitened_grad, history, inverse_scale)
        length = _norm(move)
        predicted = -_dot(move, whitened_grad)
        if not (
            (predicted > tolerances.NEGLIGIBLE_ENERGY.float64)
            & (predicted * radius / length > 1e-9)
        ).any():
            break
        shrink = (radius / length).clamp(max=1)
        move, length = move * shrink, length * shrink
        trial = position + linear.forward(move)
        trial_energy, trial_gradient = potential(trial)
        trial_whitened_grad = linear.transpose(trial_gradient)
        change = trial_whitened_grad - whitened_grad
        curvature = _dot(move, change)
        decrease = (energy - trial_energy)[:, None]
        # A step must meet Armijo's condition of sufficient decrease, and give finite values.
        is_better = (decrease > 1e-4 * predicted * shrink) & (decrease + curvature).isfinite()

        # A step that failed or met no positive curvature is stored as zeros, which have no effect.
        is_informative = is_better & (curvature > 0)
        pair = (torch.where(is_informative, t, 0) for t in (move, change, 1 / curvature))
        history = [*history[1 - thresholds.LBFGS_HISTORY :], tuple(pair)]  # type: ignore[list-item]
        widened = torch.where(is_better, 4 * inverse_scale, inverse_scale)
        inverse_scale = torch.where(is_informative, curvature / _dot(change, change), widened)
        radius = torch.where(is_better, torch.maximum(radius, 4 * length), length / 4)
        position = torch.where(is_better, trial, position)
        gradient = torch.where(is_better, trial_gradient, gradient)
        whitened_grad = torch.where(is_better, trial_whitened_grad, whitened_grad)
        energy = torch.where(is_better[:, 0], trial_energy, energy)
    return position, energy, gradient


def _apply_inverse_hessian(
    vector: Tensor, history: list[tuple[Tensor, Tensor, Tensor]], inverse_scale: Tensor
) -> Tensor:
    """Multiply by L-BFGS's estimate of the inverse Hessian, using the two-loop recursion."""
    weights = []
    for move, change, inverse_curvature in reversed(history):
        weights.append(inverse_curvature * _dot(move, vector))
        vector = vector - weights[-1] * change
    vector = inverse_scale * vector
    for (move, change, inverse_curvature), weight in zip(history, reversed(weights), strict=True):
        vector = vector + move * (weight - inverse_curvature * _dot(change, vector))
    return vector


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def _norm(a: Tensor) -> Tensor:
    return torch.linalg.vector_norm(a, dim=-1, keepdim=True)
