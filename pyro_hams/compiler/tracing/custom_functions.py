"""Custom autograd functions that cannot be traced, recorded as callbacks into Python.

A ``torch.autograd.Function`` may leave torch, for NumPy or an external solver. Its forward and
backward passes are then each recorded as one opaque operation.
"""

import inspect
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

from pyro_hams import trees


def find_running_function() -> type | None:
    """Return the outermost custom autograd function on the call stack, in either pass."""
    kinds, by_code = torch.autograd.Function.__subclasses__(), {}
    for kind in kinds:  # The list grows by their own subclasses.
        kinds += kind.__subclasses__()
        for name in {"forward", "setup_context", "backward"} & vars(kind).keys():
            by_code[getattr(inspect.unwrap(getattr(kind, name)), "__code__", None)] = kind
    frame: Any = sys._getframe()
    found = None
    while frame is not None:
        found, frame = by_code.get(frame.f_code, found), frame.f_back
    return found


@contextmanager
def patch_attributes(owner: Any, **attributes: Any) -> Iterator[None]:
    """Set attributes of an object or a class, and restore them on leaving the context."""
    before = {name: vars(owner)[name] for name in attributes if name in vars(owner)}
    for name, value in attributes.items():
        setattr(owner, name, value)
    try:
        yield
    finally:
        for name in attributes:
            setattr(owner, name, before[name]) if name in before else delattr(owner, name)


@contextmanager
def treat_as_callbacks(kinds: Sequence[Any], recorder: Any) -> Iterator[None]:
    """Make the recorder treat each pass of these custom functions as one callback."""
    with ExitStack() as stack:
        for kind in kinds:
            stack.enter_context(patch_attributes(kind, **_make_wrappers(kind, recorder)))
        yield


def _make_wrappers(kind: Any, recorder: Any) -> dict[str, Any]:
    """Return replacements for a custom function's methods, which record them as callbacks."""
    forward, backward, setup = kind.forward, kind.backward, kind.setup_context
    takes_context = setup is torch.autograd.Function.setup_context

    def record_result(call: Any, result: Any) -> Any:
        # A result may be an argument itself, whose storage must keep its own content.
        result = trees.map_tensors(torch.clone, result)
        try:
            values = (
                recorder.fallback.emit_callback(call, trees.tensors(result)) if call.values else ()
            )
            for tensor, value in zip(trees.tensors(result), values, strict=False):
                recorder.memory.create(tensor, value)
        except Exception as error:
            recorder.fail(error)
        return result

    def on_forward(*args: Any) -> Any:
        with recorder.pausing():
            inputs = args[1:] if takes_context else args
            if takes_context:
                args[0].recorded_inputs = inputs
            call = recorder.fallback.defer_call(
                lambda *given: trees.tensors(kind.apply(*given)), inputs, {}
            )
            return record_result(call, forward(*args))

    def on_setup(context: Any, inputs: Any, output: Any) -> None:
        with recorder.pausing():
            context.recorded_inputs = inputs
            setup(context, inputs, output)

    def on_backward(context: Any, *gradients: Any) -> Any:
        with recorder.pausing():
            found = backward(context, *gradients)
            found = found if isinstance(found, tuple) else (found,)
            wanted = [
                needed and g is not None
                for needed, g in zip(context.needs_input_grad, found, strict=False)
            ]
            arguments = kind, wanted, context.recorded_inputs, gradients
            call = recorder.fallback.defer_call(_compute_gradients, arguments, {})
            return record_result(
                call, tuple(g if w else None for g, w in zip(found, wanted, strict=False))
            )

    wrappers = {"forward": staticmethod(on_forward), "backward": staticmethod(on_backward)}
    return wrappers if takes_context else {**wrappers, "setup_context": staticmethod(on_setup)}


def _compute_gradients(
    kind: Any, wanted: Sequence[bool], inputs: Any, gradients: Any
) -> Sequence[Tensor]:
    """Return the gradients of the ``wanted`` inputs, given those of the outputs.

    The forward pass runs again, since the context that it filled during tracing is for other
    inputs.
    """
    with torch.enable_grad():
        inputs = [
            x.clone().requires_grad_() if w else x for x, w in zip(inputs, wanted, strict=True)
        ]
        outputs = kind.apply(*inputs)
        pairs = zip(outputs if isinstance(outputs, tuple) else (outputs,), gradients, strict=True)
        used = [(y, g) for y, g in pairs if g is not None and y.requires_grad]
        sources = [x for x, w in zip(inputs, wanted, strict=True) if w]
        return torch.autograd.grad(
            [y for y, _ in used], sources, [g for _, g in used], materialize_grads=True
        )
