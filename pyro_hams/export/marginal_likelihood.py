"""This module holds ``log_marginal_likelihood``: bridge sampling in reparameterized coordinates.

Bridge sampling needs a proposal that is close to the posterior, which no Gaussian is in the
coordinates of a hierarchy or a series. Once the latent field is standard normal given the
hyperparameters, one is. So the draws are mapped as warm-up would map them, whichever sampler made
them, and ``bridge.py`` works there.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from math import hypot
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams import thresholds, tolerances
from pyro_hams.adaptation.adapters.reparam import fit_to_positions
from pyro_hams.adaptation.budget import make_budget
from pyro_hams.adaptation.coordinates import Coordinates
from pyro_hams.adaptation.mass_matrix.selection import Structure, WindowDraws
from pyro_hams.adaptation.modes import normal_like
from pyro_hams.adaptation.search import search_for_modes
from pyro_hams.diagnostics.findings import Diagnosis, diagnose_run
from pyro_hams.errors import ModelError, SamplingWarning, warn
from pyro_hams.export import normalization
from pyro_hams.export.batches import RowOutputs, map_rows, select_rows
from pyro_hams.export.bridge import estimate_log_constant
from pyro_hams.export.replay import Replay
from pyro_hams.export.runs import FinishedRun, read_run
from pyro_hams.model.density import evaluation_mode
from pyro_hams.model.initial_points import add_starts
from pyro_hams.model.sites import iter_scored_sites
from pyro_hams.model.transforms.continuous import compute_log_radial_mass
from pyro_hams.reparam.target import Reparameterization
from pyro_hams.run.kernels.hams import HAMS
from pyro_hams.seeding import use_seed
from pyro_hams.target.model_potential import ModelPotential
from pyro_hams.target.target import Target
from pyro_hams.threads import claim_threads

# Half of the draws fit the proposal, and fewer than this would not estimate even an error.
_FEWEST_DRAWS = 40
# A longer run is thinned, so that its positions take about this many numbers.
_MOST_ELEMENTS = 2**24
# With fewer effective points in the overlap, the standard error is itself unreliable.
_LEAST_OVERLAP = 30
_LABELS = (
    "The posterior has modes that differ only in their labels, and the result does not account "
    "for those that the chains did not visit. If they all kept one labelling of K components, add "
    "log K!."
)
_MODES = "The posterior has several modes, and the draws may not give each its right weight."


class MarginalLikelihood(NamedTuple):
    """The result of ``log_marginal_likelihood``.

    Attributes:
        estimate: The logarithm of the marginal likelihood.
        standard_error: Its Monte Carlo standard error.
    """

    estimate: float
    standard_error: float


def log_marginal_likelihood(mcmc: Any) -> MarginalLikelihood:
    """Estimate log p(data), with every latent site integrated out, from a finished run.

        log_bayes_factor = log_marginal_likelihood(a).estimate - log_marginal_likelihood(b).estimate

    A ``SamplingWarning`` says if the result cannot be trusted, and a ``ModelError`` if it does not
    exist, as under an improper prior. The run's seed fixes the result.

    Args:
        mcmc: A finished ``MCMC`` or ``VectorizedMCMC``, with a kernel of this package, NUTS or HMC.
    """
    run = read_run(mcmc)
    with claim_threads(), evaluation_mode(gradient=False), use_seed(run.seed):
        replay, generator = _replay_or_refuse(run), np.random.default_rng(run.seed)
        in_model = _unconstrain_draws(replay, run.samples, generator)
        coordinates = Coordinates(
            _make_target(run, replay, in_model), in_model[[0, -1], 0], run.seed
        )
        reparam = run.get_jumps(in_model) or _fit_reparam(
            coordinates, in_model[: len(in_model) // 2]
        )
        target = coordinates.target(reparam)
        draws = coordinates.convert(in_model.flatten(0, 1), None, reparam).view_as(in_model)
        found = estimate_log_constant(target, draws, generator)
        doubts = [
            *normalization.list_doubts_about_prior(replay),
            *_list_doubts(run, target, draws, generator),
        ]
        estimate = found.estimate - normalization.compute_excess_log_mass(replay)
    if not found.overlap >= _LEAST_OVERLAP:
        doubts.append(
            "The posterior and its Gaussian approximation overlap too little: in "
            f"{found.overlap:.0f} effective draws. The error may be far more than is stated. Draw "
            "more, or compare by LOO."
        )
    if doubts:
        lines = "".join(f"\n- {doubt}" for doubt in dict.fromkeys(doubts))
        warn(f"The marginal likelihood may be wrong.{lines}", SamplingWarning)
    # On a Gaussian posterior the bridge is exact, and only rounding error is left.
    rounding = tolerances.ULPS_BETWEEN_MACHINES * target.layout.epsilon * abs(estimate)
    rounding += tolerances.NEGLIGIBLE_LOG_DENSITY
    return MarginalLikelihood(estimate, hypot(found.standard_error, rounding))


def _replay_or_refuse(run: FinishedRun) -> Replay:
    if not run.has_model:
        raise ValueError(
            "log_marginal_likelihood needs a run of a model. A potential_fn does not say which of "
            "its constants are left out."
        )
    if run.has_changed():
        raise ValueError(
            "log_marginal_likelihood needs the model as it was run, but its data or its pyro.param "
            "values have changed since. Restore them, or run again."
        )
    replay = run.make_replay(discrete=False)
    normalization.refuse_improper_prior(replay)
    if dropped := [name for name in replay.values if name not in run.samples]:
        raise ValueError(
            f"log_marginal_likelihood needs the draws of {dropped}, which save_params dropped"
        )
    chains, draws = next(iter(run.samples.values())).shape[:2]
    if chains * draws < _FEWEST_DRAWS or draws < 2 * thresholds.FEWEST_ROWS:
        raise ValueError(
            f"log_marginal_likelihood needs at least {_FEWEST_DRAWS} draws, and "
            f"{2 * thresholds.FEWEST_ROWS} in each chain. Raise num_samples, to 1,000 or so."
        )
    return replay


def _unconstrain_draws(
    replay: Replay, samples: Mapping[str, Tensor], generator: np.random.Generator
) -> Tensor:
    """Return ``(draws, chains, dim)`` positions, whose auxiliary coordinates are drawn anew."""
    density, layout = replay.density, replay.density.layout
    chains, count = next(iter(samples.values())).shape[:2]
    spacing = max(min(chains * count * layout.dim // _MOST_ELEMENTS, count // _FEWEST_DRAWS), 1)
    thinned = {
        name: draws[:, ::spacing].transpose(0, 1)
        for name, draws in replay.cast_samples(samples).items()
    }
    lead = next(iter(thinned.values())).shape[:2]
    has_radii = any(
        compute_log_radial_mass(
            density.call.bijection(replay.trace.nodes[each.name]), each.free_shape
        )
        for each in layout.latents
    )
    read = partial(select_rows, {name: draws.flatten(0, 1) for name, draws in thinned.items()})
    results = RowOutputs(lead.numel())
    map_rows(lambda values: {"position": density.unconstrain(values)}, read, results, has_radii)
    positions = results.complete["position"].unflatten(0, lead)
    is_unused = normalization.mark_unused_coordinates(replay)
    positions[..., is_unused] = normal_like(positions[..., is_unused], generator)
    if not (is_finite := positions.isfinite().all((0, 1))).all():
        raise ModelError(
            f"Some draws of {layout.find_sites_at(~is_finite)} were rounded onto the edge of their "
            "support, where the density cannot be recovered. Use float64, or a prior that keeps "
            "off it."
        )
    return positions


def _make_target(run: FinishedRun, replay: Replay, positions: Tensor) -> Target:
    """Return the model's target, compiled if that gives Python's energies at two of the draws."""
    scored = tuple(site["name"] for site in iter_scored_sites(replay.trace))
    density = replace(replay.density, unused_entries=replay.unused_entries, scored=scored)
    model = ModelPotential(density, positions[-1, 0])
    if run.may_compile:
        model.try_tracing(positions[[0, len(positions) // 2], -1])
    return Target(model)


def _fit_reparam(coordinates: Coordinates, positions: Tensor) -> Reparameterization | None:
    """Fit the model's reparameterization, if it has one, to ``(draws, chains, dim)`` positions."""
    if not coordinates.transforms:
        return None
    positions = positions[
        :: max(positions[..., 0].numel() // thresholds.LAST_WINDOW.draws_in_all, 1)
    ]
    points, count = positions.flatten(0, 1), thresholds.MONTE_CARLO_SAMPLES
    first = coordinates.make_reparam([points[:count], points[-count:]])
    mapped = coordinates.convert(points, None, first)
    gradients = coordinates.target(first)(mapped)[1].nan_to_num(0.0, 0.0, 0.0)
    draws = WindowDraws(mapped, mapped - mapped.mean(0), gradients, len(points), len(points))
    return fit_to_positions(coordinates, first, mapped.view_as(positions), draws)


def _list_doubts(
    run: FinishedRun, target: Target, draws: Tensor, generator: np.random.Generator
) -> Iterator[str]:
    """Yield each reason why the draws may not represent the whole posterior."""
    findings: list[Diagnosis] = [*run.get_findings(), *diagnose_run(run.samples)]
    kinds = {finding.kind for finding in findings}
    if "labels" in kinds:
        yield _LABELS
    if kinds & {"modes", "search"}:
        yield _MODES
    if others := [each.text for each in findings if each.kind not in ("labels", "modes", "search")]:
        yield f"The draws themselves are in doubt. {others[0]}"
    if not run.has_searched_for_modes and _misses_a_mode(target, draws, generator):
        yield f"{_MODES} If the chains kept one labelling of K components, add log K!."


def _misses_a_mode(target: Target, draws: Tensor, generator: np.random.Generator) -> bool:
    """Search for modes as warm-up does, and return whether any chain never came near one."""
    budget = make_budget(HAMS(lambda: None)._settings, target, thresholds.USUAL_WARMUP_DRAWS, 1)
    starts = add_starts(target, target.layout, draws[-1, :1], thresholds.FEWEST_STARTS)
    search = search_for_modes(target, starts, Structure("diagonal"), budget, generator)
    optima = [mode.optimum for mode in search.major_modes]
    distances = [((draws - each.best) / optima[0].scale).norm(dim=-1) for each in optima]
    nearest = torch.stack(distances).argmin(0)
    return not search.is_finished or any(len(chain.unique()) < len(optima) for chain in nearest.T)
