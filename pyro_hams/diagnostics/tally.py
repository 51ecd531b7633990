"""A running count of divergences, for a progress bar."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from pyro_hams.diagnostics.outcomes import with_divergences

_MAX_INFLUENCE = 32  # In draws. Whether one counts depends on none that is further away.


class Tally(NamedTuple):
    """``recent`` has the divergent steps of the last draws, with the chains as columns. The first
    ``context`` of them are already in ``settled``, which no later draw can change."""

    total: int = 0
    settled: int = 0
    context: int = 0
    recent: np.ndarray | None = None

    def after(self, n_divergent: Tensor, steps_per_draw: int) -> "Tally":
        counts = n_divergent.cpu().numpy()
        if self.recent is not None:
            counts = np.concatenate([self.recent, counts])
        flags = np.zeros(len(counts), dtype=np.int64)
        for chain in counts.T[counts.any(0)]:
            flags += with_divergences({"n_divergent": chain}, steps_per_draw)["diverging"]
        end = max(len(counts) - _MAX_INFLUENCE, self.context)
        start = max(end - _MAX_INFLUENCE, 0)
        total, settled = (int(flags[self.context : stop].sum()) for stop in (None, end))
        return Tally(self.settled + total, self.settled + settled, end - start, counts[start:])
