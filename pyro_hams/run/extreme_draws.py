"""Which of the kept draws are worth a run of the Python model."""

import torch
from torch import Tensor

MOST_CHECKED = 24  # In a run. Each costs one to three runs of the model.


class ExtremeDrawSelector:
    """Chooses the draws that lie furthest beyond those chosen so far, in any coordinate.

    The energy counts as a coordinate. Each choice raises the bar for the next, so that some are
    left for a far excursion late in the run.
    """

    def __init__(self) -> None:
        self._chosen = 0
        # The reach along each coordinate and along its negative: of all draws, and of those chosen
        self._seen: Tensor | None = None
        self._covered: Tensor | None = None

    def among(self, positions: Tensor, energies: Tensor) -> Tensor:
        """Choose rows of ``positions``, which are the draws since the last call."""
        columns = positions, energies[:, None]
        reach = torch.cat([*(c.amax(0) for c in columns), *(-c.amin(0) for c in columns)])
        self._seen = reach if self._seen is None else self._seen.maximum(reach)
        width = self._seen.view(2, -1).sum(0).repeat(2)
        rows: list[int] = []
        while self._chosen < MOST_CHECKED:
            direction = 0 if self._covered is None else self._furthest(reach, width)
            if direction is None:
                break
            is_down, index = divmod(direction, len(reach) // 2)
            column = energies if index == positions.shape[1] else positions[:, index]
            rows.append(row := int(column.argmin() if is_down else column.argmax()))
            point = torch.cat([column[row] for column in columns])
            point = torch.cat([point, -point])
            self._covered = point if self._covered is None else self._covered.maximum(point)
            self._chosen += 1
        return positions[rows]

    def _furthest(self, reach: Tensor, width: Tensor) -> int | None:
        assert self._covered is not None
        beyond, direction = ((reach - self._covered) / width).nan_to_num(0.0, 0.0, 0.0).max(0)
        return int(direction) if beyond > (self._chosen / MOST_CHECKED) ** 4 else None
