"""Calls from native code back into Python."""

import ctypes
import threading
from collections.abc import Callable, Sequence
from math import prod

import torch
from torch import Tensor

from pyro_hams.compiler.ir.graph import Shape

_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)


class _Thread(threading.local):
    # Models keep global state, so Python runs only on the thread that asked for the result.
    is_helper = False
    error: BaseException | None = None
    calls = 0


THREAD = _Thread()


class Entry:
    """A C function that runs ``function(args, results)``, to fill in the results."""

    def __init__(
        self,
        function: Callable[[list[Tensor], list[Tensor]], None],
        arrays: Sequence[tuple[Shape, torch.dtype, bool]],
        num_args: int,
    ) -> None:
        def enter(workspace: int, row: int, status: int) -> None:
            if THREAD.is_helper:
                return
            try:
                THREAD.calls += 1
                entries = (ctypes.c_int64 * len(arrays)).from_address(row)
                tensors = [
                    _tensor_at(entry + workspace * is_local, shape, dtype)
                    for entry, (shape, dtype, is_local) in zip(entries, arrays, strict=True)
                ]
                # Copies, since the function may keep them, and the workspace will be reused.
                function([tensor.clone() for tensor in tensors[:num_args]], tensors[num_args:])
                ctypes.c_int32.from_address(status).value = 0
            except BaseException as error:
                THREAD.error = error

        self._function = _SIGNATURE(enter)
        self.address = ctypes.cast(self._function, ctypes.c_void_p).value or 0


def _tensor_at(address: int, shape: Shape, dtype: torch.dtype) -> Tensor:
    if not (size := prod(shape) * dtype.itemsize):
        return torch.empty(shape, dtype=dtype, device="cpu")
    return torch.frombuffer((ctypes.c_char * size).from_address(address), dtype=dtype).view(shape)
