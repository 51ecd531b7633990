"""Summarize a finished window of warm-up: its draws, how fast they mix, and its rejections."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_hams import thresholds
from pyro_hams.adaptation.curvature import Rejections, has_low_tail_acceptance
from pyro_hams.adaptation.mass_matrix.selection import WindowDraws
from pyro_hams.adaptation.mixing import MixingEstimate, estimate_mixing, remove_flat_directions
from pyro_hams.adaptation.relabelling import drop_labels
from pyro_hams.adaptation.window import Window
from pyro_hams.mcmc.dynamics.schemes import Scheme
from pyro_hams.mcmc.tuning import Tuning
from pyro_hams.target.target import Target


class WindowSummary(NamedTuple):
    """What a finished window shows."""

    # The windows are counted from zero.
    number: int
    window_draws: WindowDraws
    mixing: MixingEstimate
    rejections: Rejections


def summarize_window(
    target: Target,
    scheme: Scheme,
    window: Window,
    number: int,
    tuning: Tuning,
    needed_draws: float,
    reliable_time: float | None,
    has_labels: bool = False,
) -> WindowSummary:
    """Measure a finished window.

    ``needed_draws`` and ``reliable_time`` are as for ``estimate_mixing``.

    If the posterior ``has_labels`` that can be exchanged, a rare exchange is not slow mixing.
    """
    positions = torch.cat(window.positions)
    (rows, chains, _), layout = positions.shape, target.layout
    gradients = _collect_gradients(target, scheme, window, positions)
    is_force_poor = False
    if tuning.sweep:
        # A sweep takes no gradient in the hyperparameters, so the fitted force stands in for it.
        values = positions[..., target.hyperparameters]
        gradients[..., target.hyperparameters] = tuning.sweep.force(values)[1]
        is_force_poor = has_low_tail_acceptance(
            torch.cat(window.hyperparameter_acceptances), values
        )
    continuous = layout.continuous_part
    projected = remove_flat_directions(
        continuous(positions), continuous(gradients), tuning.preconditioner
    )
    projected = layout.replace_continuous(positions, projected)
    draws = projected - projected.mean(0)
    # The density is flat in a continuous coordinate that never has a gradient. A discrete entry
    # that never moves has nothing to converge to.
    can_converge = torch.where(layout.is_discrete, draws, gradients).abs().amax((0, 1)) > 0
    is_piecewise = target.density.piecewise_constant_mask
    mixing = estimate_mixing(
        window, projected, can_converge, is_piecewise, needed_draws, reliable_time
    )
    if has_labels:
        values = target.values(positions.flatten(0, 1)).unflatten(0, (rows, chains))
        values, untracked = drop_labels(values, layout.sizes), window._replace(tracked=None)
        varies = values.std((0, 1)) > 0
        unlabelled = estimate_mixing(untracked, values, varies, None, needed_draws, reliable_time)
        if unlabelled.autocorrelation_time < mixing.autocorrelation_time:
            mixing = unlabelled._replace(slowest=mixing.slowest)
    if is_piecewise is not None:
        # Where the likelihood is piecewise constant, the gradient says nothing about the
        # posterior's width. The fits are given the gradient of a Gaussian in its place.
        stand_in = thresholds.PIECEWISE_CURVATURE * draws / draws.square().mean((0, 1))
        gradients = torch.where(is_piecewise, stand_in.nan_to_num(0.0, 0.0, 0.0), gradients)
    window_draws = WindowDraws(
        points=positions.flatten(0, 1),
        draws=continuous(draws).flatten(0, 1),
        gradients=continuous(gradients - gradients.mean(0)).flatten(0, 1),
        effective=chains * min(rows, window.steps / mixing.autocorrelation_time),
        cost=window.steps * chains,
    )
    proposals = window.steps * chains * tuning.proposals_per_step / tuning.length
    rejections = Rejections(
        acceptance=window.acceptance,
        are_in_tail=has_low_tail_acceptance(
            torch.cat(window.acceptances), positions[..., mixing.slowest[:4]]
        ),
        are_at_boundary=is_piecewise is not None
        or window.boundary_hits > thresholds.BOUNDARY_FRACTION * proposals,
        is_force_poor=is_force_poor,
    )
    return WindowSummary(number, window_draws, mixing, rejections)


def _collect_gradients(target: Target, scheme: Scheme, window: Window, positions: Tensor) -> Tensor:
    """Return the gradients at the window's rows, with zero for any that is not finite.

    A discrete update may lead to a point whose gradient is NaN, and so may a step of a scheme that
    takes its gradients between the positions.
    """
    if scheme.form.gradients_at == "ends":
        return torch.cat(window.gradients).nan_to_num_(0, 0, 0)
    return target(positions.flatten(0, 1))[1].view_as(positions).nan_to_num(0, 0, 0)


def estimate_conditional_scale(window_draws: WindowDraws, previous: Tensor) -> Tensor:
    """Estimate each coordinate's standard deviation given the others, from its gradients.

    On a Gaussian it is one over the gradient's standard deviation. A coordinate with no usable
    estimate keeps its ``previous`` one.
    """
    scale = window_draws.gradients.square().mean(0).rsqrt()
    return torch.where(scale.isfinite() & (scale > 0), scale, previous)
