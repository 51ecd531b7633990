"""Refit the sampler to the draws of a window that has just ended.

Three things are refitted, in this order because each depends on those before it: the
reparameterization, the mass matrix, and the dynamics (see ``dynamics.py``). The step size is tuned
during the next window.
"""

import numpy as np
from torch import Tensor

from pyro_hams.adaptation import window_stats
from pyro_hams.adaptation.coordinates import Coordinates
from pyro_hams.adaptation.dynamics import tune_dynamics
from pyro_hams.adaptation.geometry import choose_structure, refit_reparam
from pyro_hams.adaptation.mass_matrix import selection
from pyro_hams.adaptation.mass_matrix.indicator_scales import (
    divide_out_scale_ratios,
    fit_indicator_scales,
)
from pyro_hams.adaptation.mass_matrix.selection import Structure, WindowDraws
from pyro_hams.adaptation.state import AdaptationState, Context
from pyro_hams.adaptation.window_stats import WindowSummary
from pyro_hams.mcmc.metrics.linear_maps import (
    IndicatorScaledMetric,
    Preconditioner,
    describe,
    strip_indicator_scaling,
)
from pyro_hams.mcmc.stepper import make_chains
from pyro_hams.mcmc.tuning import Tuning
from pyro_hams.model.layout import Layout
from pyro_hams.model.potential import is_finite
from pyro_hams.target.target import Target
from pyro_hams.thresholds import FAST_MIXING_STEPS, FEWEST_ROWS, LAST_WINDOW, MAX_ALWAYS_DENSE_DIM


def refit_to_window(
    context: Context,
    state: AdaptationState,
    summary: WindowSummary,
    number: int,
    generator: np.random.Generator,
) -> AdaptationState:
    """Refit whatever the settings leave to warm-up. ``number`` counts the windows from zero."""
    coordinates, settings, budget = context
    if (
        settings.may_reparameterize
        and state.reparam
        and _needs_new_reparam(coordinates, summary, number)
    ):
        state, summary = _update_reparam(coordinates, state, summary)
    target, tuning = coordinates.target(state.reparam), state.tuning
    if wanted := settings.adapted_preconditioner:
        structure = choose_structure(coordinates, wanted, state.reparam is not None)
        fitted: Preconditioner | None = None
        if wanted == "auto" and len(state.scale) > MAX_ALWAYS_DENSE_DIM:
            cheap, kind = structure, describe(tuning.preconditioner)
            structure = cheap if kind == cheap.kind else Structure(kind)
            # Comparing structures takes Hessian products, so it is done only after some windows.
            # Window 0 is skipped, since its draws are not yet typical. Window 1 is examined even if
            # mixing seems fast, unless the Hessian is known to be banded, because a slow direction
            # may show little in any one coordinate. After that, every second window is examined if
            # mixing is slow: it has four times the draws of the last one examined.
            is_due = number % 2 and summary.mixing.autocorrelation_time > FAST_MIXING_STEPS
            if budget.can_search and (is_due or (number == 1 and not cheap.pattern)):
                fit = selection.fit_low_rank_to_window(target, summary.window_draws, state.scale)
                structure, reason = selection.choose_efficient_structure(fit, target.work, cheap)
                state = state.record_decision("preconditioner", structure.kind, reason)
                fitted = fit.preconditioner if structure.kind == "low_rank" else None
        fit_args = summary.window_draws, state.scale, tuning, generator
        tuning = tuning._replace(
            preconditioner=fitted or _fit_mass_matrix(structure, target, *fit_args)
        )
    if settings.friction == "auto":
        thin = (
            budget.steps_per_draw if settings.steps_per_draw == "auto" else settings.steps_per_draw
        )
        # A trajectory's length is random, up to twice the mean, so this bound keeps each within one
        # draw. Without an accept step there are no trajectories.
        longest = thin // 2 if settings.metropolis else 1
        window_draws = window_stats.remove_indicator_scales(
            tuning.preconditioner, summary.window_draws, target.layout
        )
        slowest = _reindex_continuous(target.layout, summary.mixing.slowest)
        tuning = tune_dynamics(
            tuning, settings.scheme, window_draws, summary.rejections, slowest, longest, generator
        )
        if settings.adapt_step_size:
            tuning = tuning._replace(
                step_size=min(tuning.step_size, settings.scheme.step_size_cap(tuning.friction))
            )
    return state._replace(
        chain_state=window_stats.update_whitened_grad(
            state.chain_state, tuning.preconditioner, target.layout
        ),
        tuning=tuning,
    )


def _needs_new_reparam(coordinates: Coordinates, summary: WindowSummary, number: int) -> bool:
    """Return whether to refit the reparameterization after this window."""
    # The first fit was made without draws, so it is always replaced. Until then the chains may seem
    # to mix well merely because they have not entered the region where a scale is near zero.
    is_slow = summary.mixing.autocorrelation_time > FAST_MIXING_STEPS
    return bool(coordinates.stages) and (number == 0 or is_slow)


def _fit_mass_matrix(
    structure: Structure,
    target: Target,
    window_draws: WindowDraws,
    scale: Tensor,
    tuning: Tuning,
    generator: np.random.Generator,
) -> Preconditioner:
    """Fit a mass matrix of this structure, scaled by discrete indicators where that helps.

    Indicator scales are tried only for structures that are fitted to draws alone, because their
    effect can be divided out of draws, and not out of a Hessian.
    """
    scales, layout = None, target.layout
    if layout.has_discrete and selection.is_fitted_to_draws(structure, len(scale)):
        scales = fit_indicator_scales(target, window_draws, scale, generator)
    window_draws = (
        divide_out_scale_ratios(window_draws, layout, *scales) if scales else window_draws
    )
    previous = strip_indicator_scaling(tuning.preconditioner), tuning.length > 1
    fitted = selection.fit_window(structure, target, window_draws, scale, *previous)
    return IndicatorScaledMetric(fitted, *scales) if scales else fitted


def _reindex_continuous(layout: Layout, coordinates: Tensor) -> Tensor:
    """Convert indices of coordinates to indices among the continuous coordinates alone.

    Discrete coordinates are dropped. If none is left, the result is the single index 0.
    """
    is_continuous = ~layout.is_discrete
    places = (is_continuous.cumsum(0) - 1)[coordinates[is_continuous[coordinates]]]
    return places if len(places) else coordinates.new_zeros(1)


def _update_reparam(
    coordinates: Coordinates, state: AdaptationState, summary: WindowSummary
) -> tuple[AdaptationState, WindowSummary]:
    """Refit the reparameterization, and convert the chains and the window to the new coordinates.

    If the new one is not finite at every converted draw, the old one is kept.
    """
    old, chains = state.reparam, state.chain_state.chains
    assert old is not None
    positions = summary.window_draws.points.view(-1, *chains.position.shape)
    new = refit_reparam(coordinates, old, positions)
    target = coordinates.target(new)
    # Converting is costly, so only twice as many draws are kept as any window needs independent
    # ones.
    num_rows = max(2 * LAST_WINDOW.draws_in_all // len(chains.position), FEWEST_ROWS)
    # The rows are thinned from the end, so that the last row is still the chains' current position.
    positions = positions.flip(0)[:: -(-len(positions) // num_rows)].flip(0)
    positions = coordinates.convert(positions.flatten(0, 1), old, new).view_as(positions)
    energies, gradients = target(positions.flatten(0, 1))
    if not is_finite(energies, gradients).all():
        state = state.record_decision("whitening", "kept", "a new fit is not finite at every draw")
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
    state = state.record_decision("whitening", "refitted", "to that window")
    return state, summary._replace(window_draws=window_draws)
