"""Collect what the diagnostics need: statistics of each kept draw, and facts about the run.

Keeping the gradient of every coordinate would double a run's memory, so only a few coordinates are
monitored. Their statistics have the stored names "watched" and "watched_gradient". Positions here
are in the sampler's coordinates, which may be reparameterized.
"""

from math import ceil

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_hams.adaptation.coordinates import Coordinates
from pyro_hams.adaptation.modes import energy_noise
from pyro_hams.adaptation.settings import Settings
from pyro_hams.adaptation.sweeps import estimate_step_work
from pyro_hams.diagnostics.findings import RunFacts
from pyro_hams.diagnostics.outcomes import count_non_boundary_failures
from pyro_hams.mcmc.loops.python import StepRecord
from pyro_hams.model.layout import Layout
from pyro_hams.run.check_budget import CHECK_FRACTION
from pyro_hams.run.state import State
from pyro_hams.target.mode_jumps import JumpingTarget
from pyro_hams.target.model_potential import DISPROVED, VerificationResult
from pyro_hams.target.target import Target
from pyro_hams.thresholds import FEWEST_STARTS

_MONITORED = 16
_SLOWEST_FIRST = 4
# A coordinate's dtype is too coarse if a standard deviation spans fewer floating-point spacings
# than this.
_MIN_SPACINGS_PER_SD = 4


def select_monitored_coordinates(layout: Layout, slowest: Tensor) -> Tensor:
    """Choose the coordinates to monitor.

    The few that mix slowest come first, and then the first coordinate of each site, from the
    smallest site up. The other slow coordinates, and then the leading ones, fill any places that
    are left.
    """
    sizes = layout.free_sizes
    firsts = sorted(zip(sizes, np.cumsum([0, *sizes]).tolist(), strict=False))
    wanted = [*slowest[:_SLOWEST_FIRST].tolist(), *(first for size, first in firsts if size)]
    wanted += [*slowest.tolist(), *range(min(layout.dim, _MONITORED))]
    return slowest.new_tensor(list(dict.fromkeys(wanted))[:_MONITORED])


def update_has_moved(layout: Layout, state: State, record: StepRecord) -> Tensor | None:
    """Return whether each discrete entry has changed in any chain, up to the end of ``record``."""
    if not layout.has_discrete:
        return None
    is_new = (
        layout.discrete_part(record.position != state.chain_state.chains.position)
        .flatten(0, 1)
        .any(0)
    )
    return is_new if state.has_moved is None else is_new | state.has_moved


def compute_monitored_statistics(
    target: Target, state: State, record: StepRecord, audit: VerificationResult
) -> dict[str, Tensor]:
    """Return the ``(draws, chains, ...)`` statistics that only the diagnostics read."""
    layout = target.layout
    stats = {
        "watched": record.position[..., state.monitored_coordinates],
        "watched_gradient": _collect_gradients(target, state, record),
        # Terms are numbered from one, and zero means none. The mark goes on every draw of the batch
        # that was verified.
        "clamped_term": torch.full_like(
            record.potential,
            0 if audit.clamped_term is None else audit.clamped_term + 1,
            dtype=torch.int32,
        ),
        "wrong_sum": torch.full_like(record.potential, audit.has_wrong_sum, dtype=torch.bool),
    }
    if state.tuning.length > 1:
        energy_error = record.energy_error.unflatten(0, (len(record.position), -1))
        stats["n_lost_otherwise"] = count_non_boundary_failures(energy_error)
    if len(modes := state.adaptation.modes) > 1:
        unit = state.adaptation.scale
        distances = [
            (layout.continuous_part(record.position - mode) / unit).norm(dim=-1) for mode in modes
        ]
        stats["nearest_mode"] = torch.stack(distances).argmin(0)
    if isinstance(target, JumpingTarget):
        log_probs = target.choose_modes(record.position.flatten(0, 1)).log_probs
        # Groups of chains may have found different numbers of modes, but share one table.
        padded = pad(log_probs, (0, FEWEST_STARTS - log_probs.shape[1]))
        stats["mode_log_probs"] = padded.unflatten(0, record.potential.shape)
    return stats


def _collect_gradients(target: Target, state: State, record: StepRecord) -> Tensor:
    """Return the monitored coordinates' gradients, or NaN at a draw where they were not taken.

    Sweeps take no gradient in the hyperparameters. It is taken here instead, at as many evenly
    spaced draws as a small part of the run's work pays for.
    """
    gradients = record.gradient[..., state.monitored_coordinates]
    if not state.tuning.sweep:
        return gradients
    draw_work = state.steps_per_draw * estimate_step_work(target, state.tuning)
    spacing = ceil(target.work / (CHECK_FRACTION * draw_work))
    rows = slice(-state.draws % spacing, None, spacing)
    gradients = torch.full_like(gradients, torch.nan)
    if len(positions := record.position[rows]):
        exact = target(positions.flatten(0, 1))[1].view_as(positions)
        gradients[rows] = exact[..., state.monitored_coordinates]
    return gradients


def collect_run_facts(
    coordinates: Coordinates,
    settings: Settings,
    state: State,
    matches_model: bool,
    generator: np.random.Generator,
) -> RunFacts:
    """Return the facts about a run that the diagnostics need and that its draws do not show."""
    base, in_use = coordinates.base, coordinates.target(state.reparam)
    layout, position = base.layout, state.chain_state.chains.position
    site_indices = np.searchsorted(
        np.cumsum(layout.free_sizes), state.monitored_coordinates.tolist(), side="right"
    )
    multimodal, coarse, noise = [], [], 0.0
    modes, continuous_scale = state.adaptation.modes, state.adaptation.scale
    if joined := state.reparam and state.reparam.modes:
        modes = joined.centres
    if state.has_adapted:
        scale = layout.replace_continuous(torch.ones_like(position[0]), continuous_scale)
        if len(modes) > 1:
            multimodal = layout.find_sites_at((modes.std(0) > scale).bool())
        coarse = layout.find_sites_at(
            (layout.estimate_resolution(position) > scale / _MIN_SPACINGS_PER_SD).any(0)
        )
        if len(first := layout.continuous_part(position[0])):
            noise = energy_noise(
                in_use.condition_on_discrete(position[0]), first, continuous_scale, generator
            )
    return RunFacts(
        sites=tuple(layout.latents[owner].name for owner in site_indices),
        has_gradients=settings.scheme.form.gradients_at == "ends",
        metropolis=settings.metropolis,
        num_modes=len(modes),
        multimodal_sites=tuple(multimodal),
        coarse_sites=tuple(coarse),
        energy_noise=noise,
        matches_model=matches_model and in_use.backend != DISPROVED,
        term_sites=base.model.python.term_names,
        marginalized_sites=tuple(sorted(getattr(base.density, "discrete", ()))),
        is_float64=layout.is_float64,
        reparameterized_sites=tuple(coordinates.describe_sites(state.reparam)),
        piecewise_constant_sites=base.density.piecewise_constant,
        is_search_finished=state.adaptation.is_search_finished,
        warmup_cut_short=state.cut_short,
        arguments_against_reparam=settings.arguments_against_reparam,
        are_relabellings=state.adaptation.are_relabellings,
        relabelled_sites=state.adaptation.relabelled_sites,
        num_joined_modes=len(joined.centres) if joined else 0,
        retuned_at=state.retuned_at,
        reparam_failed_at=state.reparam_failed_at,
        discrete_sites=tuple(latent.name for latent in layout.latents if latent.is_discrete),
        unmoved_sites=()
        if state.has_moved is None
        else _find_unmoved_sites(layout, state.has_moved),
        sites_near_discrete=tuple(
            layout.find_sites_at(base.gibbs_blocks.neighbours) if layout.has_discrete else ()
        ),
    )


def _find_unmoved_sites(layout: Layout, has_moved: Tensor) -> tuple[str, ...]:
    """Return the discrete sites that have more than one possible value, but never changed."""
    moved = layout.find_sites_at(layout.replace_discrete(layout.is_discrete, has_moved))
    free = (s for s in layout.latents if s.is_discrete and s.free_shape.numel() and s.period != 1)
    return tuple(latent.name for latent in free if latent.name not in moved)
