"""Fit the preconditioner: at the start, after a window, and in new coordinates."""

from math import sqrt
from typing import NamedTuple

import numpy as np
from torch import Tensor

from pyro_hams.engine.stepper import Walk
from pyro_hams.engine.target import Target
from pyro_hams.engine.tuning import Tuning
from pyro_hams.preconditioners import choice
from pyro_hams.preconditioners.choice import ALWAYS_DENSE, WIDEST_BAND, Structure
from pyro_hams.preconditioners.hessian import fit_diagonal
from pyro_hams.preconditioners.maps import Diagonal, Preconditioner, describe
from pyro_hams.preconditioners.sparsity import find_pattern
from pyro_hams.warmup.mixing import with_ladder
from pyro_hams.warmup.modes import local_scale
from pyro_hams.warmup.settings import Settings
from pyro_hams.warmup.start import Arrival, fresh_walk
from pyro_hams.warmup.window import Summary, with_preconditioner

_FIRST_STEP_SIZE = 0.5


class Fit(NamedTuple):
    """What is known of the posterior's shape in one set of coordinates."""

    structure: Structure | None  # None when the preconditioner is not adapted
    is_open: bool  # The first window chooses the structure, and a dense one may get a trial.
    scale: Tensor
    slowest: Tensor | None = None  # The slowest coordinates of the last window
    times: tuple[float, ...] = ()  # Its steps per independent draw, after those of the one before


def first_fit(
    target: Target, settings: Settings, arrival: Arrival, generator: np.random.Generator
) -> tuple[Fit, Tuning, Walk]:
    structure, preconditioner = _first_preconditioner(target, settings, arrival, generator)
    walk = with_preconditioner(arrival.walk, preconditioner)
    dim = len(arrival.scale)
    force = float(walk.chains.force.square().sum(-1).median())
    step_size = arrival.tuning.step_size
    if preconditioner is not arrival.tuning.preconditioner:
        step_size = _FIRST_STEP_SIZE * min(1, sqrt(dim / max(force, 1e-300)))
    tuning = settings.first_tuning(preconditioner, step_size)
    if settings.friction == "auto":
        tuning = with_ladder(tuning, settings.scheme, force, dim)
    is_open = settings.preconditioner == "auto" and structure == Structure("diagonal")
    return Fit(structure, is_open, arrival.scale), tuning, walk


def arrival_at(
    target: Target,
    settings: Settings,
    position: Tensor,
    points: Tensor,
    generator: np.random.Generator,
) -> Arrival:
    """Chains that are in the bulk already, with a preconditioner fitted at some typical points."""
    dim, pattern = points.shape[1], None
    scale = fit_diagonal(target, points, local_scale(target, points[0], generator), generator).scale
    if settings.preconditioner == "banded" or dim > ALWAYS_DENSE:
        trace = target.traced.traces[0] if target.traced else None
        pattern = find_pattern(trace, target, points[0], scale, target.layout.free_sizes)
    structure = choice.cheap_structure(dim, pattern)
    fitted = choice.fit_at(structure, target, points, scale, None, generator)
    walk = fresh_walk(target, position, fitted, generator)
    return Arrival(walk, Tuning(_FIRST_STEP_SIZE, "spectral", fitted), scale, pattern, position[:0])


def refit(target: Target, fit: Fit, tuning: Tuning, summary: Summary) -> tuple[Fit, Tuning]:
    structure = fit.structure
    if structure is None:
        return fit, tuning
    if fit.is_open and len(fit.times) == 1:
        structure = choice.most_efficient(target, summary.evidence, fit.scale, target.work)
    fitted = choice.fit_window(
        structure, target, summary.evidence, fit.scale, tuning.preconditioner
    )
    return fit._replace(structure=structure), tuning._replace(preconditioner=fitted)


def _first_preconditioner(
    target: Target, settings: Settings, arrival: Arrival, generator: np.random.Generator
) -> tuple[Structure | None, Preconditioner]:
    position, wanted = arrival.walk.chains.position, settings.adapted_preconditioner
    if wanted is None:
        return None, settings.fixed_preconditioner(position)
    piloted = choice.cheap_structure(position.shape[1], arrival.pattern)
    if (kind := describe(arrival.tuning.preconditioner)) != piloted.kind:
        piloted = Structure(kind)
    if wanted in ("auto", piloted.kind):
        return piloted, arrival.tuning.preconditioner
    structure = Structure(wanted, arrival.pattern)
    if wanted == "diagonal":
        return structure, Diagonal(arrival.scale)
    if wanted == "banded" and arrival.pattern and arrival.pattern.width > WIDEST_BAND:
        raise ValueError(
            'preconditioner="banded" needs a Hessian that is banded apart from a few rows, and '
            'this model\'s is not. Use "auto" or "low_rank".'
        )
    return structure, choice.fit_at(structure, target, position[:2], arrival.scale, None, generator)
