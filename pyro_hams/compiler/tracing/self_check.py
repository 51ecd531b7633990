"""A check of the recorder on a function whose answers are known.

The recorder relies on private parts of torch, which can change in any release.
"""

from functools import cache

import torch
from torch import Tensor

from pyro_hams import tolerances
from pyro_hams.compiler.backends.torch.interpreter import TorchInterpreter
from pyro_hams.compiler.context import summarize_error
from pyro_hams.compiler.ir.graph import Untraceable

INCOMPATIBILITIES = (
    AssertionError,
    AttributeError,
    ImportError,
    LookupError,
    NameError,
    RuntimeError,
    TypeError,
    ValueError,
)
"""Code raises these when a library has moved, renamed or changed something that it uses."""

_RECORDED_AT = [1.0, 2.0, 3.0]
# The first point takes the recorded branches. Each of the others takes one branch differently.
_COMPARED_AT = [[0.5, 4.0, 1.5], [-1.0, 2.0, 3.0], [1.0, -2.0, 3.0], [1.0, 2.0, -3.0]]


class BrokenRecorder(Untraceable):
    """No function can be traced under the installed torch, whatever it computes."""

    def __init__(self, fault: str) -> None:
        super().__init__(f"the recorder does not work under torch {torch.__version__} ({fault})")


@cache  # A failure raises, so only a success is remembered.
def check_recorder() -> None:
    """Raise ``BrokenRecorder`` unless a known function is recorded correctly."""
    try:
        with torch.inference_mode(False), torch.enable_grad():
            fault = _find_fault()
    except (Untraceable, *INCOMPATIBILITIES) as error:
        raise BrokenRecorder(summarize_error(error)) from error
    if fault:
        raise BrokenRecorder(fault)


def _find_fault() -> str:
    """Return what is wrong with the trace of the known function, or an empty string."""
    from pyro_hams.compiler.tracing.recorder import record  # Importing it may be what fails.

    example, points = (
        torch.tensor(each, dtype=torch.float64, device="cpu")
        for each in (_RECORDED_AT, _COMPARED_AT)
    )
    trace = record(_evaluate_known_function, [example])
    value, gradient, *guard = TorchInterpreter(trace)(points)
    expected = _evaluate_known_function(points[0])
    if not all(map(tolerances.SAME_ARITHMETIC.are_close, (value[0], gradient[0]), expected)):
        return "the trace of a known function gives wrong values"
    if not guard or guard[0].tolist() != [True, False, False, False]:
        return "the trace of a known function misses a Python branch"
    return ""


def _evaluate_known_function(point: Tensor) -> tuple[Tensor, Tensor]:
    """Return a value and its gradient, by a computation that is hard to trace.

    It writes through a view, and branches in three ways: on a tensor, on the result of ``.item()``,
    and inside a backward hook.
    """
    x = point.clone().requires_grad_()
    y = x.clone()
    y[1:].mul_(2)
    y.register_hook(lambda grad: grad if (grad[2] > 0).tolist() else -grad)
    value = (y * y).sum() if x[0] > 0 else y.sum()
    value = value + 1 if x[1].item() > 0 else value
    return value.detach(), torch.autograd.grad(value, x)[0]
