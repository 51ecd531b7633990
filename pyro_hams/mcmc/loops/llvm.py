"""The loop over steps as native code: noise, step, preconditioner and model, for one chain."""

from typing import Any

import torch
from torch import Tensor

from pyro_hams import trees
from pyro_hams.compiler import compile_trace, trace_of
from pyro_hams.mcmc.dynamics.step import Potential
from pyro_hams.mcmc.loops.python import Record, chains_of
from pyro_hams.mcmc.noise import advanced, noise_of
from pyro_hams.mcmc.tuning import KernelSpec


class NativeLoop:
    """``tuned`` is a preconditioner and the controls. Any others of the same shapes will do."""

    def __init__(
        self, move: KernelSpec, potential: Potential, tuned: Any, state: Any, counters: Tensor
    ) -> None:
        def step(*tensors: Tensor) -> tuple[Tensor, ...]:
            remaining = iter(tensors)
            before, counter = trees.map_tensors(lambda _: next(remaining)[None], (state, counters))
            linear, controls = trees.map_tensors(lambda _: next(remaining), tuned)
            chains = chains_of(before)
            noise = noise_of(counter, move.noises, chains.position, chains.potential.dtype)
            after, *outcome = move.step(potential, linear, controls, before, noise)
            return tuple(tensor[0] for tensor in trees.tensors((after, advanced(counter), outcome)))

        with torch.no_grad():
            first = [tensor[0] for tensor in trees.tensors((state, counters))]
            self._code = compile_trace(trace_of(step, first, trees.tensors(tuned)))

    def __call__(
        self, tuned: Any, state: Any, counters: Tensor, rows: int, thin: int
    ) -> tuple[Any, Record]:
        after, kept, (energy_error, accepted, *holds) = self._code.iterate(
            trees.tensors((state, counters)), trees.tensors(tuned), rows, thin, kept=4
        )
        if not all(each.all() for each in holds):
            raise IndexError("the preconditioner's order of the coordinates is damaged")
        position, momentum, potential, gradient = kept
        remaining = iter(after)
        state = trees.map_tensors(lambda _: next(remaining), state)
        return state, Record(position, momentum, gradient, potential, energy_error, accepted)
