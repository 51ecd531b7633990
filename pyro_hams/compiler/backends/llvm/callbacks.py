"""Let native code call back into Python, for the work that it cannot do itself."""

import ctypes
import threading
import time
from collections.abc import Callable, Sequence
from math import prod

import torch
from torch import Tensor

from pyro_hams.compiler.context import ACTIVE
from pyro_hams.compiler.ir.graph import Shape

_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)


class _CallbackState(threading.local):
    # Models keep global state, so Python runs only on the thread that asked for the result, and
    # never on a helper thread.
    is_helper = False
    # An exception cannot pass through native code, so it waits here for the runtime to raise it.
    error: BaseException | None = None
    calls = 0


THREAD = _CallbackState()


class PythonCallback:
    """A C function, at ``address``, that calls ``function(args, results)`` to fill in the results.

    ``arrays`` gives the shape and dtype of each argument and then each result, and whether it lies
    in the workspace. The C function sets its ``status`` to zero only if the call succeeds. Its time
    is charged to this ``line`` of the user's code.
    """

    def __init__(
        self,
        function: Callable[[list[Tensor], list[Tensor]], None],
        arrays: Sequence[tuple[Shape, torch.dtype, bool]],
        num_args: int,
        line: str,
    ) -> None:
        def enter(workspace: int, row: int, status: int) -> None:
            if THREAD.is_helper:
                return
            try:
                THREAD.calls, began = THREAD.calls + 1, time.perf_counter()
                entries = (ctypes.c_int64 * len(arrays)).from_address(row)
                tensors = [
                    _view_as_tensor(entry + workspace * is_local, shape, dtype)
                    for entry, (shape, dtype, is_local) in zip(entries, arrays, strict=True)
                ]
                # The arguments are copied, since the function may keep them, and the workspace will
                # be reused.
                function([tensor.clone() for tensor in tensors[:num_args]], tensors[num_args:])
                ACTIVE.callback_seconds[line] += time.perf_counter() - began
                ctypes.c_int32.from_address(status).value = 0
            except BaseException as error:
                THREAD.error = error

        self._function = _SIGNATURE(enter)
        self.address = ctypes.cast(self._function, ctypes.c_void_p).value or 0


def _view_as_tensor(address: int, shape: Shape, dtype: torch.dtype) -> Tensor:
    if not (size := prod(shape) * dtype.itemsize):
        return torch.empty(shape, dtype=dtype, device="cpu")
    return torch.frombuffer((ctypes.c_char * size).from_address(address), dtype=dtype).view(shape)
