"""The parameters that warm-up tunes, and their translation into the inputs of a step.

A ``Tuning`` yields a ``KernelSpec``, which determines the code of the step, and ``Controls``, the
tensors that the code reads. Retuning therefore seldom needs new code.
"""

from collections.abc import Callable
from functools import partial
from math import inf
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.mcmc.discrete.step import NOISES, mixed_step
from pyro_hams.mcmc.dynamics.schemes import Form, Friction, Scheme
from pyro_hams.mcmc.dynamics.step import (
    LEVELS_PER_HALVING,
    NUM_LEVELS,
    Chains,
    Controls,
    Noise,
    trajectory_step,
    transition,
)
from pyro_hams.mcmc.dynamics.sweep import FittedForce, SweepControls, sweep
from pyro_hams.mcmc.metrics.linear_maps import Dense, Preconditioner
from pyro_hams.mcmc.noise import make_pair_offsets
from pyro_hams.target.target import Target
from pyro_hams.thresholds import MIN_MEAN_LEVEL, WIDE_LEVEL_SPREAD


class SweepTuning(NamedTuple):
    """The parameters that a blocked sweep has, besides those of its steps on the field."""

    field_steps: int
    step_size: float  # This is for the step on the hyperparameters.
    force: FittedForce


class Tuning(NamedTuple):
    """The tuned parameters of a step.

    With the defaults of the last six fields, the chain is that of Song and Tan's paper.
    ``Controls`` explains the fields that set the step-size level.
    """

    step_size: float
    friction: Friction
    preconditioner: Preconditioner
    grad_norm_threshold: float = inf
    min_mean_level: float | None = None  # None switches the step-size levels off.
    uniform_drift: float | None = None  # None draws each step's uniform afresh.
    level_spread: float = 1.0
    length: int = 1  # A trajectory has this many steps on average.
    # If this is set, each step is a sweep, and the fields above are for its steps on the field.
    sweep: SweepTuning | None = None

    @property
    def proposals_per_step(self) -> int:
        return 1 + (self.sweep.field_steps if self.sweep else 0)


class KernelSpec(NamedTuple):
    """The static properties of a step, which change its code and not only its numbers."""

    form: Form
    in_trajectories: bool
    moves_continuous: bool = True
    moves_discrete: bool = False
    field_steps: int = 0  # If this is positive, the step is a sweep.

    @property
    def noises(self) -> int:
        """The number of standard normal vectors that a step needs for each chain."""
        if self.field_steps:
            return 0
        return NOISES if self.moves_discrete else self.form.noises + self.in_trajectories

    @property
    def step(self) -> Callable[..., tuple[Any, Tensor, Tensor]]:
        """The step, as a function of a potential, a metric, the controls, a state and the noise."""
        if self.field_steps:
            return partial(sweep, self.form, self.field_steps)
        step = partial(trajectory_step if self.in_trajectories else transition, self.form)
        if self.moves_discrete:
            return partial(mixed_step, step if self.moves_continuous else None)
        return step

    def bind(
        self, target: Target, parameters: Tensor | None, metric: Preconditioner, controls: Any
    ) -> Callable[[Any, Noise], tuple[Any, Tensor, Tensor]]:
        """Return the step as a function of a state and the noise alone."""
        return partial(self.step, target.with_parameters(parameters), metric, controls)


def make_kernel_spec(scheme: Scheme, tuning: Tuning, metropolis: bool) -> KernelSpec:
    """Return the static properties of the continuous step.

    Trajectories need an accept step. Where the scheme adds no noise within them, none is drawn.
    """
    if tuning.sweep:
        return KernelSpec(scheme.form, False, field_steps=tuning.sweep.field_steps)
    if tuning.length == 1 or not metropolis:
        return KernelSpec(scheme.form, False)
    row = scheme.coefficients(tuning.step_size, _choose_trajectory_friction(scheme, tuning))
    return KernelSpec(
        scheme.form._replace(noises=scheme.form.noises * any((row.l11, row.l21, row.l22))), True
    )


def _choose_trajectory_friction(scheme: Scheme, tuning: Tuning) -> Friction:
    """Return the friction within a trajectory: zero, if the scheme has an accept step there.

    A trajectory starts with fresh momentum, and so needs no friction.
    """
    return tuning.friction if scheme.find_metropolis_obstacle(0.0) else 0.0


def make_controls(scheme: Scheme, tuning: Tuning, metropolis: bool, chains: Chains) -> Controls:
    """Compute the tensors of a step, with the device and the dtypes of ``chains``."""
    # Step-size levels that depend on the position are exact only with the accept step.
    if not metropolis:
        tuning = Tuning(tuning.step_size, tuning.friction, tuning.preconditioner)
    if tuning.length > 1:
        tuning = tuning._replace(
            friction=_choose_trajectory_friction(scheme, tuning), uniform_drift=None
        )
    levels = 1 if tuning.min_mean_level is None else NUM_LEVELS
    rows = [
        scheme.coefficients(tuning.step_size * 0.5 ** (k / LEVELS_PER_HALVING), tuning.friction)
        for k in range(levels)
    ]
    drift, spread = (0.0, 2.0) if tuning.uniform_drift is None else (tuning.uniform_drift, 0.0)
    number = chains.potential.new_tensor
    table = torch.from_numpy(np.array(rows)).to(chains.position)
    return Controls(
        level_coefficients=table.expand(NUM_LEVELS, -1).contiguous(),
        grad_norm_threshold=number(tuning.grad_norm_threshold),
        min_mean_level=number(tuning.min_mean_level or 0.0),
        level_spread=number(tuning.level_spread),
        uniform_drift=number(drift),
        uniform_spread=number(spread),
        accept_all=number(not metropolis, dtype=torch.bool),
        length=number(tuning.length),
    )


def make_hyperparameter_tuning(scheme: Scheme, sweep: SweepTuning) -> Tuning:
    """Return the tuning of a sweep's step on the hyperparameters.

    Their mass matrix gives them a width of one, so a friction of two damps them critically. The
    fitted force is poor in a tail that few draws have reached, and only short steps leave it. So
    the steps' sizes vary widely, at random.
    """
    friction = scheme.choose_friction(2.0, sweep.step_size)
    tuning = Tuning(sweep.step_size, friction, Dense(sweep.force.root))
    return tuning._replace(min_mean_level=MIN_MEAN_LEVEL, level_spread=WIDE_LEVEL_SPREAD)


def make_sweep_controls(scheme: Scheme, tuning: Tuning, chains: Chains) -> SweepControls:
    """Compute the tensors of a sweep."""
    assert tuning.sweep is not None
    own, force = make_hyperparameter_tuning(scheme, tuning.sweep), tuning.sweep.force
    field, others = (make_controls(scheme, each, True, chains) for each in (tuning, own))
    offsets = [
        make_pair_offsets(scheme.form.noises, like) for like in (chains.position, force.intercept)
    ]
    return SweepControls((field, others), (offsets[0], offsets[1]), force)
