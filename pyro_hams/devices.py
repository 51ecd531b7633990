"""Find out which precision a device supports, how much work to hand it, and what its waits cost."""

from functools import cache

import torch
from torch import Tensor

# A batch that fits a CPU's cache keeps a GPU busy only for about as long as its launch takes, so a
# GPU's batches are this many times larger. A tensor of such a batch takes some 100 MB, and a small
# card still holds a dozen of those.
_GPU_BATCHES = 16


# A GPU's block of threads for one chain does about this many multiplications in the microsecond
# that it takes to wait at a barrier. These two figures are rough estimates, not measurements.
_BARRIER_WORK = 10_000
_LAUNCH_WORK = 3 * _BARRIER_WORK
LAUNCHES_PER_STEP = 14
"""Inductor makes about this many kernels of a step with a small model."""


def estimate_latency(device: torch.device, launches: int = 0, barriers: int = 0) -> int:
    """Return the multiplications that a chain could do during these waits, which only a GPU has."""
    return 0 if device.type == "cpu" else launches * _LAUNCH_WORK + barriers * _BARRIER_WORK


def scale_batch_size(device: torch.device, on_cpu: int) -> int:
    """Return the size of a batch on this device, given the size that suits a CPU."""
    return on_cpu if device.type == "cpu" else on_cpu * _GPU_BATCHES


def find_median(draws: Tensor) -> Tensor:
    """Return ``draws.median(0).values`` by sorting, as CUDA refuses that in deterministic mode."""
    return draws.sort(0).values[(len(draws) - 1) // 2]


@cache
def has_float64(device: torch.device) -> bool:
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True
