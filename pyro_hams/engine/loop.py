"""The loop over steps, in Python."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_hams.dynamics.step import Chains, Noise
from pyro_hams.engine.noise import advanced, noise_of

Step = Callable[[Any, Noise], tuple[Any, Tensor, Tensor]]
"""Its state is the chains, or the chains and their flight."""
_NOISE_PER_BLOCK = 2**18


class Record(NamedTuple):
    """The chains after every ``thin`` steps, then the outcome of every step."""

    position: Tensor
    momentum: Tensor
    gradient: Tensor
    potential: Tensor
    delta: Tensor
    accepted: Tensor


def chains_of(state: Any) -> Chains:
    return state if isinstance(state, Chains) else state[0]


def run_steps(
    step: Step, noises: int, state: Any, counters: Tensor, rows: int, thin: int
) -> tuple[Any, Record]:
    chains = chains_of(state)
    total, length = rows * thin, max(1, _NOISE_PER_BLOCK // chains.position.numel())
    kept, outcomes = [], []
    for first in range(0, total, length):
        numbers = torch.arange(first, min(first + length, total), device=counters.device)
        at = advanced(counters, numbers[:, None])
        block = noise_of(at, noises, chains.position, chains.potential.dtype)
        for done, noise in enumerate(zip(*block, strict=True), first + 1):
            state, *outcome = step(state, Noise(*noise))
            chains = chains_of(state)
            outcomes.append(outcome)
            if not done % thin:
                kept.append((chains.position, chains.momentum, chains.gradient, chains.potential))
    columns = (*zip(*kept, strict=True), *zip(*outcomes, strict=True))
    return state, Record(*map(torch.stack, columns))
