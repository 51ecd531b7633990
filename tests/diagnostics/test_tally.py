"""The progress bar's running count of divergences equals the count over all draws so far."""

import numpy as np
import pytest
import torch

from pyro_hams.diagnostics.outcomes import flag_divergences
from pyro_hams.diagnostics.tally import DivergenceCounter


@pytest.mark.parametrize("steps", [1, 3, 40])
@pytest.mark.parametrize("batch", [1, 7, 100])
def test_the_running_count_is_that_of_the_draws_so_far(steps, batch):
    counts, tally = np.random.default_rng(0).binomial(steps, 0.5, (300, 3)), DivergenceCounter()
    for end in range(batch, len(counts) + 1, batch):
        tally = tally.add_batch(torch.from_numpy(counts[end - batch : end]), steps)
        flags = [flag_divergences({"n_divergent": c}, steps)["diverging"] for c in counts[:end].T]
        assert tally.total == np.sum(flags)
    assert 0 < tally.total < counts.size
