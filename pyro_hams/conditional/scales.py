"""Find, from gradients alone, the coordinates that scale a Gaussian part of a site's energy.

Such a part is ``scale**power`` times a quadratic. So moving the scale's coordinate up and down
changes the site's gradient along one line, in a ratio that gives the power, and by an amount that
is linear in the site.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from pyro_hams.dynamics.step import Potential
from pyro_hams.preconditioners.linalg import on_host

SHIFT = 0.5  # Large enough to tell the powers apart in single precision
_POWERS = (-2, -1, 1, 2)  # Of a standard deviation, a variance, a precision and its root
_TOLERANCE = 0.02  # The share of a change that may be unexplained


class Scaling(NamedTuple):
    """One coordinate's effect on one site. Those with equal ``part`` scale the same quadratic."""

    site: str
    coordinate: int
    power: int
    bounded: bool
    part: int


def find_scalings(
    potential: Potential,
    point: Tensor,
    candidates: list[int],
    sites: Mapping[str, slice],
    generator: np.random.Generator,
) -> list[Scaling]:
    """Try each of the ``candidates`` on each of the ``sites``."""
    if not candidates or not sites:
        return []
    below, above = _changes(potential, point, candidates)
    found = []
    for site, entries in sites.items():
        laws = {
            row: law
            for row, coordinate in enumerate(candidates)
            if not entries.start <= coordinate < entries.stop
            and (law := _law(point[coordinate], below[row, entries], above[row, entries]))
        }
        if not laws:
            continue
        step = torch.zeros_like(point)
        step[entries] = point.new_tensor(generator.uniform(-1, 1, len(step[entries])))
        tried = [candidates[row] for row in laws]
        ahead, behind = (
            _changes(potential, point + s, tried)[1][:, entries] for s in (step, -step)
        )
        parts: list[Tensor] = []
        for (row, law), forward, backward in zip(laws.items(), ahead, behind, strict=True):
            change, slope = above[row, entries], forward - backward
            is_linear = (forward + backward - 2 * change).norm() < _TOLERANCE * slope.norm()
            if is_linear and slope.norm() > 1e3 * torch.finfo(point.dtype).eps * change.norm():
                same = [_ratio(part, slope) is not None for part in parts]
                parts += [] if any(same) else [slope]
                found.append(Scaling(site, candidates[row], *law, [*same, True].index(True)))
    return found


def log_scale(coordinate: Tensor, bounded: bool) -> Tensor:
    return logsigmoid(coordinate) if bounded else coordinate


def _changes(potential: Potential, point: Tensor, coordinates: list[int]) -> tuple[Tensor, Tensor]:
    """The change in the gradient on the way up to each coordinate's value, and on from there."""
    count = len(coordinates)
    moved = point.repeat(2 * count + 1, 1)
    for row, coordinate in enumerate(coordinates):
        moved[row, coordinate] -= SHIFT
        moved[count + row, coordinate] += SHIFT
    gradients = on_host(potential(moved)[1])
    return gradients[-1] - gradients[:count], gradients[count:-1] - gradients[-1]


def _law(coordinate: Tensor, below: Tensor, above: Tensor) -> tuple[int, bool] | None:
    """The power, and whether the scale is bounded, if some pair explains the two changes."""
    ratio = _ratio(below, above)
    if ratio is None:
        return None
    grid = on_host(coordinate) + below.new_tensor([-SHIFT, 0, SHIFT])
    errors = {}
    for bounded in (False, True):
        for power in _POWERS:
            first, second = (power * (log_scale(grid, bounded) - grid[1])).exp().diff().tolist()
            errors[power, bounded] = abs(ratio * first / second - 1) if second else np.inf
    best = min(errors, key=errors.__getitem__)
    return best if errors[best] < _TOLERANCE else None


def _ratio(first: Tensor, second: Tensor) -> float | None:
    """The factor that takes one vector to the other, if they are parallel."""
    ratio = first @ second / (first @ first)
    return float(ratio) if (second - ratio * first).norm() < _TOLERANCE * second.norm() else None
