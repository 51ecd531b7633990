"""What warm-up chooses, and its translation into the tensors of a step."""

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
    trajectory_step,
    transition,
)
from pyro_hams.mcmc.metrics.linear_maps import Preconditioner

NO_JITTER = -1e3


class Tuning(NamedTuple):
    """With the defaults of the last five fields, this is the paper's chain."""

    step_size: float
    friction: Friction
    preconditioner: Preconditioner
    grad_norm_threshold: float = inf
    min_mean_level: float = NO_JITTER
    uniform_drift: float | None = None  # None draws each step's uniform afresh.
    level_spread: float = 1.0
    length: int = 1  # The mean number of steps in a trajectory


class KernelSpec(NamedTuple):
    """What changes the code of a step, and not only its numbers."""

    form: Form
    in_trajectories: bool
    moves_continuous: bool = True
    moves_discrete: bool = False

    @property
    def noises(self) -> int:
        return NOISES if self.moves_discrete else self.form.noises + self.in_trajectories

    @property
    def step(self) -> Callable[..., tuple[Any, Tensor, Tensor]]:
        """Takes a potential, a preconditioner, the controls, a state and the noise."""
        step = partial(trajectory_step if self.in_trajectories else transition, self.form)
        if self.moves_discrete:
            return partial(mixed_step, step if self.moves_continuous else None)
        return step


def make_kernel_spec(scheme: Scheme, tuning: Tuning, metropolis: bool) -> KernelSpec:
    if tuning.length == 1 or not metropolis:
        return KernelSpec(scheme.form, False)
    row = scheme.coefficients(tuning.step_size, _friction_within(scheme, tuning))
    return KernelSpec(
        scheme.form._replace(noises=scheme.form.noises * any((row.l11, row.l21, row.l22))), True
    )


def _friction_within(scheme: Scheme, tuning: Tuning) -> Friction:
    """A trajectory starts with fresh momentum, and so needs no friction if it can do without."""
    return tuning.friction if scheme.obstacle_to_metropolis(0.0) else 0.0


def controls_for(scheme: Scheme, tuning: Tuning, metropolis: bool, chains: Chains) -> Controls:
    if not metropolis:  # Only the accept step makes a ladder harmless.
        tuning = Tuning(tuning.step_size, tuning.friction, tuning.preconditioner)
    if tuning.length > 1:
        tuning = tuning._replace(friction=_friction_within(scheme, tuning), uniform_drift=None)
    levels = 1 if tuning.min_mean_level == NO_JITTER else NUM_LEVELS
    rows = [
        scheme.coefficients(tuning.step_size * 0.5 ** (k / LEVELS_PER_HALVING), tuning.friction)
        for k in range(levels)
    ]
    drift, spread = (0.0, 2.0) if tuning.uniform_drift is None else (tuning.uniform_drift, 0.0)
    number = chains.potential.new_tensor
    return Controls(
        level_coefficients=torch.from_numpy(np.array(rows))
        .to(chains.position)
        .expand(NUM_LEVELS, -1)
        .contiguous(),
        grad_norm_threshold=number(tuning.grad_norm_threshold),
        min_mean_level=number(tuning.min_mean_level),
        level_spread=number(tuning.level_spread),
        uniform_drift=number(drift),
        uniform_spread=number(spread),
        accept_all=number(not metropolis, dtype=torch.bool),
        length=number(tuning.length),
    )
