"""A running count of divergences, for a progress bar."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from torch import Tensor

from pyro_hams.diagnostics.outcomes import flag_divergences

_MAX_INFLUENCE = 32  # Whether a draw counts as divergent depends on no draw further away than this.


class DivergenceCounter(NamedTuple):
    """Counts divergent draws batch by batch, to the same ``total`` as counting them all at once.

    A draw's flag depends on its neighbours, so the next batch can change the latest flags.
    ``settled`` counts the flags that can no longer change. ``recent`` holds the numbers of
    divergent steps in the latest draws, with a column for each chain. Its first ``context`` rows
    are already counted in ``settled``, and are kept only as neighbours.
    """

    total: int = 0
    settled: int = 0
    context: int = 0
    recent: np.ndarray | None = None

    def add_batch(self, n_divergent: Tensor, steps_per_draw: int) -> DivergenceCounter:
        """Return the count with one more batch, whose ``n_divergent`` is ``(draws, chains)``."""
        counts = n_divergent.cpu().numpy()
        if self.recent is not None:
            counts = np.concatenate([self.recent, counts])
        flags = np.zeros(len(counts), dtype=np.int64)
        for chain in counts.T[counts.any(0)]:
            flags += flag_divergences({"n_divergent": chain}, steps_per_draw)["diverging"]
        end = max(len(counts) - _MAX_INFLUENCE, self.context)
        start = max(end - _MAX_INFLUENCE, 0)
        total, settled = (int(flags[self.context : stop].sum()) for stop in (None, end))
        return DivergenceCounter(
            self.settled + total, self.settled + settled, end - start, counts[start:]
        )
