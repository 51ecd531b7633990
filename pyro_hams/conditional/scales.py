"""Find, from gradients alone, the coordinates that scale a Gaussian part of a site's energy.

Such a part is ``scale**power`` times a quadratic. So moving the scale's coordinate up and down
changes the site's gradient along one line, in a ratio that gives the power, and by an amount that
is linear in the site.
"""

from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from pyro_hams.conditional.maps import shape_parameter
from pyro_hams.dynamics.step import Potential
from pyro_hams.preconditioners.linalg import on_host

SHIFT = 0.5  # Large enough to tell the powers apart in single precision
_POWERS = (-2, -1, 1, 2)  # Of a standard deviation, a variance, a precision and its root
_STRETCHES = (1, 0.5, -0.5)  # By a standard deviation, a variance and a precision
_RATES = (0, 1, 2)
_MOST_SHAPES = 3
_TOLERANCE = 0.02  # The share of a change that may be unexplained


class Scaling(NamedTuple):
    """One coordinate's effect on one site. Those with equal ``part`` scale the same quadratic."""

    site: str
    coordinate: int
    power: float
    bounded: bool
    part: int
    shapes: tuple[tuple[int, int], ...] = ()  # Coordinates that shape the quadratic, with rates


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


def find_stretches(
    potential: Potential,
    point: Tensor,
    candidates: list[int],
    site: str,
    entries: slice,
    sd: Tensor,
) -> list[Scaling]:
    """Find the scales by which a model multiplies a site whose prior is N(0, ``sd``²).

    All but the prior then stays the same if the site shrinks as the scale grows.
    """
    candidates = [c for c in candidates if not entries.start <= c < entries.stop]
    laws = list(product(candidates, _STRETCHES, (False, True)))
    moved, factors = point.repeat(len(laws) + 1, 1), point.new_ones(len(laws) + 1, 1)
    for row, (coordinate, power, bounded) in enumerate(laws):
        moved[row, coordinate] += SHIFT
        factors[row] = (power * log_scale(moved[[-1, row], coordinate], bounded).diff()).exp()
    moved[:, entries] /= factors
    rest = (potential(moved)[1][:, entries] - moved[:, entries] / sd.square()) / factors
    errors = ((rest[:-1] - rest[-1]).norm(dim=1) / rest[-1].norm()).nan_to_num(torch.inf)
    errors = errors.masked_fill((factors[:-1, 0] - 1).abs() < _TOLERANCE, torch.inf)
    least, best = errors.view(len(candidates), 2 * len(_STRETCHES)).min(1)
    rows = [
        k * 2 * len(_STRETCHES) + int(b) for k, b in enumerate(best) if least[k] < _TOLERANCE / 10
    ]
    return [Scaling(site, *laws[row], part=0) for row in rows]


def with_shapes(
    potential: Potential,
    point: Tensor,
    scaling: Scaling,
    candidates: list[int],
    entries: slice,
    generator: np.random.Generator,
) -> Scaling:
    """Find the candidates in whose parameter the scaled part's Hessian is a quadratic."""
    corners = point.new_zeros(4, len(point))
    corners[::2, entries] = point.new_tensor(generator.uniform(-1, 1, len(point[entries])))
    corners[:2, scaling.coordinate] = SHIFT

    def products(moves: list[tuple[int, float]]) -> Tensor:
        """The part's Hessian times one direction, after each move of one coordinate."""
        moved = (point + corners).repeat(len(moves), 1, 1)
        for row, (coordinate, shift) in enumerate(moves):
            moved[row, :, coordinate] += shift
        gradients = on_host(potential(moved.flatten(0, 1))[1][:, entries]).unflatten(0, (-1, 4))
        return gradients.mT @ gradients.new_tensor([1, -1, -1, 1])

    base, *others = products([(0, 0.0), *((coordinate, SHIFT) for coordinate in candidates)])
    shapes = []
    for coordinate, other in zip(candidates, others, strict=True):
        if not (other - base).norm() > _TOLERANCE * base.norm():
            continue
        shifts = SHIFT * base.new_tensor([-2, -1, 0, 1, 2])
        found = products([(coordinate, shift) for shift in shifts.tolist()]) - base
        errors = {}
        for rate in _RATES:
            parameter = shape_parameter(on_host(point[coordinate]) + shifts, base.new_tensor(rate))
            basis = torch.linalg.qr(torch.vander(parameter, 3)).Q
            errors[rate] = float((found - basis @ basis.T @ found).norm() / found.norm())
        if errors[best := min(errors, key=errors.__getitem__)] < _TOLERANCE / 10:
            shapes.append((coordinate, best))
    return scaling._replace(shapes=tuple(shapes[:_MOST_SHAPES]))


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
