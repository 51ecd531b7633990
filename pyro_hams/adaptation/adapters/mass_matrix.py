"""Choose the mass matrix's structure, and fit it: first to the Hessian, then to each window.

``adaptation/mass_matrix/`` has the estimators, and the costs by which structures are compared.
"""

import numpy as np
from torch import Tensor

from pyro_hams.adaptation.adapters.base import Adapter
from pyro_hams.adaptation.mass_matrix import selection
from pyro_hams.adaptation.mass_matrix.indicator_scales import (
    divide_out_scale_ratios,
    fit_indicator_scales,
)
from pyro_hams.adaptation.mass_matrix.selection import Structure, WindowDraws
from pyro_hams.adaptation.modes import Optimum
from pyro_hams.adaptation.settings import Settings
from pyro_hams.adaptation.state import AdaptationState, Context
from pyro_hams.adaptation.window_stats import WindowSummary
from pyro_hams.mcmc.discrete.step import ContinuousPartMap
from pyro_hams.mcmc.metrics.linear_maps import (
    IndicatorScaledMetric,
    Preconditioner,
    describe,
    strip_indicator_scaling,
)
from pyro_hams.mcmc.tuning import Tuning
from pyro_hams.model.layout import Layout
from pyro_hams.target.target import Target
from pyro_hams.thresholds import FAST_MIXING_STEPS, MAX_ALWAYS_DENSE_DIM


class MassMatrixAdapter(Adapter):
    """Fits the preconditioner, unless the user fixed it."""

    def init(self, context: Context, state: AdaptationState, optimum: Optimum) -> AdaptationState:
        coordinates, settings, budget = context
        wanted = settings.adapted_preconditioner
        is_reparameterized = state.reparam is not None and bool(coordinates.transforms)
        structure = coordinates.choose_structure(wanted or "auto", is_reparameterized)
        reason = _explain_structure(settings, structure, len(state.scale))
        if wanted is None:
            return state.record_decision("preconditioner", "fixed", reason)
        preconditioner = (
            optimum.preconditioner
            if budget.can_search_with_hessian(is_reparameterized)
            else selection.make_from_scale(structure, optimum.scale)
        )
        state = _set_preconditioner(state, preconditioner, coordinates.base.layout)
        return state.record_decision("preconditioner", describe(preconditioner), reason)

    def finalize(
        self,
        context: Context,
        state: AdaptationState,
        summary: WindowSummary,
        generator: np.random.Generator,
    ) -> tuple[AdaptationState, WindowSummary]:
        coordinates, settings, budget = context
        target, tuning = coordinates.target(state.reparam), state.tuning
        if (wanted := settings.adapted_preconditioner) is None:
            return state, summary
        structure = cheap = coordinates.choose_structure(wanted, state.reparam is not None)
        fitted: Preconditioner | None = None
        if wanted == "auto" and len(state.scale) > MAX_ALWAYS_DENSE_DIM:
            if budget.can_search and _is_comparison_due(summary, cheap):
                structure, fitted, reason = _compare_structures(target, state, summary, cheap)
                state = state.record_decision("preconditioner", structure.kind, reason)
            elif (kind := describe(tuning.preconditioner)) != cheap.kind:
                structure = Structure(kind)
        fitted = fitted or _fit_mass_matrix(
            structure, target, summary.window_draws, state.scale, tuning, generator
        )
        return _set_preconditioner(state, fitted, target.layout), summary


def _is_comparison_due(summary: WindowSummary, cheap: Structure) -> bool:
    """Return whether to compare the structures after this window, which takes Hessian products.

    Window 0 is skipped, since its draws are not yet typical. Window 1 is examined even if mixing
    seems fast, unless the Hessian is known to be banded, because a slow direction may show little
    in any one coordinate. After that, every second window is examined if mixing is slow: it has
    four times the draws of the last one examined.
    """
    if summary.number == 1 and not cheap.pattern:
        return True
    return summary.number % 2 == 1 and summary.mixing.autocorrelation_time > FAST_MIXING_STEPS


def _compare_structures(
    target: Target, state: AdaptationState, summary: WindowSummary, cheap: Structure
) -> tuple[Structure, Preconditioner | None, str]:
    """Return the best structure, its fit if the comparison made one, and the reason for the log."""
    fit = selection.fit_low_rank_to_window(target, summary.window_draws, state.scale)
    structure, reason = selection.choose_efficient_structure(fit, target.work, cheap)
    # Trajectories mean that the posterior is far from a Gaussian, so a dense matrix may suit only
    # the region where it was fitted. Elsewhere the second fit that tests this is not worth its
    # cost.
    if structure.kind == "dense" and state.tuning.length > 1:
        condition = selection.cross_validate_dense(target, summary.window_draws, state.scale)
        structure, reason = selection.choose_efficient_structure(fit, target.work, cheap, condition)
    return structure, fit.preconditioner if structure.kind == "low_rank" else None, reason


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


def _set_preconditioner(
    state: AdaptationState, preconditioner: Preconditioner, layout: Layout
) -> AdaptationState:
    """Install a preconditioner, and recompute the whitened gradients that the chains carry."""
    chains = state.chain_state.chains
    metric = ContinuousPartMap(preconditioner, layout, chains.position)
    chains = chains._replace(whitened_grad=metric.transpose(chains.gradient))
    return state._replace(
        chain_state=state.chain_state.replace_chains(chains),
        tuning=state.tuning._replace(preconditioner=preconditioner),
    )


def _explain_structure(settings: Settings, structure: Structure, dim: int) -> str:
    """Return the reason that the log gives for the first preconditioner."""
    if settings.preconditioner != "auto":
        return "as the kernel's arguments ask"
    width = f", and a Hessian {structure.pattern.width} wide" if structure.pattern else ""
    return f"{dim} coordinates{width}"
