"""The coordinates in which the chains move: the model's own, or whitened ones."""

from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from pyro_hams.conditional.density import WhitenedDensity
from pyro_hams.conditional.fit import fit_whitening
from pyro_hams.conditional.maps import Whitening
from pyro_hams.conditional.plan import Plan
from pyro_hams.conditional.warp import Warp
from pyro_hams.engine.preparation import is_finite
from pyro_hams.engine.stepper import Stepper, Walk
from pyro_hams.engine.target import Target
from pyro_hams.engine.tuning import Tuning
from pyro_hams.model.density import Density
from pyro_hams.trees import leaves
from pyro_hams.warmup.modes import local_scale

_ROUNDING = 1e-3  # Of an energy, through the map and back in single precision
_MOST_CONVERTED = 32  # Each conversion runs the Python model.


class Setup(NamedTuple):
    """Chains and their tuning. Positions, and the separate ``modes``, are whitened ones."""

    whitening: Whitening | None
    walk: Walk
    tuning: Tuning
    modes: Tensor


class Steppers:
    """A cache of the stepper for the model's own coordinates, and of those for two whitenings."""

    def __init__(self, own: Target, seed: int) -> None:
        self.own = Stepper(own, seed)
        self._seed = seed
        self._recent: list[tuple[Whitening, Stepper]] = []

    def of(self, whitening: Whitening | None, positions: Tensor) -> Stepper:
        """A new density is traced at the first of its ``positions``."""
        if whitening is None:
            return self.own
        for index, (known, stepper) in enumerate(self._recent):
            if known is whitening or _are_equal(known, whitening):
                self._recent[index] = whitening, stepper
                stepper.target.fall_back(self.own.target.path)
                return stepper
        own = self.own.target
        target = Target(cast(Density, WhitenedDensity(own.density, whitening)))
        if own.traced:
            first = positions[0]
            shifts = torch.arange(len(first), device=first.device).to(first).sin()
            target.try_tracing(torch.stack([first, first + 0.3 * shifts, first - 0.01 * shifts]))
        target.fall_back(own.path, always=not own.traced)
        self._recent = [*self._recent[-1:], (whitening, Stepper(target, self._seed))]
        return self._recent[-1][1]

    def converted(self, positions: Tensor, old: Whitening | None, new: Whitening | None) -> Tensor:
        density = self.own.target.density
        if old is not None and len(positions):
            positions = WhitenedDensity(density, old).to_model(positions)
        if new is not None and len(positions):
            positions = WhitenedDensity(density, new).from_model(positions)
        return positions

    def converted_chains(
        self, positions: Tensor, old: Whitening | None, new: Whitening | None
    ) -> Tensor:
        """For warm-up only: where chains are many, several take the same position."""
        distinct = self.converted(positions[:_MOST_CONVERTED], old, new)
        return distinct[torch.arange(len(positions), device=positions.device) % len(distinct)]


def whitened(
    steppers: Steppers,
    plan: Plan,
    warp: Warp | None,
    points: Tensor,
    generator: np.random.Generator,
) -> tuple[Whitening, Tensor] | None:
    """Fit to points of the model's own. Return them whitened too, or None if the map is no use."""
    own = steppers.own.target
    try:
        whitening = fit_whitening(plan, own, points, local_scale(own, points[0], generator))
        if whitening is None:
            return None
        whitening = whitening._replace(warp=warp)
        own_energy, points = own.energy(points), steppers.converted(points, None, whitening)
    except (RuntimeError, LookupError, ValueError):
        # A failed factorisation, a location with no second derivative, or a site that changes its
        # family from point to point. The model itself ran, so it can be sampled as it is.
        return None
    if not points.isfinite().all():
        return None
    target = steppers.of(whitening, points).target
    energy, gradient = target(points)
    as_the_model = energy + target.values(points)[:, -1]
    is_same = torch.allclose(as_the_model, own_energy, rtol=_ROUNDING, atol=_ROUNDING**0.5)
    is_usable = is_same and is_finite(energy, gradient).all() and target.path.name == own.path.name
    return (whitening, points) if is_usable else None


def _are_equal(first: Whitening, second: Whitening) -> bool:
    """A state that has crossed processes holds an equal whitening, and not the same one."""
    mine, theirs = leaves(first), leaves(second)
    return len(mine) == len(theirs) and all(
        type(a) is type(b) and (torch.equal(a, b) if isinstance(a, Tensor) else a == b)
        for a, b in zip(mine, theirs, strict=True)
    )
