"""``run_loop``, a loop over tensors whose body is recorded only once."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_hams.compiler.context import ACTIVE, is_recording
from pyro_hams.compiler.function import record_trace
from pyro_hams.compiler.ir.graph import Untraceable
from pyro_hams.compiler.ir.loops import Loop, add_loop
from pyro_hams.compiler.ir.values import Value
from pyro_hams.compiler.passes.autodiff import pull_back_loop


def run_loop(
    step: Callable[..., Sequence[Tensor]],
    carries: Sequence[Tensor],
    args: Sequence[Tensor],
    length: int,
) -> Sequence[Tensor]:
    """Replace the real ``carries`` by ``step(*carries, *rows)``, ``length`` times, and return them.

    Each of the ``args`` supplies one of the rows. Its first dimension has a row for every step, or
    one for all. ``step`` must keep the carries' shapes, use no tensor that it is not given, and
    never read a value in Python.
    """
    if not is_recording() or length < 2:
        for rows in zip(*(arg.expand(length, *arg.shape[1:]) for arg in args), strict=True):
            carries = step(*carries, *rows)
        return carries
    is_sequence = (False,) * len(carries) + tuple(len(arg) > 1 for arg in args)
    with ACTIVE.recorder.pausing(), torch.no_grad():
        body = record_trace(step, [*carries, *(arg[0] for arg in args)])
    if body.holds is not None:
        raise Untraceable(f"the body of a loop reads a value, at {body.guarded_at}")
    loop = Loop(body, length, len(carries), is_sequence).with_history()
    return _RecordedLoop.apply(loop, *carries, *args)


class _RecordedLoop(torch.autograd.Function):
    """Adds a loop and its derivative to the graph that is being recorded.

    The tensors that it returns hold zeros, since the graph needs only their shapes.
    """

    @staticmethod
    def forward(context: Any, loop: Loop, *tensors: Tensor) -> tuple[Tensor, ...]:
        context.recorder = recorder = ACTIVE.recorder
        with recorder.pausing():
            results = add_loop(loop, [recorder.memory.read(tensor) for tensor in tensors])
            context.routine = results[0].node.args[0].node
            return tuple(_make_tensor(recorder, value) for value in results[: loop.num_carries])

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        recorder, routine = context.recorder, context.routine
        with recorder.pausing():
            cotangents = [recorder.memory.read(gradient) for gradient in gradients]
            cotangents += [None] * (len(routine.parts) - len(cotangents))
            found = pull_back_loop(routine, context.needs_input_grad[1:], cotangents)
            return None, *(
                None if value is None else _make_tensor(recorder, value) for value in found
            )


def _make_tensor(recorder: Any, value: Value) -> Tensor:
    tensor = torch.zeros(value.shape, dtype=value.dtype, device=recorder.graph.device)
    recorder.memory.create(tensor, value)
    return tensor
