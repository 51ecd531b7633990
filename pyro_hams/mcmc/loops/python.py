"""The loop over steps, in Python. It reads the traces' guards once a block of steps.

A step at which a guard failed is taken again with care, and the steps after it are dropped. So the
draws are those of a loop that read every guard at once, wherever the blocks begin and end.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_hams.compiler.context import deferring_guards
from pyro_hams.devices import batch_for
from pyro_hams.mcmc.dynamics.step import Chains, Noise
from pyro_hams.mcmc.noise import advanced, noise_of

Step = Callable[[Any, Noise], tuple[Any, Tensor, Tensor]]
"""Its state is the chains, or the chains and their flight."""
_COORDINATES_PER_BLOCK = 2**18  # A block holds the noise and the state of each of its steps.
_LONGEST_BLOCK = 64  # One wait in so many steps costs little, and so does a block that is dropped.


class Record(NamedTuple):
    """The chains after every ``thin`` steps, then the outcome of every step."""

    position: Tensor
    momentum: Tensor
    gradient: Tensor
    potential: Tensor
    energy_error: Tensor
    accepted: Tensor


class Taken(NamedTuple):
    """A step's results, which are right only if all of its unread guards hold."""

    state: Any
    energy_error: Tensor
    accepted: Tensor
    guards: Sequence[Tensor] = ()


Block = Callable[[Any, Tensor, int], Iterator[Taken]]
"""Takes a state, its counters and a number of steps."""


def chains_of(state: Any) -> Chains:
    return state if isinstance(state, Chains) else state[0]


def unguarded(step: Step, state: Any, noise: Noise) -> Taken:
    """Take the step without waiting for the device."""
    with deferring_guards() as guards:
        return Taken(*step(state, noise), guards)


def run_steps(
    step: Step,
    noises: int,
    count: Callable[[int], None],
    state: Any,
    counters: Tensor,
    rows: int,
    thin: int,
    fused: Block | None = None,
) -> tuple[Any, Record]:
    """``count`` is told of the points at which a trace served with its guards deferred.

    ``fused`` is a faster way to take unguarded steps.
    """
    position, total = chains_of(state).position, rows * thin
    room = batch_for(position.device, _COORDINATES_PER_BLOCK) // position.numel()
    length = longest = min(max(room, 1), _LONGEST_BLOCK)
    unguarded_block = fused or partial(_one_by_one, partial(unguarded, step), noises)
    careful_block = partial(_one_by_one, lambda *given: Taken(*step(*given)), noises)
    kept, outcomes = [], list[tuple[Tensor, Tensor]]()
    while (done := len(outcomes)) < total:
        block = [*unguarded_block(state, advanced(counters, done), min(length, total - done))]
        right = _steps_before_failure(block)
        count(sum(len(position) for taken in block[:right] if taken.guards))
        if right < len(block):
            before = block[right - 1].state if right else state
            block[right:] = careful_block(before, advanced(counters, done + right), 1)
        length = min(max(2 * right, 1), longest)  # Where guards often fail, less is dropped.
        for state, energy_error, accepted, _ in block:
            outcomes.append((energy_error, accepted))
            if not len(outcomes) % thin:
                chains = chains_of(state)
                kept.append((chains.position, chains.momentum, chains.gradient, chains.potential))
    columns = (*zip(*kept, strict=True), *zip(*outcomes, strict=True))
    return state, Record(*map(torch.stack, columns))


def _one_by_one(
    take: Callable[[Any, Noise], Taken], noises: int, state: Any, counters: Tensor, length: int
) -> Iterator[Taken]:
    """The noise of all the steps is made at once."""
    chains, numbers = chains_of(state), torch.arange(length, device=counters.device)
    at = advanced(counters, numbers[:, None])
    for noise in zip(*noise_of(at, noises, chains.position, chains.potential.dtype), strict=True):
        yield (taken := take(state, Noise(*noise)))
        state = taken.state


def _steps_before_failure(block: Sequence[Taken]) -> int:
    """This is the block's one wait for the device. Without guards there is none."""
    guards = [guard for taken in block for guard in taken.guards]
    if not guards:
        return len(block)
    steps = [
        i for i, taken in enumerate(block) for guard in taken.guards for _ in range(len(guard))
    ]
    holds = torch.cat(guards).tolist()
    return len(block) if all(holds) else steps[holds.index(False)]
