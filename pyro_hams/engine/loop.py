"""The loop over the steps of one block of noise, in Python."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_hams.dynamics.schemes import Form
from pyro_hams.dynamics.step import Chains, Controls, Noise, Potential, transition
from pyro_hams.preconditioners.maps import Preconditioner


class Record(NamedTuple):
    """The chains after every ``thin`` steps, then the outcome of every step."""

    position: Tensor
    momentum: Tensor
    gradient: Tensor
    potential: Tensor
    delta: Tensor
    accepted: Tensor


class Span(NamedTuple):
    """Steps ``start`` to ``stop`` of a block. Step i is recorded in row (i + offset) // thin."""

    start: int
    stop: int
    offset: int
    thin: int


class Block(NamedTuple):
    """What stays the same throughout a block. The loop writes into ``record``."""

    preconditioner: Preconditioner
    controls: Controls
    noise: Noise
    record: Record


def empty_record(chains: Chains, rows: int, steps: int) -> Record:
    states = (chains.position, chains.momentum, chains.gradient, chains.potential)
    delta = chains.potential.new_empty(steps, len(chains.potential))
    position, momentum, gradient, potential = (t.new_empty(rows, *t.shape) for t in states)
    accepted = torch.empty_like(delta, dtype=torch.bool)
    return Record(position, momentum, gradient, potential, delta, accepted)


def recorded_step(
    form: Form,
    potential: Potential,
    block: Block,
    chains: Chains,
    step: int | Tensor,
    row: int | Tensor,
) -> Chains:
    """Take step ``step`` of the block. Compiled code gives both indices as 1-element tensors."""
    noise = Noise(*(t[step][0] if isinstance(step, Tensor) else t[step] for t in block.noise))
    chains, delta, accepted = transition(
        form, potential, block.preconditioner, block.controls, chains, noise
    )
    record = block.record
    record.position[row] = chains.position
    record.momentum[row] = chains.momentum
    record.gradient[row] = chains.gradient
    record.potential[row] = chains.potential
    record.delta[step] = delta
    record.accepted[step] = accepted
    return chains


def run_span(form: Form, potential: Potential, block: Block, chains: Chains, span: Span) -> Chains:
    for step in range(span.start, span.stop):
        row = (step + span.offset) // span.thin
        chains = recorded_step(form, potential, block, chains, step, row)
    return chains
