"""Whether two climbs ended on separate modes, or at two places on one curved ridge."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_hams.adaptation.lbfgs import descend
from pyro_hams.mcmc.dynamics.step import LinearMap, Potential

_DIP = 1.0  # In log density below the lower end. A chain crosses such a dip freely.
_BISECTIONS = 4  # Each cuts the dip under a chord of a smooth ridge sixteenfold.
_ITERATIONS = 40


class _Sideways(NamedTuple):
    """``linear``, with each row's moves kept at right angles to its unit ``normal``."""

    linear: LinearMap
    normal: Tensor

    def forward(self, rows: Tensor) -> Tensor:
        return self.linear.forward(self._flattened(rows))

    def transpose(self, rows: Tensor) -> Tensor:
        return self._flattened(self.linear.transpose(rows))

    def _flattened(self, rows: Tensor) -> Tensor:
        return rows - self.normal * (rows * self.normal).sum(-1, keepdim=True)


def dips_between(potential: Potential, first: Tensor, others: Tensor) -> Tensor:
    """Whether the density dips on the line from ``first`` to each of the ``others``."""
    lines = torch.cat([first.lerp(others, share) for share in (0.0, 1.0, 0.2, 0.5, 0.8)])
    ends, between = potential.energy(lines).view(5, -1).split([2, 3])
    return ~(between < ends.amax(0) + _DIP).all(0) & (others != first).any(-1)


def are_joined(
    potential: Potential, first: Tensor, second: Tensor, linear: LinearMap, scale: Tensor
) -> bool:
    """Look for a path on which the density never dips, by bending the line between the two.

    Only a path that is found counts, so true modes are never taken for one.
    """
    path = torch.stack([first, second])
    limit = potential.energy(path).max() + _DIP
    for _ in range(_BISECTIONS):
        normal = linear.transpose(path.diff(dim=0) / scale.square())
        sideways = _Sideways(linear, normal / normal.norm(dim=-1, keepdim=True))
        middles, energy, _ = descend(
            potential, sideways, path[:-1].lerp(path[1:], 0.5), _ITERATIONS
        )
        if not (energy < limit).all():
            return False
        path = torch.cat([torch.stack([path[:-1], middles], 1).flatten(0, 1), path[-1:]])
        chords = torch.cat([path[:-1].lerp(path[1:], share) for share in (0.25, 0.5, 0.75)])
        if (potential.energy(chords) < limit).all():
            return True
    return False
