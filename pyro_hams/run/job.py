"""This module defines the input of a ``Sampler``, which is what a worker needs to rebuild one."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from pyro_hams.adaptation.settings import Settings
from pyro_hams.run.preparation import Source


class Job(NamedTuple):
    """A job holds everything that determines the draws of a group of chains."""

    source: Source
    settings: Settings
    args: tuple
    kwargs: Mapping[str, Any]
    initial_params: list[Mapping[str, Tensor]] | None  # The list has one entry for each chain.
    num_chains: int
    warmup_steps: int
    seed: int
    # If nothing reads the warm-up draws, most of them need not be mapped to the model's values.
    reads_warmup_draws: bool = True

    def make_generator(self, *stream: int) -> np.random.Generator:
        """Return the random numbers that depend only on the seed and on the key ``stream``."""
        return np.random.default_rng([self.seed, *stream])
