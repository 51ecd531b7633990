"""Whether two climbs ended on separate modes, or at two places on one curved ridge."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_hams.dynamics.step import Potential, Whitening
from pyro_hams.warmup.lbfgs import descend

_DIP = 1.0  # In log density below the lower end. A chain crosses such a dip freely.
_BISECTIONS = 4  # Each cuts the dip under a chord of a smooth ridge sixteenfold.
_ITERATIONS = 40


class _Sideways(NamedTuple):
    """``whitening``, with each row's moves kept at right angles to its unit ``normal``."""

    whitening: Whitening
    normal: Tensor

    def forward(self, rows: Tensor) -> Tensor:
        return self.whitening.forward(self._flattened(rows))

    def transpose(self, rows: Tensor) -> Tensor:
        return self._flattened(self.whitening.transpose(rows))

    def _flattened(self, rows: Tensor) -> Tensor:
        return rows - self.normal * (rows * self.normal).sum(-1, keepdim=True)


def are_joined(
    potential: Potential, first: Tensor, second: Tensor, whitening: Whitening, scale: Tensor
) -> bool:
    """Look for a path on which the density never dips, by bending the line between the two.

    Only a path that is found counts, so true modes are never taken for one.
    """
    path = torch.stack([first, second])
    limit = potential.energy(path).max() + _DIP
    for _ in range(_BISECTIONS):
        normal = whitening.transpose(path.diff(dim=0) / scale.square())
        sideways = _Sideways(whitening, normal / normal.norm(dim=-1, keepdim=True))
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
