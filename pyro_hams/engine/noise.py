"""Noise as a function of the seed and the step's number.

How a run is cut into calls, and whether it is resumed, then has no effect on its draws.
"""

from typing import Any

import torch
from torch import Tensor

from pyro_hams.dynamics.step import Noise

_ELEMENTS_PER_BLOCK = 2**18
_LONGEST_BLOCK = 512


def block_length(position: Tensor) -> int:
    """The number of steps whose noise is drawn together."""
    return max(1, min(_LONGEST_BLOCK, _ELEMENTS_PER_BLOCK // position.numel()))


def noise_block(seed: int, index: int, noises: int, position: Tensor, real: torch.dtype) -> Noise:
    """The noise of one block, with the steps along the first dimension."""
    generator = torch.Generator(position.device).manual_seed(seed + index)
    steps, (chains, dim) = block_length(position), position.shape
    source: dict[str, Any] = {"generator": generator, "device": position.device}
    # Drawn in float64, these would cost as much as the rest of a large model's step.
    normal = torch.randn(steps, noises, chains, dim, dtype=torch.float32, **source)
    return Noise(
        normal=normal.to(position.dtype),
        uniform=torch.rand(steps, chains, dtype=real, **source),
        jitter=torch.randn(steps, chains, dtype=real, **source),
    )
