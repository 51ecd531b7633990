"""The loop over steps as native code, compiled by LLVM.

One step of one chain is traced as a whole: its noise, the update, the metric and the model. The
runtime then iterates that code for each chain.
"""

from typing import Any

import torch
from torch import Tensor

from pyro_hams import trees
from pyro_hams.compiler import compile_trace, record_trace
from pyro_hams.mcmc.dynamics.step import Chains
from pyro_hams.mcmc.loops.python import StepRecord, get_chains, get_model_coordinates, make_record
from pyro_hams.mcmc.noise import advance_counters, make_noise
from pyro_hams.mcmc.tuning import KernelSpec
from pyro_hams.target.target import Target


class NativeLoop:
    """A compiled loop over steps, for any number of chains.

    ``tuned`` holds the target's parameters, a preconditioner and the controls. The constructor's
    tensors are only examples, and a call may pass any others with the same shapes for one chain.
    """

    def __init__(
        self, spec: KernelSpec, target: Target, tuned: Any, state: Any, counters: Tensor
    ) -> None:
        def step(*tensors: Tensor) -> tuple[Tensor, ...]:
            remaining = iter(tensors)
            before, counter = trees.map_tensors(lambda _: next(remaining)[None], (state, counters))
            take_step = spec.bind(target, *trees.map_tensors(lambda _: next(remaining), tuned))
            chains = get_chains(before)
            noise = make_noise(counter, spec.noises, chains.position, chains.potential.dtype)
            after, *outcome = take_step(before, noise)
            return tuple(
                tensor[0] for tensor in trees.tensors((after, advance_counters(counter), outcome))
            )

        with torch.no_grad():
            first = [tensor[0] for tensor in trees.tensors((state, counters))]
            self._code = compile_trace(record_trace(step, first, trees.tensors(tuned)))

    def __call__(
        self, tuned: Any, state: Any, counters: Tensor, rows: int, thin: int
    ) -> tuple[Any, StepRecord]:
        # The first tensors of the state are recorded. After the outcomes of the steps come the
        # guards, which check that indices are in range.
        in_model, own = get_model_coordinates(state), len(Chains._fields)
        count = own + len(in_model) if in_model else 4
        after, kept, (energy_error, accepted, *holds) = self._code.iterate(
            trees.tensors((state, counters)), trees.tensors(tuned), rows, thin, kept=count
        )
        if not all(each.all() for each in holds):
            raise IndexError("the preconditioner's order of the coordinates is damaged")
        position, momentum, potential, gradient = kept[:4]
        remaining = iter(after)
        state = trees.map_tensors(lambda _: next(remaining), state)
        return state, make_record(
            (position, momentum, gradient, potential), energy_error, accepted, kept[own:]
        )
