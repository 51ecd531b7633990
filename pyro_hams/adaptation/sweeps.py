"""Decide between joint steps and blocked sweeps (see ``mcmc/dynamics/sweep.py``).

The fitting windows take joint steps, since the fits need the gradient in every coordinate. If
counted work then predicts that sweeps would be quicker, the last window tries them. They are kept
if they prove to take less work for an independent draw. No clock is read, so a seed fixes the
choice.

The prediction takes an independent draw to need ``SWEEPS_PER_INDEPENDENT_DRAW * sqrt(m) + time /
k`` sweeps of k field steps, for m hyperparameters. ``time`` is the autocorrelation time of joint
steps.
"""

from functools import cache
from math import ceil
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_hams import thresholds
from pyro_hams.adaptation.mass_matrix.fisher import fisher_factor
from pyro_hams.adaptation.mass_matrix.selection import WindowDraws, step_work
from pyro_hams.adaptation.state import AdaptationState, Context
from pyro_hams.adaptation.window_stats import WindowSummary
from pyro_hams.devices import LAUNCHES_PER_STEP, estimate_latency
from pyro_hams.mcmc.dynamics.sweep import FittedForce, compute_ramps
from pyro_hams.mcmc.metrics.linalg import place_like, to_host
from pyro_hams.mcmc.metrics.linear_maps import Diagonal, LowRank, Preconditioner
from pyro_hams.mcmc.stepper import make_chains
from pyro_hams.mcmc.tuning import SweepTuning, Tuning
from pyro_hams.target.conditional import get_field_transform, split_model_work
from pyro_hams.target.target import Target


class JointSteps(NamedTuple):
    """The tuning that sweeps are tried against, and its autocorrelation time."""

    tuning: Tuning
    time: float


def estimate_step_work(target: Target, tuning: Tuning) -> float:
    """Return the multiplications in one chain's step, or in its sweep if it takes sweeps."""
    if tuning.sweep is None:
        work = step_work(target.work + target.discrete_work, target.layout.dim)
        # The factorization and its adjoint wait twice at each level, and four solves once.
        return work + _estimate_waits(target, steps=1, barriers_per_level=8)
    return _estimate_sweep_work(target, tuning.sweep.field_steps)


def _estimate_sweep_work(target: Target, field_steps: int) -> float:
    field, (hoisted, repeated) = get_field_transform(target.transforms), split_model_work(target)
    per_step = step_work(repeated + int(field.apply_work), target.layout.dim)
    earlier_transforms = target.work - target.model.work - field.work
    waits = _estimate_waits(target, 1 + field_steps, 3 + 2 * (1 + field_steps))
    return earlier_transforms + field.factor_work + hoisted + (1 + field_steps) * per_step + waits


def _estimate_waits(target: Target, steps: int, barriers_per_level: int) -> int:
    """Return the cost of a GPU's launches for these steps, and of walking the factor's levels."""
    device = target.layout.device
    has_levels = device.type != "cpu" and bool(target.is_field.any())
    levels = get_field_transform(target.transforms).num_levels if has_levels else 0
    return estimate_latency(device, steps * LAUNCHES_PER_STEP, levels * barriers_per_level)


def try_sweeps(
    context: Context, state: AdaptationState, summary: WindowSummary, steps_used: int
) -> tuple[AdaptationState, float] | None:
    """Return a state that takes sweeps and their predicted time, or None if they would not pay."""
    coordinates, settings, budget = context
    target, time = coordinates.target(state.reparam), summary.mixing.autocorrelation_time
    if not (settings.may_take_sweeps and state.reparam and coordinates.stages):
        return None
    if state.reparam.modes is not None:  # Each mode would need a factor of its own.
        return None
    num_hyperparameters, joint_work = (
        len(target.hyperparameters),
        estimate_step_work(target, state.tuning),
    )
    if target.layout.has_discrete or not 0 < num_hyperparameters <= thresholds.MAX_ALWAYS_DENSE_DIM:
        return None
    if joint_work < thresholds.NEGLIGIBLE_WORK:
        return None

    def predict_time(field_steps: int) -> float:
        return (
            thresholds.SWEEPS_PER_INDEPENDENT_DRAW * num_hyperparameters**0.5 + time / field_steps
        )

    @cache
    def predict_work(field_steps: int) -> float:
        return predict_time(field_steps) * _estimate_sweep_work(target, field_steps)

    # A sweep must fit in a draw, and the budget must have room for the trial and a window after it.
    room = (budget.steps - steps_used) // (2 * thresholds.LAST_WINDOW.fewest_steps)
    # Even where they cost next to nothing, a sweep needs no more steps than a whole draw would
    # take.
    useful = min(thresholds.MOST_FIELD_STEPS, ceil(thresholds.THINNING_FRACTION * time))
    most = min(useful, budget.steps_per_draw - 1, room - 1)
    field_steps = min(range(1, most + 1), key=predict_work, default=0)
    # The saving must repay the compiling of a second kind of step.
    if (
        not field_steps
        or joint_work - predict_work(field_steps) / time < thresholds.NEGLIGIBLE_WORK
    ):
        return None
    metric, chains = state.tuning.preconditioner, len(state.chain_state.chains.position)
    if (force := _fit_force(target, summary.window_draws, chains, metric)) is None:
        return None
    sweep = SweepTuning(field_steps, thresholds.FIRST_STEP_SIZE, force)
    # Given the hyperparameters, a full factor leaves the field uncorrelated. A low-rank correction
    # then serves only the directions between the two blocks, which the force has taken over.
    if (
        isinstance(metric, LowRank)
        and settings.preconditioner == "auto"
        and not coordinates.stages[0].plan.dropped
    ):
        metric = Diagonal(metric.scale)
    state = state._replace(
        tuning=state.tuning._replace(sweep=sweep, length=1, preconditioner=metric)
    )
    gain = time * joint_work / predict_work(field_steps)
    choice, reason = f"1 + {field_steps} steps tried", f"{gain:.1f} times less work is predicted"
    return state.record_decision("sweeps", choice, reason), predict_time(field_steps)


def _regress_on_hyperparameters(target: Target, metric: Preconditioner, like: Tensor) -> Tensor:
    """Return the slope of every coordinate on each hyperparameter, under the metric's Gaussian."""
    indices = target.hyperparameters
    units = like.new_zeros(len(indices), like.shape[-1]).scatter_(1, indices[:, None], 1)
    covariances = to_host(metric.forward(metric.transpose(units)))
    return torch.linalg.solve(covariances[:, indices.cpu()], covariances)


def _fit_force(
    target: Target, window_draws: WindowDraws, chains: int, metric: Preconditioner
) -> FittedForce | None:
    """Regress the hyperparameters' gradients on their values, or return None if one is stuck.

    The fit is shrunk toward a Gaussian's force, as if by one more draw for each slope.
    """
    points, draws = (to_host(x[:, target.hyperparameters]) for x in window_draws[:2])
    directions = _regress_on_hyperparameters(target, metric, window_draws.points)
    gradients = to_host(window_draws.gradients) @ directions.T
    spread = draws.square().mean(0).sqrt()
    if not (spread > 0).all():
        return None
    root = fisher_factor(draws, gradients, spread.diag(), window_draws.effective)
    knots = points.mean(0) + points.new_tensor(thresholds.FORCE_KNOTS)[:, None] * spread
    ramps = compute_ramps(knots, points)
    # The window's gradients are centred within each chain, so the regressors must be too.
    by_chain = ramps.unflatten(0, (-1, chains))
    centred = (by_chain - by_chain.mean(0)).flatten(0, 1)
    gaussian = torch.linalg.inv(root @ root.T).repeat(len(knots) - 1, 1)
    ridge = spread.square().repeat(len(knots) - 1) * len(points) / window_draws.effective
    residuals = gradients - centred @ gaussian
    slopes = gaussian + torch.linalg.solve(
        centred.T @ centred + ridge.diag(), centred.T @ residuals
    )
    # The true gradient has a mean of zero, which fixes the intercept.
    force = FittedForce(knots, slopes, -ramps.mean(0) @ slopes, root, directions)
    return place_like(force, window_draws.points)


def judge_sweeps(
    context: Context, state: AdaptationState, summary: WindowSummary, joint: JointSteps
) -> AdaptationState:
    """Keep the sweeps that the last window tried, or go back to the ``joint`` steps."""
    target, mixing = context.coordinates.target(state.reparam), summary.mixing
    gain = (joint.time * estimate_step_work(target, joint.tuning)) / (
        mixing.autocorrelation_time * estimate_step_work(target, state.tuning)
    )
    if summary.rejections.is_force_poor:
        reason = "steps on the hyperparameters are often rejected in a tail"
    # A window that is too short to measure the time may show only half of it.
    elif not mixing.is_reliable and gain < 2:
        reason = "they mixed too slowly to be measured"
    else:
        reason = f"joint steps take {gain:.1f} times their work"
        if gain > 1:
            return state.record_decision("sweeps", "kept", reason)
    position, momentum, *_, uniform = state.chain_state.chains
    chains = make_chains(target, joint.tuning.preconditioner, position, momentum, uniform)
    chain_state = state.chain_state.replace_chains(chains)._replace(hyperparameter_momentum=None)
    state = state._replace(chain_state=chain_state, tuning=joint.tuning)
    return state.record_decision("sweeps", "abandoned", reason)
