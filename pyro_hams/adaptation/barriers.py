"""Decide whether two optima are separate modes, or two points on one curved ridge.

They belong to one mode if a path joins them on which the energy never rises much above that of the
worse end. The straight line is tried first. If it fails, the path is bent: the midpoint of each
segment is optimized at right angles to that segment, which doubles the number of segments.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_hams import thresholds
from pyro_hams.adaptation.lbfgs import minimize
from pyro_hams.mcmc.dynamics.step import LinearMap, Potential


class _OrthogonalMap(NamedTuple):
    """The map ``linear``, after a projection that removes each row's unit ``normal``."""

    linear: LinearMap
    normal: Tensor

    def forward(self, rows: Tensor) -> Tensor:
        return self.linear.forward(self._project(rows))

    def transpose(self, rows: Tensor) -> Tensor:
        return self._project(self.linear.transpose(rows))

    def _project(self, rows: Tensor) -> Tensor:
        return rows - self.normal * (rows * self.normal).sum(-1, keepdim=True)


def has_dip_between(
    potential: Potential, first: Tensor, others: Tensor, depth: float = thresholds.LARGEST_DIP
) -> Tensor:
    """Return whether the density dips on the line from ``first`` to each of the ``others``."""
    lines = torch.cat([first.lerp(others, fraction) for fraction in (0.0, 1.0, 0.2, 0.5, 0.8)])
    ends, between = potential.energy(lines).view(5, -1).split([2, 3])
    return ~(between < ends.amax(0) + depth).all(0) & (others != first).any(-1)


def are_joined(
    potential: Potential, first: Tensor, second: Tensor, linear: LinearMap, scale: Tensor
) -> bool:
    """Return whether bending the line between two points gives a path with no dip in density.

    The answer is yes only when such a path has been found. So the search errs toward reporting two
    modes where there is one, and not toward hiding a mode.
    """
    path = torch.stack([first, second])
    limit = potential.energy(path).max() + thresholds.LARGEST_DIP
    for _ in range(thresholds.PATH_BISECTIONS):
        # Each midpoint moves only at right angles to its segment, measured in units of ``scale``.
        # Otherwise it would slide along the ridge to one of the ends.
        normal = linear.transpose(path.diff(dim=0) / scale.square())
        orthogonal = _OrthogonalMap(linear, normal / normal.norm(dim=-1, keepdim=True))
        middles, energy, _ = minimize(
            potential, orthogonal, path[:-1].lerp(path[1:], 0.5), thresholds.OPTIMIZER_ITERATIONS
        )
        if not (energy < limit).all():
            return False
        path = torch.cat([torch.stack([path[:-1], middles], 1).flatten(0, 1), path[-1:]])
        chords = torch.cat([path[:-1].lerp(path[1:], fraction) for fraction in (0.25, 0.5, 0.75)])
        if (potential.energy(chords) < limit).all():
            return True
    return False
