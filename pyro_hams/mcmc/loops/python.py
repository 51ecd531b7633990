"""The loop over steps in Python, which reads the traces' guards once for each block of steps.

A guard is a condition under which a trace is valid. Reading one waits for the device, so a block of
steps runs speculatively, with its guards deferred. If one has failed, its step is taken again with
every guard read at once, and the steps after it are dropped. The draws are therefore those of a
loop that never defers a guard, wherever the blocks begin and end.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_hams import trees
from pyro_hams.compiler.context import defer_guards
from pyro_hams.devices import scale_batch_size
from pyro_hams.mcmc.dynamics.step import Chains, Noise
from pyro_hams.mcmc.dynamics.sweep import SweepState
from pyro_hams.mcmc.noise import advance_counters, make_noise

Step = Callable[[Any, Noise], tuple[Any, Tensor, Tensor]]
"""The state of a step is the chains, or a tuple that starts with them."""

# This bounds the memory of a block, which holds the noise and the state of each of its steps.
_COORDINATES_PER_BLOCK = 2**18
# One wait for the device in so many steps costs little, and so does a block that is dropped.
_LONGEST_BLOCK = 64


class StepRecord(NamedTuple):
    """The history of a run of steps.

    The first four fields have a row for every ``thin`` steps, and the next two a row for every
    step. Each step of a sweep has its own row there.
    """

    position: Tensor
    momentum: Tensor
    gradient: Tensor
    potential: Tensor
    energy_error: Tensor
    accepted: Tensor
    # Sweeps also record the fields of ``ModelCoordinates``, in a row for every ``thin`` of them.
    in_model: tuple[Tensor, ...] = ()


class StepResult(NamedTuple):
    """A step's results, which are right only if all of its unread guards hold."""

    state: Any
    energy_error: Tensor
    accepted: Tensor
    guards: Sequence[Tensor] = ()


Block = Callable[[Any, Tensor, int], Iterator[StepResult]]
"""A block takes a state, its counters and a number of steps, and yields each step's results."""


def get_chains(state: Any) -> Chains:
    """Return the chains of a step's state."""
    return state if isinstance(state, Chains) else state[0]


def get_model_coordinates(state: Any) -> tuple[Tensor, ...]:
    """Return the model's coordinates if the state holds them. They follow the chains."""
    return state.in_model if isinstance(state, SweepState) else ()


def step_with_deferred_guards(step: Step, state: Any, noise: Noise) -> StepResult:
    """Take the step without waiting for the device, and return its guards unread."""
    with defer_guards() as guards:
        return StepResult(*step(state, noise), guards)


def run_steps(
    step: Step,
    noises: int,
    count_evaluations: Callable[[int], None],
    state: Any,
    counters: Tensor,
    rows: int,
    thin: int,
    fused: Block | None = None,
) -> tuple[Any, StepRecord]:
    """Take ``rows * thin`` steps. Return the last state and the record of the steps.

    ``count_evaluations`` is given the number of points at which a trace was used with deferred
    guards that held. ``fused`` is an optional faster way to take a block of steps with deferred
    guards.
    """
    position, total = get_chains(state).position, rows * thin
    length = longest = count_steps_per_block(position)
    deferred_block = fused or partial(_take_steps, partial(step_with_deferred_guards, step), noises)
    checked_block = partial(_take_steps, lambda *given: StepResult(*step(*given)), noises)
    kept, outcomes = [], list[tuple[Tensor, Tensor]]()
    while (done := len(outcomes)) < total:
        block = [
            *deferred_block(state, advance_counters(counters, done), min(length, total - done))
        ]
        valid = _count_valid_steps(block)
        count_evaluations(sum(len(position) for result in block[:valid] if result.guards))
        if valid < len(block):
            before = block[valid - 1].state if valid else state
            block[valid:] = checked_block(before, advance_counters(counters, done + valid), 1)
        length = min(max(2 * valid, 1), longest)  # Where guards often fail, blocks are short.
        for state, energy_error, accepted, _ in block:
            outcomes.append((energy_error, accepted))
            if not len(outcomes) % thin:
                chains = get_chains(state)
                own = chains.position, chains.momentum, chains.gradient, chains.potential
                kept.append((*own, *get_model_coordinates(state)))
    states = [*map(torch.stack, zip(*kept, strict=True))]
    energy_errors, decisions = map(torch.stack, zip(*outcomes, strict=True))
    return state, make_record(states[:4], energy_errors, decisions, states[4:])


def count_steps_per_block(position: Tensor) -> int:
    """Return the most steps that a block may hold, for chains at this position."""
    room = scale_batch_size(position.device, _COORDINATES_PER_BLOCK) // position.numel()
    return min(max(room, 1), _LONGEST_BLOCK)


def make_record(
    states: Sequence[Tensor], energy_error: Tensor, accepted: Tensor, in_model: Sequence[Tensor]
) -> StepRecord:
    """Return the record of some steps, with a row of outcomes for each step of a sweep."""
    if energy_error.dim() > 2:
        energy_error, accepted = (each.mT.flatten(0, 1) for each in (energy_error, accepted))
    return StepRecord._make([*states, energy_error, accepted, tuple(in_model)])


def _take_steps(
    take: Callable[[Any, Noise], StepResult], noises: int, state: Any, counters: Tensor, length: int
) -> Iterator[StepResult]:
    """Yield the results of ``length`` steps, whose noise is all generated at once."""
    chains, numbers = get_chains(state), torch.arange(length, device=counters.device)
    step_counters = advance_counters(counters, numbers[:, None])
    noise = make_noise(step_counters, noises, chains.position, chains.potential.dtype)
    for number in range(length):
        yield (result := take(state, trees.map_tensors(itemgetter(number), noise)))
        state = result.state


def _count_valid_steps(block: Sequence[StepResult]) -> int:
    """Return the number of steps before the first one with a failed guard.

    This is the block's only wait for the device. A block without guards never waits.
    """
    guards = [guard for result in block for guard in result.guards]
    if not guards:
        return len(block)
    steps = [
        i for i, result in enumerate(block) for guard in result.guards for _ in range(len(guard))
    ]
    holds = torch.cat(guards).tolist()
    return len(block) if all(holds) else steps[holds.index(False)]
