"""Measure the parts of a site's energy that follow the scales."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.conditional.curvature import Part, Probes, measure
from pyro_hams.conditional.maps import Shapes, shape_parameter
from pyro_hams.conditional.scales import SHIFT, Scaling, log_scale
from pyro_hams.dynamics.step import Potential
from pyro_hams.preconditioners.linalg import on_host


class Weight(NamedTuple):
    """A part that follows some scales, at the centre and at other values of its ``shapes``."""

    powers: np.ndarray
    is_exclusive: bool  # No other block feels these scales.
    shapes: Shapes | None
    parts: list[Part]
    interpolation: np.ndarray  # From the parts to the coefficients of the shapes' monomials

    @property
    def part(self) -> Part:
        return self.parts[0]


def measure_weights(
    potential: Potential,
    centre: Tensor,
    probes: Probes,
    scalings: list[Scaling],
    coordinates: list[int],
    site: str,
) -> list[Weight]:
    """Take each of a site's scaled parts from the change that one of its scales makes."""
    by_part: dict[int, list[Scaling]] = {}
    for scaling in scalings:
        if scaling.site == site:
            by_part.setdefault(scaling.part, []).append(scaling)
    weights = []
    for group in by_part.values():
        first, powers = group[0], np.zeros(len(coordinates))
        powers[[coordinates.index(s.coordinate) for s in group]] = [s.power for s in group]
        is_exclusive = all(s.site == site for s in scalings if s.coordinate == first.coordinate)
        shapes, nodes, interpolation = _nodes(centre, first.shapes if is_exclusive else ())
        parts = [_scaled_part(potential, node, probes, first) for node in nodes]
        weights.append(Weight(powers, is_exclusive, shapes, parts, interpolation))
    return weights


def _scaled_part(potential: Potential, point: Tensor, probes: Probes, scaling: Scaling) -> Part:
    site, coordinate, power, bounded, *_ = scaling
    ends = point.repeat(2, 1)
    ends[1, coordinate] += SHIFT
    before, after = (measure(potential, end[None], probes, [site])[site] for end in ends)
    growth = (power * log_scale(on_host(ends[:, coordinate]), bounded).diff()).expm1()
    return after.minus(before).times(1 / float(growth))


def _nodes(
    centre: Tensor, found: tuple[tuple[int, int], ...]
) -> tuple[Shapes | None, Tensor, np.ndarray]:
    """Points that fix a quadratic in the shapes, the centre first."""
    if not found:
        return None, centre[None], np.ones((1, 1))
    index, rates = torch.tensor(found, device="cpu").T
    rates = rates.double()
    shapes = Shapes(index, rates, shape_parameter(on_host(centre)[index], rates))
    # A bounded parameter may be near its limit, where only long moves inward change it.
    inward = -on_host(centre)[index].sign() * SHIFT - on_host(centre)[index] / 4
    moves = torch.where(inward == 0, SHIFT, inward).diag()
    pairs = [first + second for first, second in combinations(moves, 2)]
    nodes = on_host(centre).repeat(1 + 2 * len(moves) + len(pairs), 1)
    nodes[1:, index] += torch.stack([*moves, *2 * moves, *pairs])
    monomials = torch.stack([shapes.monomials(node) for node in nodes])
    return shapes, nodes.to(centre), np.linalg.pinv(monomials.numpy())
