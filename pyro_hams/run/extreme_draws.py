"""Select the few kept draws at which the compiled density is checked against the Python model.

A run of the Python model is expensive, and compiled code is most likely to be wrong in the tails.
So the selection is greedy: it takes the draw that lies furthest outside the bounding box of the
draws selected so far, with each coordinate measured against its range over all draws.
"""

import torch
from torch import Tensor

# A run checks at most this many draws, and fewer if ``check_budget.py`` cannot afford them.
MAX_CHECKED_DRAWS = 24


class ExtremeDrawSelector:
    """The selector picks draws that lie far beyond those picked so far, in any coordinate.

    The energy counts as a coordinate. Each pick raises the threshold for the next, so that some of
    the budget is left for a far excursion late in the run.
    """

    def __init__(self) -> None:
        self._num_selected = 0
        # These hold the maximum of each coordinate, and then that of its negative. The first is
        # over all draws, and the second over the selected ones.
        self._seen: Tensor | None = None
        self._covered: Tensor | None = None

    @property
    def has_selected(self) -> bool:
        return self._num_selected > 0

    def select(self, positions: Tensor, energies: Tensor, most: int = MAX_CHECKED_DRAWS) -> Tensor:
        """Return up to ``most`` rows of ``positions``, which are the draws since the last call."""
        columns = positions, energies[:, None]
        extent = torch.cat([*(c.amax(0) for c in columns), *(-c.amin(0) for c in columns)])
        self._seen = extent if self._seen is None else self._seen.maximum(extent)
        width = self._seen.view(2, -1).sum(0).repeat(2)
        rows: list[int] = []
        while self._num_selected < MAX_CHECKED_DRAWS and len(rows) < most:
            # The first pick is the draw of highest energy.
            direction = (
                positions.shape[1] if self._covered is None else self._find_furthest(extent, width)
            )
            if direction is None:
                break
            is_minimum, index = divmod(direction, len(extent) // 2)
            column = energies if index == positions.shape[1] else positions[:, index]
            rows.append(row := int(column.argmin() if is_minimum else column.argmax()))
            point = torch.cat([column[row] for column in columns])
            point = torch.cat([point, -point])
            self._covered = point if self._covered is None else self._covered.maximum(point)
            self._num_selected += 1
        return positions[rows]

    def _find_furthest(self, extent: Tensor, width: Tensor) -> int | None:
        """Return the direction in which the new draws go furthest out, or None if none is far."""
        assert self._covered is not None
        beyond, direction = ((extent - self._covered) / width).nan_to_num(0.0, 0.0, 0.0).max(0)
        return int(direction) if beyond > (self._num_selected / MAX_CHECKED_DRAWS) ** 4 else None
