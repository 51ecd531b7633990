"""The loop over steps as native code: noise, step, preconditioner and model, for one chain."""

from typing import Any

import torch
from torch import Tensor

from pyro_hams import trees
from pyro_hams.compiler import compile_trace, trace_of
from pyro_hams.dynamics.schemes import Form
from pyro_hams.dynamics.step import Chains, Potential, transition
from pyro_hams.engine.loop import Record
from pyro_hams.engine.noise import advanced, noise_of


class NativeLoop:
    """``tuned`` is a preconditioner and the controls. Any others of the same shapes will do."""

    def __init__(
        self, form: Form, potential: Potential, tuned: Any, chains: Chains, counters: Tensor
    ) -> None:
        def step(*tensors: Tensor) -> tuple[Tensor, ...]:
            *fields, counter = (tensor[None] for tensor in tensors[: len(Chains._fields) + 1])
            before, shared = Chains(*fields), iter(tensors[len(fields) + 1 :])
            linear, controls = trees.map_tensors(lambda _: next(shared), tuned)
            noise = noise_of(counter, form.noises, before.position, before.potential.dtype)
            after, *outcome = transition(form, potential, linear, controls, before, noise)
            return tuple(tensor[0] for tensor in (*after, advanced(counter), *outcome))

        with torch.no_grad():
            first = [tensor[0] for tensor in (*chains, counters)]
            self._code = compile_trace(trace_of(step, first, trees.tensors(tuned)))

    def __call__(
        self, tuned: Any, chains: Chains, counters: Tensor, rows: int, thin: int
    ) -> tuple[Chains, Record]:
        state, kept, (delta, accepted, *holds) = self._code.iterate(
            (*chains, counters), trees.tensors(tuned), rows, thin, kept=4
        )
        if not all(each.all() for each in holds):
            raise IndexError("the preconditioner's order of the coordinates is damaged")
        position, momentum, potential, gradient = kept
        return Chains(*state[:-1]), Record(position, momentum, gradient, potential, delta, accepted)
