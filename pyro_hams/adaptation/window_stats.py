"""Run one window of warm-up, and summarize what its draws show.

``open_window`` plans the window's rounds and storage. ``run_round`` takes the steps of one round
and updates the step size. ``summarize_window`` then measures what the schedule and the refit need:
the autocorrelation time of the slowest coordinate, whether the energy still drifts, and three signs
that the target is far from a Gaussian. Those are a heavy-tailed gradient, low acceptance in a tail,
and proposals that hit a boundary.

A *row* is one stored state of all chains. Tensors of rows have the shape ``(rows, chains, dim)``.
"""

from math import ceil, inf, log, sqrt
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.adaptation.mass_matrix.indicator_scales import divide_out_scale_ratios
from pyro_hams.adaptation.mass_matrix.selection import WindowDraws
from pyro_hams.adaptation.step_size import Feedback, Tuner, TunerState
from pyro_hams.autocorrelation import estimate_autocorrelation_time, find_slowest_series
from pyro_hams.mcmc.discrete.step import ContinuousPartMap
from pyro_hams.mcmc.dynamics.schemes import Scheme
from pyro_hams.mcmc.loops.python import StepRecord
from pyro_hams.mcmc.metrics.linalg import to_host
from pyro_hams.mcmc.metrics.linear_maps import (
    Dense,
    IndicatorScaledMetric,
    Preconditioner,
    strip_indicator_scaling,
)
from pyro_hams.mcmc.stepper import ChainState, Stepper
from pyro_hams.mcmc.tuning import Tuning
from pyro_hams.model.layout import Layout
from pyro_hams.target.target import Target

FEWEST_ROWS = 4
# The proposal scales of discrete entries adapt at this rate, at which each fluctuates by about a
# quarter of its value.
PROPOSAL_ADAPTATION_RATE = 0.05
# A window's positions are thinned to about this many numbers, within the limits on rows below.
_STORED_ELEMENTS = 2**22
# A window is split into enough rounds that each has at most about this many steps.
_LONGEST_ROUND = 4096
# A cheap screen picks this many coordinates as likely to be slowest, and only they get a full
# estimate of the autocorrelation time.
_SCREENED = 48
# Autocorrelation times are estimated from at most this many chains.
_COMPARED_CHAINS = 32
# If a large model leaves room for fewer than 256 rows, about 256 of its coordinates are stored more
# often. See ``Window``.
_FINE_ROWS = _FINE_COORDINATES = 256
_SMALLEST_STEP = 1e-30
# The energy is drifting if its means over the two halves of a window differ by this many standard
# deviations. Chance alone hardly ever reaches that.
_DRIFT = 1.5
# On a smooth density, two energy errors below the first value are seldom followed by one above the
# second. That pattern marks a discontinuity.
_TINY_ERROR = 2e-3
# A boundary matters if this fraction of the proposals hit it, which is about a quarter of the
# rejections.
_BOUNDARY_FRACTION = 0.08
# A tail is this fraction of the draws, at either end of a coordinate's range.
_TAIL = 0.05
# Acceptance in a tail is low if it is below this fraction of the mean rate. Near a Gaussian the
# fraction is above 0.75.
_LOW_TAIL_ACCEPTANCE = 0.65
# The gradient is heavy-tailed if the relative variance of its squared norm exceeds twice a
# Gaussian's by this much.
_EXCESS_VARIANCE = 0.1
_MOST_ROWS, _FEWEST_STORED_ROWS = 1024, 24
# A coordinate on which the likelihood is piecewise constant is given this many times the curvature
# of a Gaussian with its variance. Its conditional scale is then half its standard deviation, and
# the shorter steps keep rejections at the discontinuities few.
_PIECEWISE_CURVATURE = 4
# Such a coordinate's autocorrelation time counts for at most this many steps. A warning has already
# told the user to marginalize the site.
_LONGEST_PIECEWISE_TIME = 64


class WindowConfig(NamedTuple):
    """How a window steps and tunes. Without a ``tuner`` the step size is held."""

    scheme: Scheme
    tuner: Tuner | None
    target_accept_prob: float
    max_step_size: float
    metropolis: bool = True


class Window(NamedTuple):
    """A window in progress. It stores a row after every ``thin`` steps.

    A large model leaves room for few rows, too far apart to show how fast it mixes. The ``tracked``
    coordinates are then stored ``oversampling`` times as often, in ``series``. ``series`` and the
    other tuples of tensors gain one entry in each round.
    """

    rounds: int
    rows_per_round: int
    thin: int
    # The window began in this state, from which a resumed run repeats it.
    opening: tuple[ChainState, Tuning]
    tuner_memory: tuple[float, ...] = ()
    positions: tuple[Tensor, ...] = ()
    gradients: tuple[Tensor, ...] = ()
    energies: tuple[Tensor, ...] = ()
    # These are the mean acceptance probabilities of the steps that led to each row.
    acceptances: tuple[Tensor, ...] = ()
    # This counts the proposals that hit a boundary of the support or a discontinuity in the
    # density.
    boundary_hits: int = 0
    oversampling: int = 1
    tracked: Tensor | None = None
    series: tuple[Tensor, ...] = ()

    @property
    def steps(self) -> int:
        return self.rounds * self.rows_per_round * self.thin

    @property
    def fraction_done(self) -> float:
        return len(self.acceptances) / self.rounds


class WindowSummary(NamedTuple):
    """What a finished window shows."""

    window_draws: WindowDraws
    # The slowest coordinate takes this many steps for each independent draw.
    autocorrelation_time: float
    # These are the indices of the slowest coordinates, the slowest first.
    slowest: Tensor
    # The mean energy changed between the window's halves, so the chains have not converged.
    drifting: bool
    # This is the mean acceptance probability over the second half of the window.
    acceptance: float
    # The step size that suits the bulk is often rejected in a tail of a slow coordinate.
    low_tail_acceptance: bool
    # Many rejections come from a boundary or a discontinuity, which no shorter step would avoid.
    hits_boundary: bool


def open_window(
    steps: int,
    chain_state: ChainState,
    tuning: Tuning,
    rounds: int,
    previous_slowest: Tensor | None = None,
) -> Window:
    """Return an empty window of about ``steps`` steps, thinned so that its memory is bounded.

    If only some coordinates can be tracked closely, they are the previous window's slowest,
    followed by an evenly spaced sample of all.
    """
    position = chain_state.chains.position
    most_rows = min(max(_STORED_ELEMENTS // position.numel(), _FEWEST_STORED_ROWS), _MOST_ROWS)
    thin = ceil(steps / most_rows)
    dim = position.shape[1]
    oversampling = min(thin, ceil(_FINE_ROWS / most_rows)) if dim > _FINE_COORDINATES else 1
    thin = oversampling * ceil(thin / oversampling)
    rows = max(FEWEST_ROWS, round(steps / thin))
    rounds = min(max(min(rounds, steps // 6), steps // _LONGEST_ROUND, 1), rows)
    window = Window(rounds, max(1, round(rows / rounds)), thin, (chain_state, tuning))
    if oversampling == 1:
        return window
    spaced = np.linspace(0, dim - 1, _FINE_COORDINATES).astype(int).tolist()
    tracked = dict.fromkeys(
        [*([] if previous_slowest is None else previous_slowest.tolist()), *spaced]
    )
    return window._replace(
        oversampling=oversampling, tracked=torch.tensor([*tracked], device=position.device)
    )


def run_round(
    stepper: Stepper, config: WindowConfig, window: Window, tuning: Tuning, chain_state: ChainState
) -> tuple[Window, Tuning, ChainState, StepRecord]:
    """Take one round of steps, store its rows in the window, and update the step size."""
    chain_state, record = stepper.run(
        config.scheme,
        tuning,
        chain_state,
        window.rows_per_round * window.oversampling,
        window.thin // window.oversampling,
        metropolis=config.metropolis,
        jump_tuning_rate=PROPOSAL_ADAPTATION_RATE,
    )
    if window.tracked is not None:
        series = record.position[:, :_COMPARED_CHAINS, window.tracked]
        window = window._replace(series=(*window.series, series))
        kept = [
            states[window.oversampling - 1 :: window.oversampling].clone() for states in record[:4]
        ]
        record = StepRecord._make([*kept, *record[4:]])
    probability = acceptance_probability(record.energy_error)
    acceptance = float(probability.mean())
    by_row = probability.unflatten(0, (len(record.position), -1)).mean(1)
    state = TunerState(tuning.step_size, window.tuner_memory)
    if config.tuner is not None:
        cap = config.max_step_size
        feedback = Feedback(acceptance, config.target_accept_prob, len(record.energy_error), cap)
        state = config.tuner(state, feedback)
        if not (isinstance(state, TunerState) and 0 < state.step_size < inf):
            raise ValueError(f"tuner must return a TunerState with a positive step size: {state!r}")
        tuning = tuning._replace(step_size=max(min(float(state.step_size), cap), _SMALLEST_STEP))
    window = window._replace(
        tuner_memory=tuple(map(float, state.memory)),
        positions=(*window.positions, record.position),
        gradients=(*window.gradients, record.gradient),
        energies=(*window.energies, record.potential),
        acceptances=(*window.acceptances, by_row),
        boundary_hits=window.boundary_hits + _count_boundary_hits(record.energy_error),
    )
    return window, tuning, chain_state, record


def _count_boundary_hits(energy_error: Tensor) -> int:
    """Count the energy errors that appear abruptly, which mark a boundary or a discontinuity.

    An error that comes from high curvature builds up over the steps before it. So an error counts
    if it is not finite and follows a moderate one, or is large and follows two tiny ones.
    """
    before, after = (
        torch.maximum(energy_error[:-2].abs(), energy_error[1:-1].abs()),
        energy_error[2:],
    )
    return int(
        (
            (~after.isfinite() & (energy_error[1:-1].abs() < 1))
            | ((after > log(2)) & (before < _TINY_ERROR))
        ).sum()
    )


def acceptance_probability(energy_error: Tensor) -> Tensor:
    """Return the Metropolis acceptance probability, which is zero if the error is not finite."""
    return torch.where(energy_error.isfinite(), (-energy_error).exp().clamp(max=1), 0)


def summarize_window(
    target: Target,
    config: WindowConfig,
    window: Window,
    tuning: Tuning,
    previous_slowest: Tensor | None = None,
) -> WindowSummary:
    """Measure a finished window, and collect its draws and gradients for the refit."""
    positions, energies = torch.cat(window.positions), torch.cat(window.energies)
    if config.scheme.form.gradients_at == "ends":
        gradients = torch.cat(window.gradients)
    else:
        # These schemes take no gradient at the stored positions, so the gradients are computed
        # here.
        gradients = target(positions.flatten(0, 1))[1].view_as(positions).nan_to_num(0, 0, 0)
    (rows, chains, _), layout = positions.shape, target.layout
    continuous = layout.continuous_part
    # A discrete update may lead to a point whose gradient is NaN.
    if layout.has_discrete:
        gradients = gradients.nan_to_num(0, 0, 0)
    projected = layout.replace_continuous(
        positions,
        _remove_flat_directions(
            continuous(positions), continuous(gradients), tuning.preconditioner
        ),
    )
    centres = projected.mean(0)
    draws = projected - centres
    has_gradient = torch.where(layout.is_discrete, draws, gradients).abs().amax((0, 1)) > 0
    time, slowest = _estimate_autocorrelation_time(
        draws, centres - centres.mean(0), has_gradient, previous_slowest
    )
    if (is_piecewise := target.density.piecewise_constant_mask) is not None:
        # Where the likelihood is piecewise constant, the gradient says nothing about the
        # posterior's width. The fits are given the gradient of a Gaussian in its place.
        gaussian_gradients = _PIECEWISE_CURVATURE * draws / draws.square().mean((0, 1))
        gradients = torch.where(
            is_piecewise, gaussian_gradients.nan_to_num(0.0, 0.0, 0.0), gradients
        )
        smooth_time = _estimate_autocorrelation_time(
            draws, centres - centres.mean(0), has_gradient & ~is_piecewise, None
        )[0]
        time = max(smooth_time, min(time, _LONGEST_PIECEWISE_TIME / window.thin))
    if window.tracked is not None:
        time, slowest_tracked = _estimate_tracked_time(
            window, window.tracked, has_gradient, previous_slowest is not None
        )
        slowest = torch.cat([slowest_tracked[: _SCREENED // 3], slowest])
    window_draws = WindowDraws(
        points=positions.flatten(0, 1),
        draws=continuous(draws).flatten(0, 1),
        gradients=continuous(gradients - gradients.mean(0)).flatten(0, 1),
        effective=rows * chains / (max(time, 1) if window.oversampling > 1 else time),
        cost=window.steps * chains,
    )
    early, late = energies[: rows // 2], energies[rows // 2 :]
    spread = late.std(0).median() + 1
    return WindowSummary(
        window_draws=window_draws,
        autocorrelation_time=time * window.thin,
        slowest=slowest,
        drifting=bool((early.mean(0) - late.mean(0)).abs().median() > _DRIFT * spread),
        acceptance=float(torch.cat(window.acceptances[window.rounds // 2 :]).mean()),
        low_tail_acceptance=_has_low_tail_acceptance(
            torch.cat(window.acceptances), positions[..., slowest[:4]]
        ),
        hits_boundary=is_piecewise is not None
        or window.boundary_hits > _BOUNDARY_FRACTION * window.steps * chains / tuning.length,
    )


def _has_low_tail_acceptance(acceptance: Tensor, series: Tensor) -> bool:
    """Return whether acceptance is far below its mean in either tail of any of these series."""
    order = series.flatten(0, 1).argsort(0)
    count = ceil(_TAIL * len(order))
    in_tails = acceptance.flatten()[torch.cat([order[:count], order[-count:]], 1)].mean(0)
    return bool((in_tails < _LOW_TAIL_ACCEPTANCE * acceptance.mean()).any())


def _remove_flat_directions(
    positions: Tensor, gradients: Tensor, preconditioner: Preconditioner
) -> Tensor:
    """Project out any directions along which the density is constant.

    A chain wanders freely along such a direction, so it would look like slow mixing that no warm-up
    could cure. The directions are the null space of the whitened gradients' second moments. They
    are looked for only under a ``Dense`` preconditioner, where the dimension is small enough.
    """
    dim = positions.shape[-1]
    preconditioner = strip_indicator_scaling(preconditioner)
    if not isinstance(preconditioner, Dense) or dim == 1:
        return positions
    factor = to_host(preconditioner.matrix)
    whitened_grads = to_host(gradients.flatten(0, 1)) @ factor
    if len(whitened_grads[:, 0].unique()) < 2 * dim or not whitened_grads.square().sum().isfinite():
        return positions
    values, vectors = torch.linalg.eigh(whitened_grads.T @ whitened_grads / len(whitened_grads))
    flat = vectors[:, values < 10 * torch.finfo(positions.dtype).eps ** 0.7]
    if not 0 < flat.shape[1] < dim:
        return positions
    projection = (factor @ flat @ flat.T @ factor.inverse()).to(positions)
    return positions - positions @ projection.T


def _estimate_tracked_time(
    window: Window, tracked: Tensor, has_gradient: Tensor, has_previous: bool
) -> tuple[float, Tensor]:
    """Apply ``_estimate_autocorrelation_time`` to the tracked coordinates. The time is in rows.

    If ``has_previous`` is true, the first tracked coordinates are the previous window's slowest.
    """
    series = torch.cat(window.series)
    centres = series.mean(0)
    previous_slowest = torch.arange(2, device=series.device) if has_previous else None
    offsets = centres - centres.mean(0)
    time, slowest = _estimate_autocorrelation_time(
        series - centres, offsets, has_gradient[tracked], previous_slowest
    )
    return time / window.oversampling, tracked[slowest]


def _estimate_autocorrelation_time(
    draws: Tensor, offsets: Tensor, has_gradient: Tensor, previous_slowest: Tensor | None
) -> tuple[float, Tensor]:
    """Return the largest autocorrelation time, in rows, and the slowest coordinates in order.

    ``draws`` are centred within each chain, and ``offsets`` are the chains' means less the overall
    mean. Both the draws and their absolute values are examined, since a chain can cross the mean
    often while its distance from the mean changes slowly. Coordinates outside the mask
    ``has_gradient`` are ignored: the density is flat in them, so no length of run would converge.
    ``previous_slowest`` lists the slowest coordinates of the previous window.
    """
    candidates = (
        has_gradient.nonzero()[:, 0]
        if has_gradient.any()
        else torch.arange(len(has_gradient), device=has_gradient.device)
    )
    draws, offsets = draws[:, :_COMPARED_CHAINS], offsets[:_COMPARED_CHAINS]
    magnitudes, draws = draws.abs(), draws + offsets
    by_value, by_magnitude = (
        candidates[
            find_slowest_series(series if has_gradient.all() else series[..., candidates], count)
        ]
        for series, count in ((draws, _SCREENED), (magnitudes, _SCREENED // 3))
    )
    previous_slowest = candidates[:0] if previous_slowest is None else previous_slowest[:2]
    series = torch.cat(
        [draws[..., by_value], magnitudes[..., by_magnitude], draws[..., previous_slowest]], -1
    )
    series = to_host(series)
    # A short window hides slow mixing unless disagreement between the chains counts too. But chains
    # in separate modes never agree, so that may at most double the within-chain estimate.
    within = estimate_autocorrelation_time(series, pooled=False)
    times = torch.minimum(estimate_autocorrelation_time(series, pooled=True), 2 * within)
    times, previous_times = times.split([len(times) - len(previous_slowest), len(previous_slowest)])
    times, order = times.sort(descending=True)

    # The largest of n noisy estimates is too high by about sqrt(2 log n) standard errors. Here
    # ``noise`` is the relative standard error, and n is the number of ``rivals``: the series that
    # are close enough to have come first. The previous window's slowest coordinates were picked on
    # other draws, so their estimates need no such correction.
    noise = sqrt(3 * max(float(times[0]), 1) / (len(series) * series.shape[1]))
    if len(candidates) > _SCREENED:
        rivals = float((times > times[0] / 2).to(times).mean()) * 2 * len(candidates)
    else:
        rivals = float((times * (1 + 2 * min(noise, 0.2)) > times[0]).sum())
    time = float(times[0]) / (1 + min(noise, 0.3) * sqrt(2 * log(max(rivals, 1))))
    slowest = torch.cat([by_value, by_magnitude])[order.to(has_gradient.device)]
    return max(time, 0.5, *previous_times.tolist()), slowest


def remove_indicator_scales(
    preconditioner: Preconditioner, window_draws: WindowDraws, layout: Layout
) -> WindowDraws:
    """Return the draws as the inner preconditioner sees them, with any indicator scales removed."""
    if not isinstance(preconditioner, IndicatorScaledMetric):
        return window_draws
    return divide_out_scale_ratios(window_draws, layout, *preconditioner[1:])


def _subsample_rows(window_draws: WindowDraws) -> slice:
    """Return a slice that thins the draws enough to make statistics of their gradients cheap.

    Rows of different chains are interleaved, so the stride is odd, lest it pick the same few of an
    even number of chains.
    """
    rows, dim = window_draws.gradients.shape
    return slice(None, None, max(1, rows // max(32, 2**15 // max(dim, 1))) | 1)


def compute_squared_grad_norms(window_draws: WindowDraws, preconditioner: Preconditioner) -> Tensor:
    """Return the squared norm of the whitened gradient at a subsample of the draws."""
    return (
        preconditioner.transpose(window_draws.gradients[_subsample_rows(window_draws)])
        .square()
        .sum(-1)
    )


def has_heavy_tails(squared_norms: Tensor, dim: int) -> bool:
    """Return whether the squared gradient norms vary far more than they would on a Gaussian.

    On a well-whitened Gaussian they are chi-squared, with a variance of 2 / dim times the squared
    mean.
    """
    return bool(squared_norms.var() / squared_norms.mean() ** 2 > _EXCESS_VARIANCE + 4 / dim)


def estimate_conditional_scale(window_draws: WindowDraws, previous: Tensor) -> Tensor:
    """Estimate each coordinate's standard deviation given the others, from its gradients.

    On a Gaussian it is one over the gradient's standard deviation. A coordinate with no usable
    estimate keeps its ``previous`` one.
    """
    scale = window_draws.gradients.square().mean(0).rsqrt()
    spread = window_draws.draws.square().mean(0).sqrt()
    # A chain that has not moved far sees nearly constant gradients, which overstates the scale. The
    # geometric mean with the draws' own spread does not have that fault, so it serves as a cap.
    scale = torch.minimum(scale, (scale * spread).sqrt())
    return torch.where(scale.isfinite() & (scale > 0), scale, previous)


def update_whitened_grad(
    chain_state: ChainState, preconditioner: Preconditioner, layout: Layout
) -> ChainState:
    """Recompute the chains' whitened gradients for a new preconditioner."""
    chains = chain_state.chains
    whitened_grad = ContinuousPartMap(preconditioner, layout, chains.position).transpose(
        chains.gradient
    )
    return chain_state.replace_chains(chains._replace(whitened_grad=whitened_grad))
