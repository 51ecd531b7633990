"""Refit the reparameterization to a window's draws, and convert everything to its coordinates.

The first fit is made before the chains exist, since the optimizer needs it. ``first_reparam.py``
has that one.
"""

import numpy as np
import torch
from torch import Tensor

from pyro_hams.adaptation import window_stats
from pyro_hams.adaptation.adapters.base import Adapter
from pyro_hams.adaptation.coordinates import Coordinates
from pyro_hams.adaptation.mass_matrix.selection import WindowDraws
from pyro_hams.adaptation.state import AdaptationState, Context
from pyro_hams.adaptation.window_stats import WindowSummary
from pyro_hams.mcmc.stepper import make_chains
from pyro_hams.model.potential import is_finite
from pyro_hams.reparam.tail_transforms import fit_scale_transform, is_nearer_gaussian
from pyro_hams.reparam.target import Reparameterization
from pyro_hams.thresholds import (
    FAST_MIXING_STEPS,
    FEWEST_ROWS,
    LAST_WINDOW,
    MAX_ALWAYS_DENSE_DIM,
    MONTE_CARLO_SAMPLES,
    NEGLIGIBLE_WORK,
)


class ReparamAdapter(Adapter):
    """Refits after the first two windows, and after any other in which the chains mix poorly."""

    def finalize(
        self,
        context: Context,
        state: AdaptationState,
        summary: WindowSummary,
        generator: np.random.Generator,
    ) -> tuple[AdaptationState, WindowSummary]:
        coordinates = context.coordinates
        is_fixed = state.reparam is not None and state.reparam.modes is not None
        if is_fixed or not (context.settings.may_reparameterize and coordinates.may_transform):
            return state, summary
        if not (
            state.reparam if coordinates.stages else _has_costly_tail(coordinates, state, summary)
        ):
            return state, summary
        # The first fit was made without draws, and the second with few, so both are always
        # replaced. Until then the chains may seem to mix well merely because they have not entered
        # the region where a scale is near zero.
        is_fast = summary.mixing.autocorrelation_time <= FAST_MIXING_STEPS
        if summary.number > 1 and is_fast and not summary.rejections.are_in_tail:
            return state, summary
        return _update_reparam(coordinates, state, summary)


def _has_costly_tail(
    coordinates: Coordinates, state: AdaptationState, summary: WindowSummary
) -> bool:
    """Return whether a model with no latent field would gain by shortening its scales' tails.

    A filter or a solver leaves only a few parameters, whose gradient is so costly that compiling a
    transform soon pays. Their long tails are what slows the chains.
    """
    base, window = coordinates.base, summary.window_draws
    is_costly = base.traced is not None and base.work > NEGLIGIBLE_WORK
    if not is_costly or base.layout.dim > MAX_ALWAYS_DENSE_DIM:
        return False
    if summary.mixing.autocorrelation_time <= FAST_MIXING_STEPS:
        return False
    gradients = base.layout.replace_continuous(window.points, window.gradients)
    continuous = (~base.layout.is_discrete).nonzero()[:, 0]
    draws = continuous, window.points, gradients, state.reparam and state.reparam.scale_transform
    new = fit_scale_transform(*draws, window.effective)
    return new is not None and is_nearer_gaussian(*draws, new)


def _update_reparam(
    coordinates: Coordinates, state: AdaptationState, summary: WindowSummary
) -> tuple[AdaptationState, WindowSummary]:
    """Refit the reparameterization, and convert the chains and the window to the new coordinates.

    If the new one is not finite at every converted draw, the old one is kept.
    """
    old, chains = state.reparam, state.chain_state.chains
    positions = summary.window_draws.points.view(-1, *chains.position.shape)
    new = fit_to_positions(coordinates, old, positions, summary.window_draws)
    target = coordinates.target(new)
    # Only twice as many draws are converted as any window needs independent ones. Each takes about
    # the work of two steps, so where that matters they are also limited by the window's own work.
    count = 2 * LAST_WINDOW.draws_in_all
    if target.work > NEGLIGIBLE_WORK:
        count = min(count, summary.window_draws.cost // 4)
    num_rows = max(count // len(chains.position), FEWEST_ROWS)
    # The rows are thinned from the end, so that the last row is still the chains' current position.
    positions = positions.flip(0)[:: -(-len(positions) // num_rows)].flip(0)
    positions = coordinates.convert(positions.flatten(0, 1), old, new).view_as(positions)
    energies, gradients = target(positions.flatten(0, 1))
    if not is_finite(energies, gradients).all():
        state = state.record_decision(
            "reparameterization", "kept", "a new fit is not finite at every draw"
        )
        return state, summary
    continuous = target.layout.continuous_part
    window_draws = summary.window_draws.with_draws(
        continuous(positions), continuous(gradients.view_as(positions))
    )
    window_draws = window_draws._replace(points=positions.flatten(0, 1))
    chains = make_chains(
        target, state.tuning.preconditioner, positions[-1], chains.momentum, chains.uniform
    )
    state = state._replace(
        reparam=new,
        chain_state=state.chain_state.replace_chains(chains),
        modes=coordinates.convert(state.modes, old, new),
        scale=window_stats.estimate_conditional_scale(window_draws, state.scale),
    )
    state = state.record_decision("reparameterization", "refitted", "to that window")
    return state, summary._replace(window_draws=window_draws)


def fit_to_positions(
    coordinates: Coordinates,
    old: Reparameterization | None,
    positions: Tensor,
    window_draws: WindowDraws,
) -> Reparameterization:
    """Fit a new reparameterization to a window's ``(rows, chains, dim)`` positions.

    The positions are in the coordinates of ``old``. Each pair is a draw and a copy of it whose
    latent field is reflected about the chain's mean, so that the two lie either side of the bulk.
    Only the second half of the window supplies pairs, since the first may still have been drifting.
    """
    late, is_field = positions[len(positions) // 2 :], coordinates.is_field
    # Reflected draws are clamped to the observed range, because a draw in a skewed tail can reflect
    # to a point of negligible density.
    reflected = (2 * late.mean(0) - late).clamp(positions.amin((0, 1)), positions.amax((0, 1)))
    mirrored = torch.where(is_field, reflected, late)
    indices = torch.linspace(
        0, late[..., 0].numel() - 1, MONTE_CARLO_SAMPLES, device=late.device
    ).long()
    pairs = (coordinates.convert(p.flatten(0, 1)[indices], old, None) for p in (late, mirrored))
    hyperparameters = (~is_field & ~coordinates.base.layout.is_discrete).nonzero()[:, 0]
    scale_transform = None
    if len(hyperparameters):
        points = window_draws.points
        gradients = coordinates.base.layout.replace_continuous(points, window_draws.gradients)
        scale_transform = fit_scale_transform(
            hyperparameters, points, gradients, old and old.scale_transform, window_draws.effective
        )
    return coordinates.make_reparam(pairs, scale_transform)
