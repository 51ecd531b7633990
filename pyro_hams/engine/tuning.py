"""What warm-up chooses, and its translation into the tensors of a step."""

from math import inf
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.dynamics.schemes import Friction, Scheme
from pyro_hams.dynamics.step import LEVELS_PER_HALVING, NUM_LEVELS, Chains, Controls
from pyro_hams.preconditioners.maps import Preconditioner

NO_JITTER = -1e3


class Tuning(NamedTuple):
    """With the defaults of the last five fields, this is the paper's chain."""

    step_size: float
    friction: Friction
    preconditioner: Preconditioner
    steep_force: float = inf
    top_level: float = NO_JITTER
    stiffening: Tensor | None = None
    uniform_drift: float | None = None  # None draws each step's uniform afresh.
    level_spread: float = 1.0


def controls_for(scheme: Scheme, tuning: Tuning, metropolis: bool, chains: Chains) -> Controls:
    if not metropolis:  # Only the accept step makes a ladder harmless.
        tuning = Tuning(tuning.step_size, tuning.friction, tuning.preconditioner)
    levels = 1 if tuning.top_level == NO_JITTER else NUM_LEVELS
    rows = [
        scheme.coefficients(tuning.step_size * 0.5 ** (k / LEVELS_PER_HALVING), tuning.friction)
        for k in range(levels)
    ]
    drift, spread = (0.0, 2.0) if tuning.uniform_drift is None else (tuning.uniform_drift, 0.0)
    stiffening = tuning.stiffening
    if stiffening is None:
        stiffening = torch.nn.functional.pad(
            torch.zeros_like(chains.position[0]), (0, 1), value=-50
        )
    number = chains.potential.new_tensor
    return Controls(
        ladder=torch.from_numpy(np.array(rows))
        .to(chains.position)
        .expand(NUM_LEVELS, -1)
        .contiguous(),
        steep_force=number(tuning.steep_force),
        top_level=number(tuning.top_level),
        level_spread=number(tuning.level_spread),
        stiffening=stiffening,
        uniform_drift=number(drift),
        uniform_spread=number(spread),
        accept_all=number(not metropolis, dtype=torch.bool),
    )
