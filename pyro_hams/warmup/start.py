"""Bring the chains to where the posterior's mass is.

A chain of one-gradient steps may not arrive from a random point, and the mode of a centred
hierarchy is a spike with no mass. So unless the posterior looks Gaussian about its mode, a
pilot runs from each, and the one with the higher evidence bound wins.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.dynamics.schemes import HamsK, Scheme
from pyro_hams.engine.preparation import is_finite
from pyro_hams.engine.stepper import Stepper, Walk, chains_at
from pyro_hams.engine.target import Target
from pyro_hams.engine.tuning import Tuning
from pyro_hams.preconditioners.choice import (
    ALWAYS_DENSE,
    Structure,
    cheap_structure,
    fit_at,
    fit_window,
)
from pyro_hams.preconditioners.hessian import fit_diagonal
from pyro_hams.preconditioners.maps import Dense, Diagonal, Preconditioner
from pyro_hams.preconditioners.sparsity import Pattern
from pyro_hams.warmup import window as windows
from pyro_hams.warmup.lbfgs import descend
from pyro_hams.warmup.mixing import with_ladder, with_mixing_aids
from pyro_hams.warmup.modes import (
    Gaussian,
    Survey,
    first_guess_of_scale,
    gaussian_at,
    local_scale,
    normal_like,
    pulls_back_everywhere,
)
from pyro_hams.warmup.tuners import robbins_monro

_BRIEF_CLIMB = 40
_PILOT_WINDOWS = (24, 36, 60)
_PILOT_ACCEPTANCE, _PILOT_CAP = 0.8, 0.9  # Cautious, since a pilot's preconditioner is a guess
_LONGEST_PILOT_WINDOW = 4000
_CATCHING_UP = 1 / 4  # A pilot that gains less of its deficit in a doubled window will not win.
_NEGLIGIBLE_MODE = 4.0  # In log evidence below the best, beyond the bound's own error
# Spreads about a mode, in its standard deviations. The first is overdispersed, for R-hat's sake.
_SPREADS = (1.4, 1.0, 0.5, -0.2, 0.05, -1e-3)


class Arrival(NamedTuple):
    """Chains in the posterior's bulk, with a rough tuning. ``modes`` holds any separate ones."""

    walk: Walk
    tuning: Tuning
    scale: Tensor
    pattern: Pattern | None
    modes: Tensor


class _Pilot(NamedTuple):
    walk: Walk
    tuning: Tuning
    scale: Tensor
    summary: windows.Summary | None = None


def arrive_briefly(
    target: Target, starts: Tensor, steps: int, generator: np.random.Generator
) -> Arrival:
    """A start for a warm-up of few ``steps``: one short climb, and a diagonal scale."""
    identity = Diagonal(torch.ones_like(starts[0]))
    position = descend(target, identity, starts, min(steps, _BRIEF_CLIMB))[0]
    scale = fit_diagonal(target, position[:1], first_guess_of_scale(position[0]), generator).scale
    fitted = Dense(scale.diag()) if len(scale) <= ALWAYS_DENSE else Diagonal(scale)
    return Arrival(*_pilot_at(target, position, fitted, scale, generator)[:3], None, position[:0])


def is_gaussian(target: Target, found: Survey, generator: np.random.Generator) -> bool:
    best = found.modes[0]
    return found.converged and best.fits and pulls_back_everywhere(target, best, generator)


def arrive(
    stepper: Stepper,
    scheme: Scheme,
    found: Survey,
    starts: Tensor,
    generator: np.random.Generator,
) -> Arrival:
    """Bring a chain from each start, or from the mode that the survey climbed to from it."""
    target, (num_chains, dim) = stepper.target, starts.shape
    best = found.modes[0]
    weighty = [
        mode for mode in found.modes if mode.bound >= best.bound - _NEGLIGIBLE_MODE - sqrt(dim)
    ]
    modes = torch.stack([mode.centre for mode in weighty])
    around_modes = _around_modes(target, found, len(weighty), num_chains, generator)
    from_mode = _pilot_at(target, around_modes, best.preconditioner, found.scale, generator)
    if is_gaussian(target, found, generator):
        return Arrival(*from_mode[:3], found.pattern, modes)

    structure = cheap_structure(dim, found.pattern)
    # The pilots share the run's compiled step where they can.
    pilot_scheme = HamsK(1e-12 if scheme.form.noises == 2 else 0)
    rules = windows.Rules(pilot_scheme, robbins_monro, _PILOT_ACCEPTANCE, _PILOT_CAP)

    def fly(pilot: _Pilot, lengths: tuple[int, ...]) -> tuple[_Pilot, Gaussian]:
        for steps in lengths:
            pilot = _pilot_window(stepper, rules, structure, pilot, steps, generator)
        assert pilot.summary is not None
        centre = pilot.summary.means[pilot.summary.mean_energy.argsort()[(num_chains - 1) // 2]]
        return pilot, gaussian_at(target, centre, pilot.tuning.preconditioner, generator)

    from_mode, mode_fit = fly(from_mode, _PILOT_WINDOWS[1:])
    plain = _plain_pilot(target, structure, starts, generator)
    plain = plain._replace(walk=Walk(plain.walk.chains, from_mode.walk.steps))
    plain, plain_fit = fly(plain, _PILOT_WINDOWS)
    # Where the climb found no top, the plain pilot is the only safe one, so it gets more time.
    steps, gain = 2 * _PILOT_WINDOWS[-1], torch.inf
    while plain_fit.bound < mode_fit.bound and steps < _LONGEST_PILOT_WINDOW:
        if found.converged and not gain > _CATCHING_UP * (mode_fit.bound - plain_fit.bound):
            break
        before = plain_fit.bound
        plain, plain_fit = fly(plain, (steps,))
        steps, gain = 2 * steps, plain_fit.bound - before

    margin = 2 + 0.1 * sqrt(dim)  # About the error of a bound from so few draws
    if plain_fit.bound > mode_fit.bound + (margin if found.converged else -margin):
        walk = _without_stragglers(plain)
        return Arrival(walk, plain.tuning, plain.scale, found.pattern, modes)
    walk = Walk(from_mode.walk.chains, plain.walk.steps)
    return Arrival(walk, from_mode.tuning, from_mode.scale, found.pattern, modes)


def fresh_walk(
    target: Target, position: Tensor, preconditioner: Preconditioner, generator: np.random.Generator
) -> Walk:
    uniform = torch.from_numpy(generator.uniform(-1, 1, len(position)))
    momentum = normal_like(position, generator)
    return Walk(chains_at(target, preconditioner, position, momentum, uniform), 0)


def _around_modes(
    target: Target, found: Survey, weighty: int, num_chains: int, generator: np.random.Generator
) -> Tensor:
    """Overdispersed draws about the mode that each chain climbed to, if that one has weight."""
    homes = [basin if basin < weighty else 0 for basin in found.basin[:num_chains]]
    centres = torch.stack([found.modes[home].centre for home in homes])
    offsets = normal_like(centres, generator)
    for home in set(homes):
        rows = torch.tensor([h == home for h in homes], device=centres.device)
        offsets[rows] = found.modes[home].preconditioner.forward(offsets[rows])
    dim = centres.shape[1]
    ceiling = target.energy(centres) + _beyond_the_bulk(dim)
    position, placed = centres, torch.zeros_like(ceiling, dtype=torch.bool)
    for spread in _SPREADS:
        trial = centres + spread * offsets
        energy, gradient = target(trial)
        fits = is_finite(energy, gradient) & (energy < ceiling) & ~placed
        position, placed = torch.where(fits[:, None], trial, position), placed | fits
        if placed.all():
            break
    return position


def _beyond_the_bulk(dim: int) -> float:
    """A rise in energy that even an overdispersed draw of a Gaussian hardly ever makes."""
    return 1.5 * dim + 15


def _pilot_at(
    target: Target,
    position: Tensor,
    preconditioner: Preconditioner,
    scale: Tensor,
    generator: np.random.Generator,
) -> _Pilot:
    walk = fresh_walk(target, position, preconditioner, generator)
    force = float(walk.chains.force.square().sum(-1).median())
    tuning = Tuning(0.5, "spectral", preconditioner)
    return _Pilot(walk, with_ladder(tuning, HamsK(), force, position.shape[1]), scale)


def _plain_pilot(
    target: Target, structure: Structure, starts: Tensor, generator: np.random.Generator
) -> _Pilot:
    scale = local_scale(target, starts[0], generator)
    fitted = fit_at(structure, target, starts[:4], scale, None, generator)
    return _pilot_at(target, starts, fitted, scale, generator)


def _pilot_window(
    stepper: Stepper,
    rules: windows.Rules,
    structure: Structure,
    pilot: _Pilot,
    steps: int,
    generator: np.random.Generator,
) -> _Pilot:
    walk, tuning = pilot.walk, pilot.tuning
    window = windows.open_window(steps, walk.chains.position, rounds=4)
    while window.share_done < 1:
        window, tuning, walk, _ = windows.run_round(stepper, rules, window, tuning, walk)
    summary = windows.summarise(stepper, rules, window, tuning)
    scale = windows.conditional_scale(summary.evidence, pilot.scale)
    fitted = fit_window(structure, stepper.target, summary.evidence, scale, tuning.preconditioner)
    tuning = tuning._replace(preconditioner=fitted)
    tuning = with_mixing_aids(tuning, rules.scheme, summary, generator)
    return _Pilot(windows.with_preconditioner(walk, fitted), tuning, scale, summary)


def _without_stragglers(pilot: _Pilot) -> Walk:
    """Move chains that are still far out to where the median chain is."""
    assert pilot.summary is not None
    energy, dim = pilot.summary.mean_energy, pilot.walk.chains.position.shape[1]
    return windows.moved_to_median(
        pilot.walk, energy, energy > energy.median() + _beyond_the_bulk(dim)
    )
