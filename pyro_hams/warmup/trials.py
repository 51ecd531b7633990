"""Try other coordinates, or another preconditioner, where a gain is likely. Keep what is better."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.conditional.maps import Whitening
from pyro_hams.conditional.plan import Plan, has_funnel, has_tied_field, make_plan
from pyro_hams.conditional.warp import unfitted_warp
from pyro_hams.engine.stepper import Walk
from pyro_hams.engine.target import Target
from pyro_hams.preconditioners.choice import (
    ALWAYS_DENSE,
    Evidence,
    Structure,
    fit_window,
    map_work,
    marginal_scale,
    some_points,
    step_work,
)
from pyro_hams.warmup.budget import Budget
from pyro_hams.warmup.coordinates import Setup, Steppers, whitened
from pyro_hams.warmup.geometry import Fit, arrival_at, first_fit
from pyro_hams.warmup.modes import Survey, climb_holding, survey
from pyro_hams.warmup.settings import Settings
from pyro_hams.warmup.start import is_gaussian
from pyro_hams.warmup.window import Summary, with_preconditioner

# In steps per independent draw. Above these, in turn: the start's map, which saw no draw, is fitted
# to a window; a model is whitened though its mode showed no need; a map is fitted once more; the
# model's own coordinates get their turn; and they get it before the preconditioner is tuned.
_FAST, _QUICK, _TOO_SLOW, _SLOW, _HOPELESS = 4, 12, 24, 100, 300
_DENSE_TIME = 6  # What a dense preconditioner may be hoped to reach
_DEAR_MAP = 2  # A map that multiplies the cost of a step by less is not worth a trial without it.
_NON_CENTRED_SLOW = 28  # Below this, sampling costs less than a trial of other coordinates.
_REFIT_GROWTH = 6  # A map is fitted again only to a window this much longer than the last.
_LEAST_MISFIT = 0.05  # Below this a site is as good as standard normal.
# A centred chain that misses the neck of a funnel looks quicker than it is.
_MARGIN_OF_THE_CENTRED = 2
_DRAWS_FOR_A_VERDICT = (
    20  # A challenger may lose once its window would hold this many of the rival's.
)
_POINTS, _POINTS_IF_DEAR = 8, 3


class Context(NamedTuple):
    """What stays the same throughout warm-up."""

    steppers: Steppers
    settings: Settings
    budget: Budget

    @property
    def may_whiten(self) -> bool:
        return self.settings.may_whiten and self.budget.searches


class Course(NamedTuple):
    """Chains in one set of coordinates, and the stage of warm-up that they are ready for."""

    setup: Setup
    fit: Fit
    stage: int = 0


class Search(NamedTuple):
    """How far the choice of coordinates has got."""

    plan: Plan | None = None
    tried: tuple[str, ...] = ()  # Of "whitened", "own" and "other map"
    fitted_on: int = 0  # The length of the window that the map was last fitted to
    rival: Course | None = None  # Set aside while other coordinates are tried
    rival_cost: float = 0.0


class Start(NamedTuple):
    whitening: Whitening | None
    starts: Tensor
    found: Survey
    search: Search


def starting_coordinates(
    context: Context, carried: Whitening | None, starts: Tensor, generator: np.random.Generator
) -> Start:
    """Climb, and if that ends in a funnel or a spike, climb again in coordinates that have none."""
    steppers, find_bands = context.steppers, context.settings.preconditioner == "banded"
    starts = steppers.converted(starts, None, carried)
    target = steppers.of(carried, starts).target
    found = survey(target, starts, find_bands, generator)
    as_it_is, mode = Start(carried, starts, found, Search()), found.modes[0]
    if carried is not None:
        return as_it_is
    is_funnel = not found.converged or has_funnel(target.density, mode.centre, found.scale)
    if not is_funnel and is_gaussian(target, found, generator):
        return as_it_is
    plan = make_plan(target, starts[0], generator)
    spread = marginal_scale(mode.preconditioner, found.scale, generator)
    if plan.is_all_non_centred or not (is_funnel or has_tied_field(plan, target.layout, spread)):
        return as_it_is

    centres, offsets = climb_holding(target, starts, plan.is_scale, generator)
    starts = centres + offsets
    best = target.energy(starts).argmin()
    points = torch.stack([starts[best], centres[best] - offsets[best]])
    warp = unfitted_warp(plan.signs)
    if not context.may_whiten or not (fitted := whitened(steppers, plan, warp, points, generator)):
        return as_it_is._replace(starts=starts)
    whitening = fitted[0]
    starts = steppers.converted_chains(starts, None, whitening)
    found = survey(steppers.of(whitening, starts).target, starts, find_bands, generator)
    return Start(whitening, starts, found, Search(plan, ("whitened",)))


def reconsider(
    context: Context,
    search: Search,
    current: Course,
    summary: Summary,
    steps: int,
    is_tuned: bool,
    generator: np.random.Generator,
) -> tuple[Search, Course | None]:
    """Judge a window of ``steps``, and return any other course to take.

    With ``is_tuned`` the preconditioner has had its last fit. Before that, a window's time is only
    a lower bound, and sets a course aside only if it is hopeless.
    """
    setup, fit, time = current.setup, current.fit, summary.time
    target = context.steppers.of(setup.whitening, setup.walk.chains.position).target
    may_whiten = context.may_whiten
    if may_whiten and search.plan is None and time > _QUICK:
        search = search._replace(plan=make_plan(target, setup.walk.chains.position[0], generator))
    work = _work(target, fit.structure)
    cost = time * work * (_MARGIN_OF_THE_CENTRED if _may_miss_a_neck(search, setup) else 1)

    def is_slower_than(limit: float) -> bool:
        return min(fit.times) > (limit if is_tuned else max(limit, _HOPELESS))

    def trial(name: str) -> Search:
        return search._replace(tried=(*search.tried, name), rival=current, rival_cost=cost)

    if may_whiten and _is_worth_refitting(setup.whitening, search.fitted_on, summary, steps):
        search = search._replace(fitted_on=steps)
        return search, _whitened_again(context, search, setup, summary, generator)
    if rival := search.rival:
        has_had_time = is_tuned or steps * work > _DRAWS_FOR_A_VERDICT * search.rival_cost
        if has_had_time and cost > search.rival_cost:
            back = rival.setup._replace(walk=Walk(rival.setup.walk.chains, setup.walk.steps))
            return search._replace(rival=None), rival._replace(setup=back)
        return search._replace(rival=None if is_tuned else rival), None

    plan = search.plan
    # A non-centred model has no neck to miss, so it waits for a fair trial.
    is_due = (
        is_slower_than(_NON_CENTRED_SLOW) if plan and plan.is_all_non_centred else time > _QUICK
    )
    if may_whiten and plan and plan.sites and "whitened" not in search.tried and is_due:
        search = search._replace(tried=(*search.tried, "whitened"), fitted_on=steps)
        if course := _whitened_again(context, search, setup, summary, generator):
            return trial("own") if is_tuned else search, course
    if may_whiten and setup.whitening and "own" not in search.tried and is_slower_than(_SLOW):
        points = _own_points(context, setup, summary)
        return trial("own"), _moved(context, setup, None, points, generator)
    if "other map" not in search.tried and (
        other := _other_map(context, target, fit, is_slower_than)
    ):
        fitted = fit_window(other, target, summary.evidence, fit.scale, setup.tuning.preconditioner)
        tuning = setup.tuning._replace(preconditioner=fitted)
        setup = setup._replace(walk=with_preconditioner(setup.walk, fitted), tuning=tuning)
        return trial("other map"), Course(setup, Fit(other, False, fit.scale))
    return search, None


def _other_map(
    context: Context, target: Target, fit: Fit, is_slower_than: Callable[[float], bool]
) -> Structure | None:
    """A dense map if that may pay, or a diagonal one if a dense one is dear and has not helped."""
    dense, diagonal, work = Structure("dense"), Structure("diagonal"), _work(target, fit.structure)
    if fit.structure != dense:
        may_pay = fit.is_open and is_slower_than(_DENSE_TIME * _work(target, dense) / work)
        return dense if may_pay else None
    is_dear = work > _DEAR_MAP * _work(target, diagonal) and target.layout.dim > ALWAYS_DENSE
    is_free = context.settings.preconditioner == "auto"
    return diagonal if is_free and is_dear and is_slower_than(_SLOW) else None


def _work(target: Target, structure: Structure | None) -> float:
    dim = target.layout.dim
    return step_work(target.work, dim) + (map_work(structure.kind, dim) if structure else 0)


def _may_miss_a_neck(search: Search, setup: Setup) -> bool:
    return (
        setup.whitening is None and search.plan is not None and not search.plan.is_all_non_centred
    )


def _is_worth_refitting(
    whitening: Whitening | None, fitted_on: int, summary: Summary, steps: int
) -> bool:
    is_slow = summary.time > (_TOO_SLOW if fitted_on else _FAST)
    if whitening is None or not is_slow or steps <= _REFIT_GROWTH * fitted_on:
        return False
    has_slow_scale = whitening.warp and (whitening.warp.coordinates == summary.slowest[0]).any()
    return bool(has_slow_scale) or _misfit(whitening, summary.evidence) > _LEAST_MISFIT


def _misfit(whitening: Whitening, evidence: Evidence) -> float:
    """The mean square, in the worst block, by which the gradient is not a standard normal's."""
    sizes = [size for _, size in whitening.sites]
    errors = (evidence.gradients - evidence.draws).square().mean(0)
    by_site = dict(zip(dict(whitening.sites), errors.split(sizes), strict=True))
    return max(float(by_site[block.site].mean()) for block in whitening.blocks)


def _whitened_again(
    context: Context, search: Search, setup: Setup, summary: Summary, generator: np.random.Generator
) -> Course | None:
    if search.plan is None or not search.plan.sites:
        return None
    points = _own_points(context, setup, summary)
    warp = setup.whitening.warp if setup.whitening else unfitted_warp(search.plan.signs)
    warp = warp and warp.fitted(summary.evidence.points)
    fitted = whitened(context.steppers, search.plan, warp, points, generator)
    return fitted and _moved(context, setup, *fitted, generator)


def _own_points(context: Context, setup: Setup, summary: Summary) -> Tensor:
    points = some_points(summary.evidence, _POINTS_IF_DEAR if context.budget.is_dear else _POINTS)
    return context.steppers.converted(points, setup.whitening, None)


def _moved(
    context: Context,
    setup: Setup,
    whitening: Whitening | None,
    points: Tensor,
    generator: np.random.Generator,
) -> Course:
    """The same chains in other coordinates, in which ``points`` are typical."""
    steppers, settings = context.steppers, context.settings
    target = steppers.of(whitening, points).target
    position = steppers.converted_chains(setup.walk.chains.position, setup.whitening, whitening)
    arrival = arrival_at(target, settings, position, points, generator)
    fit, tuning, walk = first_fit(target, settings, arrival, generator)
    modes = steppers.converted(setup.modes, setup.whitening, whitening)
    return Course(Setup(whitening, Walk(walk.chains, setup.walk.steps), tuning, modes), fit)
