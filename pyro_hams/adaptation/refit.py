"""The refit that ends a window."""

import numpy as np
from torch import Tensor

from pyro_hams.adaptation import window_stats as windows
from pyro_hams.adaptation.coordinates import AnyTarget, Coordinates
from pyro_hams.adaptation.dynamics import step_size_cap, tune_dynamics
from pyro_hams.adaptation.geometry import refitted_whitening, structure_for
from pyro_hams.adaptation.mass_matrix import selection as choice
from pyro_hams.adaptation.mass_matrix.indicator_scales import fit_gains, without_gains
from pyro_hams.adaptation.mass_matrix.selection import Structure, WindowDraws
from pyro_hams.adaptation.preparation import is_finite
from pyro_hams.adaptation.state import AdaptationState, Context
from pyro_hams.adaptation.window_stats import FEWEST_ROWS, WindowSummary
from pyro_hams.mcmc.metrics.linear_maps import (
    IndicatorScaledMetric,
    Preconditioner,
    describe,
    without_switches,
)
from pyro_hams.mcmc.stepper import chains_at
from pyro_hams.mcmc.tuning import Tuning
from pyro_hams.model.layout import Layout

_QUICK = 4  # Steps per independent draw. No better map would repay compiling it.
_QUICK_IF_BANDED = 12  # A band holds the whole Hessian, so only a slow chain casts doubt on it.
_CONVERTED_DRAWS = 512  # Of a window, for the preconditioner behind a new map


def refitted(
    context: Context,
    setup: AdaptationState,
    summary: WindowSummary,
    number: int,
    generator: np.random.Generator,
) -> AdaptationState:
    """The whitening, then the preconditioner behind it, then the friction and the ladder."""
    coordinates, settings, budget = context
    if settings.may_whiten and setup.reparam and _needs_a_new_map(coordinates, summary, number):
        setup, summary = _rewhitened(coordinates, setup, summary)
    target, tuning = coordinates.target(setup.reparam), setup.tuning
    if wanted := settings.adapted_preconditioner:
        # Or would need them, were it not for its gains
        needs_short_steps = tuning.length > 1 or isinstance(
            tuning.preconditioner, IndicatorScaledMetric
        )
        structure = structure_for(coordinates, wanted, setup.reparam is not None)
        fitted: Preconditioner | None = None
        if wanted == "auto" and len(setup.scale) > choice.ALWAYS_DENSE:
            cheap, kind = structure, describe(tuning.preconditioner)
            structure = cheap if kind == cheap.kind else Structure(kind)
            # The first window's points are not yet typical. The second is examined even if it
            # seems quick, since a slow direction may show little in any one coordinate. Every
            # other one after that has four times the draws, and so may have something new to say.
            is_due = number % 2 and summary.autocorrelation_time > (
                _QUICK_IF_BANDED if cheap.pattern else _QUICK
            )
            if budget.searches and (is_due or (number == 1 and not cheap.pattern)):
                fit = choice.low_rank_fit(target, summary.window_draws, setup.scale)
                structure, reason = choice.most_efficient(
                    fit, target.work, cheap, needs_short_steps
                )
                setup = setup.noting("preconditioner", structure.kind, reason)
                fitted = fit.preconditioner if structure.kind == "low_rank" else None
        given = summary.window_draws, setup.scale, tuning, generator
        tuning = tuning._replace(preconditioner=fitted or _fitted(structure, target, *given))
    if settings.friction == "auto":
        thin = (
            budget.steps_per_draw if settings.steps_per_draw == "auto" else settings.steps_per_draw
        )
        longest = thin // 2 if settings.metropolis else 1  # None then outlasts a draw.
        smooth = summary._replace(
            window_draws=windows.as_met_by(
                tuning.preconditioner, summary.window_draws, target.layout
            ),
            slowest=_among_continuous(target.layout, summary.slowest),
        )
        tuning = tune_dynamics(tuning, settings.scheme, smooth, longest, generator)
        if settings.adapt_step_size:
            tuning = tuning._replace(
                step_size=min(tuning.step_size, step_size_cap(settings.scheme, tuning))
            )
    return setup._replace(
        chain_state=windows.with_preconditioner(
            setup.chain_state, tuning.preconditioner, target.layout
        ),
        tuning=tuning,
    )


def _needs_a_new_map(coordinates: Coordinates, summary: WindowSummary, number: int) -> bool:
    # Only draws show how small a series' steps may be. Until then the chains may seem quick merely
    # because they cannot enter the region where a step vanishes.
    if number == 0 and coordinates.has_series:
        return True
    return bool(coordinates.stages) and summary.autocorrelation_time > _QUICK


def _fitted(
    structure: Structure,
    target: AnyTarget,
    window_draws: WindowDraws,
    scale: Tensor,
    tuning: Tuning,
    generator: np.random.Generator,
) -> Preconditioner:
    """With gains where widths follow switches, if the fit is to draws, which can take them out."""
    gains, layout = None, target.layout
    if layout.has_discrete and choice.is_fitted_to_draws(structure, len(scale)):
        gains = fit_gains(target, window_draws, scale, generator)
    window_draws = without_gains(window_draws, layout, *gains) if gains else window_draws
    previous = without_switches(tuning.preconditioner), tuning.length > 1
    fitted = choice.fit_window(structure, target, window_draws, scale, *previous)
    return IndicatorScaledMetric(fitted, *gains) if gains else fitted


def _among_continuous(layout: Layout, coordinates: Tensor) -> Tensor:
    """The places of these among the continuous coordinates, or the first if none is one."""
    is_continuous = ~layout.is_discrete
    places = (is_continuous.cumsum(0) - 1)[coordinates[is_continuous[coordinates]]]
    return places if len(places) else coordinates.new_zeros(1)


def _rewhitened(
    coordinates: Coordinates, setup: AdaptationState, summary: WindowSummary
) -> tuple[AdaptationState, WindowSummary]:
    """The same chains and the same window, behind a map that is fitted to that window."""
    old, chains = setup.reparam, setup.chain_state.chains
    assert old is not None
    positions = summary.window_draws.points.view(-1, *chains.position.shape)
    new = refitted_whitening(coordinates, old, positions)
    target = coordinates.target(new)
    kept = max(_CONVERTED_DRAWS // len(chains.position), FEWEST_ROWS)
    positions = positions.flip(0)[:: -(-len(positions) // kept)].flip(0)
    positions = coordinates.converted(positions.flatten(0, 1), old, new).view_as(positions)
    energies, gradients = target(positions.flatten(0, 1))
    if not is_finite(energies, gradients).all():
        return setup.noting("whitening", "kept", "a new fit is not finite at every draw"), summary
    smooth = target.layout.continuous_part
    window_draws = summary.window_draws.with_draws(
        smooth(positions), smooth(gradients.view_as(positions))
    )
    window_draws = window_draws._replace(points=positions.flatten(0, 1))
    chains = chains_at(
        target, setup.tuning.preconditioner, positions[-1], chains.momentum, chains.uniform
    )
    setup = setup._replace(
        reparam=new,
        chain_state=setup.chain_state.at(chains),
        modes=coordinates.converted(setup.modes, old, new),
        scale=windows.conditional_scale(window_draws, setup.scale),
    )
    return setup.noting("whitening", "refitted", "to that window"), summary._replace(
        window_draws=window_draws
    )
