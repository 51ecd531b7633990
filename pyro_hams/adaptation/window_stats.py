"""A window of warm-up: rounds of steps that tune the step size, then what the draws show."""

from math import ceil, inf, log, sqrt
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.adaptation.mass_matrix.indicator_scales import without_gains
from pyro_hams.adaptation.mass_matrix.selection import WindowDraws
from pyro_hams.adaptation.step_size import Feedback, Tuner, TunerState
from pyro_hams.autocorrelation import integrated_time, slowest_series
from pyro_hams.mcmc.discrete.step import OnContinuous
from pyro_hams.mcmc.dynamics.schemes import Scheme
from pyro_hams.mcmc.loops.python import Record
from pyro_hams.mcmc.metrics.linalg import on_host
from pyro_hams.mcmc.metrics.linear_maps import (
    Dense,
    IndicatorScaledMetric,
    Preconditioner,
    without_switches,
)
from pyro_hams.mcmc.stepper import ChainState, Steppable, Stepper
from pyro_hams.mcmc.tuning import Tuning
from pyro_hams.model.layout import Layout

FEWEST_ROWS = 4
JUMP_RATE = 0.05
"""Of tuning the jumps of discrete entries. Each then wavers by about a quarter."""
_STORED_ELEMENTS = 2**22
_LONGEST_ROUND = 4096
_SCREENED = 48
_COMPARED_CHAINS = 32
_FINE_ROWS = _FINE_COORDINATES = 256
_SMALLEST_STEP = 1e-30
_DRIFT = 1.5  # In deviations of the energy, between a window's halves. Chance hardly reaches it.
_CALM, _JUMP = 2e-3, 0.5  # Energy errors. A smooth density seldom has two calm, then a jump.
_AT_AN_EDGE = 0.08  # Of the proposals: about a quarter of the rejections
_TAIL = 0.05  # Of the draws, at either end of a coordinate
_STIFF = 0.65  # A tail's acceptance rate over the mean rate. Near a Gaussian it is above 0.75.
_ROUGHNESS = 0.1  # The squared force's relative variance beyond twice a Gaussian's
_MOST_ROWS, _FEWEST_STORED_ROWS = 1024, 24
_STAIR_STIFFNESS = 4  # Steps half as long as its spread, so that a staircase causes few rejections
_LONGEST_WAIT_FOR_STAIRS = 64  # In steps. The user has been told to sum such a site out.


class WindowConfig(NamedTuple):
    """How a window steps and tunes. Without a ``tuner`` the step size is held."""

    scheme: Scheme
    tuner: Tuner | None
    target_accept_prob: float
    max_step_size: float
    metropolis: bool = True


class Window(NamedTuple):
    """A window in progress. It stores the chains after every ``thin`` steps.

    A large model leaves room for few rows, too far apart to show how fast it mixes. Its
    ``followed`` coordinates are then stored ``finer`` times as often, in ``series``.
    """

    rounds: int
    rows_per_round: int
    thin: int
    opening: tuple[ChainState, Tuning]  # From which a resumed run repeats it
    tuner_memory: tuple[float, ...] = ()
    positions: tuple[Tensor, ...] = ()
    gradients: tuple[Tensor, ...] = ()
    energies: tuple[Tensor, ...] = ()
    acceptances: tuple[Tensor, ...] = ()  # Of the steps that led to each stored position
    edges: int = 0  # The proposals that met an edge of the support, or a jump in the density
    finer: int = 1
    followed: Tensor | None = None
    series: tuple[Tensor, ...] = ()

    @property
    def steps(self) -> int:
        return self.rounds * self.rows_per_round * self.thin

    @property
    def share_done(self) -> float:
        return len(self.acceptances) / self.rounds


class WindowSummary(NamedTuple):
    """What a finished window shows."""

    window_draws: WindowDraws
    autocorrelation_time: float  # Steps per independent draw in the slowest coordinate
    slowest: Tensor  # The indices of the slowest coordinates, the slowest first
    drifting: bool
    heavy_tailed_gradient: (
        bool  # The force has heavy tails, so rare slow spells may have been missed.
    )
    acceptance: float
    low_tail_acceptance: bool  # In a slow coordinate. Steps that suit the bulk fail there.
    hits_boundary: bool  # Many rejections are at an edge, which no shorter step would avoid.


def open_window(
    steps: int,
    chain_state: ChainState,
    tuning: Tuning,
    rounds: int,
    previous_slowest: Tensor | None = None,
) -> Window:
    """A window of about ``steps`` steps, thinned so that its draws take bounded memory."""
    position = chain_state.chains.position
    most_rows = min(max(_STORED_ELEMENTS // position.numel(), _FEWEST_STORED_ROWS), _MOST_ROWS)
    thin = ceil(steps / most_rows)
    dim = position.shape[1]
    finer = min(thin, ceil(_FINE_ROWS / most_rows)) if dim > _FINE_COORDINATES else 1
    thin = finer * ceil(thin / finer)
    rows = max(FEWEST_ROWS, round(steps / thin))
    rounds = min(max(min(rounds, steps // 6), steps // _LONGEST_ROUND, 1), rows)
    window = Window(rounds, max(1, round(rows / rounds)), thin, (chain_state, tuning))
    if finer == 1:
        return window
    spaced = np.linspace(0, dim - 1, _FINE_COORDINATES).astype(int).tolist()
    followed = dict.fromkeys(
        [*([] if previous_slowest is None else previous_slowest.tolist()), *spaced]
    )
    return window._replace(finer=finer, followed=torch.tensor([*followed], device=position.device))


def run_round(
    stepper: Stepper, rules: WindowConfig, window: Window, tuning: Tuning, chain_state: ChainState
) -> tuple[Window, Tuning, ChainState, Record]:
    chain_state, record = stepper.run(
        rules.scheme,
        tuning,
        chain_state,
        window.rows_per_round * window.finer,
        window.thin // window.finer,
        metropolis=rules.metropolis,
        jump_rate=JUMP_RATE,
    )
    if window.followed is not None:
        series = record.position[:, :_COMPARED_CHAINS, window.followed]
        window = window._replace(series=(*window.series, series))
        kept = [states[window.finer - 1 :: window.finer].clone() for states in record[:4]]
        record = Record._make([*kept, *record[4:]])
    probability = acceptance_probability(record.energy_error)
    acceptance = float(probability.mean())
    by_row = probability.unflatten(0, (len(record.position), -1)).mean(1)
    state = TunerState(tuning.step_size, window.tuner_memory)
    if rules.tuner is not None:
        cap = rules.max_step_size
        feedback = Feedback(acceptance, rules.target_accept_prob, len(record.energy_error), cap)
        state = rules.tuner(state, feedback)
        if not (isinstance(state, TunerState) and 0 < state.step_size < inf):
            raise ValueError(f"tuner must return a TunerState with a positive step size: {state!r}")
        tuning = tuning._replace(step_size=max(min(float(state.step_size), cap), _SMALLEST_STEP))
    window = window._replace(
        tuner_memory=tuple(map(float, state.memory)),
        positions=(*window.positions, record.position),
        gradients=(*window.gradients, record.gradient),
        energies=(*window.energies, record.potential),
        acceptances=(*window.acceptances, by_row),
        edges=window.edges + _sudden_errors(record.energy_error),
    )
    return window, tuning, chain_state, record


def _sudden_errors(energy_error: Tensor) -> int:
    """Errors that did not build up over the steps before, and so came from an edge or a jump."""
    before, after = (
        torch.maximum(energy_error[:-2].abs(), energy_error[1:-1].abs()),
        energy_error[2:],
    )
    return int(
        (
            (~after.isfinite() & (energy_error[1:-1].abs() < 1))
            | ((after > _JUMP) & (before < _CALM))
        ).sum()
    )


def acceptance_probability(energy_error: Tensor) -> Tensor:
    return torch.where(energy_error.isfinite(), (-energy_error).exp().clamp(max=1), 0)


def summarise(
    target: Steppable,
    rules: WindowConfig,
    window: Window,
    tuning: Tuning,
    previous_slowest: Tensor | None = None,
) -> WindowSummary:
    positions, energies = torch.cat(window.positions), torch.cat(window.energies)
    if rules.scheme.form.gradients_at == "ends":
        gradients = torch.cat(window.gradients)
    else:
        gradients = target(positions.flatten(0, 1))[1].view_as(positions).nan_to_num(0, 0, 0)
    (rows, chains, _), layout = positions.shape, target.layout
    smooth = layout.continuous_part
    if layout.has_discrete:  # Their updates may lead to a point whose gradient is NaN.
        gradients = gradients.nan_to_num(0, 0, 0)
    settled = layout.with_continuous(
        positions,
        _without_flat_directions(smooth(positions), smooth(gradients), tuning.preconditioner),
    )
    centres = settled.mean(0)
    draws = settled - centres
    has_gradient = torch.where(layout.is_discrete, draws, gradients).abs().amax((0, 1)) > 0
    time, slowest = _slowest_time(draws, centres - centres.mean(0), has_gradient, previous_slowest)
    if (stairs := target.density.staircase_coordinates) is not None:
        # A staircase's gradient says nothing of its width, so the fits get a Gaussian's.
        pull = _STAIR_STIFFNESS * draws / draws.square().mean((0, 1))
        gradients = torch.where(stairs, pull.nan_to_num(0.0, 0.0, 0.0), gradients)
        others = _slowest_time(draws, centres - centres.mean(0), has_gradient & ~stairs, None)[0]
        time = max(others, min(time, _LONGEST_WAIT_FOR_STAIRS / window.thin))
    if window.followed is not None:
        time, closely = _slowest_followed(
            window, window.followed, has_gradient, previous_slowest is not None
        )
        slowest = torch.cat([closely[: _SCREENED // 3], slowest])
    window_draws = WindowDraws(
        points=positions.flatten(0, 1),
        draws=smooth(draws).flatten(0, 1),
        gradients=smooth(gradients - gradients.mean(0)).flatten(0, 1),
        effective=rows * chains / (max(time, 1) if window.finer > 1 else time),
        cost=window.steps * chains,
    )
    early, late = energies[: rows // 2], energies[rows // 2 :]
    spread, dim = late.std(0).median() + 1, layout.continuous.dim
    forces = squared_forces(
        as_met_by(tuning.preconditioner, window_draws, layout), tuning.preconditioner
    )
    return WindowSummary(
        window_draws=window_draws,
        autocorrelation_time=time * window.thin,
        slowest=slowest,
        drifting=bool((early.mean(0) - late.mean(0)).abs().median() > _DRIFT * spread),
        heavy_tailed_gradient=dim > 0 and is_rough(forces, dim),
        acceptance=float(torch.cat(window.acceptances[window.rounds // 2 :]).mean()),
        low_tail_acceptance=_has_stiff_tail(
            torch.cat(window.acceptances), positions[..., slowest[:4]]
        ),
        hits_boundary=stairs is not None
        or window.edges > _AT_AN_EDGE * window.steps * chains / tuning.length,
    )


def _has_stiff_tail(acceptance: Tensor, series: Tensor) -> bool:
    order = series.flatten(0, 1).argsort(0)
    count = ceil(_TAIL * len(order))
    in_tails = acceptance.flatten()[torch.cat([order[:count], order[-count:]], 1)].mean(0)
    return bool((in_tails < _STIFF * acceptance.mean()).any())


def _without_flat_directions(
    positions: Tensor, gradients: Tensor, preconditioner: Preconditioner
) -> Tensor:
    """Remove the drift along combinations that feel no force, which no warm-up would settle."""
    dim = positions.shape[-1]
    preconditioner = without_switches(preconditioner)
    if not isinstance(preconditioner, Dense) or dim == 1:
        return positions
    factor = on_host(preconditioner.matrix)
    forces = on_host(gradients.flatten(0, 1)) @ factor
    if len(forces[:, 0].unique()) < 2 * dim or not forces.square().sum().isfinite():
        return positions
    values, vectors = torch.linalg.eigh(forces.T @ forces / len(forces))
    flat = vectors[:, values < 10 * torch.finfo(positions.dtype).eps ** 0.7]
    if not 0 < flat.shape[1] < dim:
        return positions
    projection = (factor @ flat @ flat.T @ factor.inverse()).to(positions)
    return positions - positions @ projection.T


def _slowest_followed(
    window: Window, followed: Tensor, has_gradient: Tensor, led_by_suspects: bool
) -> tuple[float, Tensor]:
    """As ``_slowest_time``, from the closely stored series."""
    series = torch.cat(window.series)
    centres = series.mean(0)
    previous_slowest = torch.arange(2, device=series.device) if led_by_suspects else None
    offsets = centres - centres.mean(0)
    time, slowest = _slowest_time(
        series - centres, offsets, has_gradient[followed], previous_slowest
    )
    return time / window.finer, followed[slowest]


def _slowest_time(
    draws: Tensor, offsets: Tensor, has_gradient: Tensor, previous_slowest: Tensor | None
) -> tuple[float, Tensor]:
    """The largest autocorrelation time, in rows, of the draws and of their sizes.

    ``draws`` are centred within each chain, and ``offsets`` are the chains' differences. A
    coordinate that never ``has_gradient`` a force is flat, and no length of run would settle it.
    ``previous_slowest`` were the slowest in the window before.
    """
    candidates = (
        has_gradient.nonzero()[:, 0]
        if has_gradient.any()
        else torch.arange(len(has_gradient), device=has_gradient.device)
    )
    draws, offsets = draws[:, :_COMPARED_CHAINS], offsets[:_COMPARED_CHAINS]
    sizes, draws = draws.abs(), draws + offsets
    by_value, by_size = (
        candidates[slowest_series(series if has_gradient.all() else series[..., candidates], count)]
        for series, count in ((draws, _SCREENED), (sizes, _SCREENED // 3))
    )
    previous_slowest = candidates[:0] if previous_slowest is None else previous_slowest[:2]
    series = torch.cat(
        [draws[..., by_value], sizes[..., by_size], draws[..., previous_slowest]], -1
    )
    series = on_host(series)
    # Short windows hide slow mixing unless chains are compared, but separate modes never mix.
    within = integrated_time(series, pooled=False)
    times = torch.minimum(integrated_time(series, pooled=True), 2 * within)
    times, of_suspects = times.split([len(times) - len(previous_slowest), len(previous_slowest)])
    times, order = times.sort(descending=True)

    # The largest of many noisy estimates overstates, the more so the more are close to it.
    # Suspects were chosen on other draws, so their estimates need no such correction.
    noise = sqrt(3 * max(float(times[0]), 1) / (len(series) * series.shape[1]))
    if len(candidates) > _SCREENED:
        rivals = float((times > times[0] / 2).to(times).mean()) * 2 * len(candidates)
    else:
        rivals = float((times * (1 + 2 * min(noise, 0.2)) > times[0]).sum())
    time = float(times[0]) / (1 + min(noise, 0.3) * sqrt(2 * log(max(rivals, 1))))
    slowest = torch.cat([by_value, by_size])[order.to(has_gradient.device)]
    return max(time, 0.5, *of_suspects.tolist()), slowest


def as_met_by(
    preconditioner: Preconditioner, window_draws: WindowDraws, layout: Layout
) -> WindowDraws:
    if not isinstance(preconditioner, IndicatorScaledMetric):
        return window_draws
    return without_gains(window_draws, layout, *preconditioner[1:])


def sampled_rows(window_draws: WindowDraws) -> slice:
    rows, dim = window_draws.gradients.shape
    return slice(None, None, max(1, rows // max(32, 2**15 // max(dim, 1))) | 1)


def squared_forces(window_draws: WindowDraws, preconditioner: Preconditioner) -> Tensor:
    return (
        preconditioner.transpose(window_draws.gradients[sampled_rows(window_draws)])
        .square()
        .sum(-1)
    )


def is_rough(forces: Tensor, dim: int) -> bool:
    """Whether the squared force varies far more than a Gaussian's, whose share is 2/dim."""
    return bool(forces.var() / forces.mean() ** 2 > _ROUGHNESS + 4 / dim)


def conditional_scale(window_draws: WindowDraws, previous: Tensor) -> Tensor:
    """Each coordinate's standard deviation given the others, from the spread of its gradient."""
    scale = window_draws.gradients.square().mean(0).rsqrt()
    spread = window_draws.draws.square().mean(0).sqrt()
    # Before the chain has moved far, gradients vary too little to say much.
    scale = torch.minimum(scale, (scale * spread).sqrt())
    return torch.where(scale.isfinite() & (scale > 0), scale, previous)


def with_preconditioner(
    chain_state: ChainState, preconditioner: Preconditioner, layout: Layout
) -> ChainState:
    chains = chain_state.chains
    whitened_grad = OnContinuous(preconditioner, layout, chains.position).transpose(chains.gradient)
    return chain_state.at(chains._replace(whitened_grad=whitened_grad))
