"""The loop over steps, in Python."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_hams.dynamics.step import Chains, Noise
from pyro_hams.engine.noise import advanced, noise_of

Step = Callable[[Chains, Noise], tuple[Chains, Tensor, Tensor]]
_NOISE_PER_BLOCK = 2**18


class Record(NamedTuple):
    """The chains after every ``thin`` steps, then the outcome of every step."""

    position: Tensor
    momentum: Tensor
    gradient: Tensor
    potential: Tensor
    delta: Tensor
    accepted: Tensor


def run_steps(
    step: Step, noises: int, chains: Chains, counters: Tensor, rows: int, thin: int
) -> tuple[Chains, Record]:
    total, length = rows * thin, max(1, _NOISE_PER_BLOCK // chains.position.numel())
    kept, outcomes = [], []
    for first in range(0, total, length):
        numbers = torch.arange(first, min(first + length, total), device=counters.device)
        at = advanced(counters, numbers[:, None])
        block = noise_of(at, noises, chains.position, chains.potential.dtype)
        for done, noise in enumerate(zip(*block, strict=True), first + 1):
            chains, *outcome = step(chains, Noise(*noise))
            outcomes.append(outcome)
            if not done % thin:
                kept.append((chains.position, chains.momentum, chains.gradient, chains.potential))
    columns = (*zip(*kept, strict=True), *zip(*outcomes, strict=True))
    return chains, Record(*map(torch.stack, columns))
