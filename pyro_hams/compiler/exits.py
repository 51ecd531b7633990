"""The ways by which values pass to Python without a tensor operation."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, redispatch_function

from pyro_hams import trees
from pyro_hams.compiler.context import summary_of
from pyro_hams.compiler.graph import Untraceable

_READERS = (Tensor.numpy, Tensor.tolist, Tensor.__array__, Tensor.__dlpack__)
_BACKWARD_PASSES = (torch.autograd.grad, torch.autograd.backward, Tensor.backward)
_BUILDERS = (torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor)


class ExitsToPython(TorchFunctionMode):
    def __init__(self, recorder: Any) -> None:
        super().__init__()
        self._recorder = recorder
        self._has_numbers = False

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        super().__exit__(kind, error, traceback)
        if self._has_numbers and isinstance(error, Exception):  # Perhaps only a float would do.
            raise Untraceable(f"the result of .item() led to {summary_of(error)}") from error

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        recorder, kwargs = self._recorder, kwargs or {}
        if self._has_numbers:
            args, kwargs = trees.map_leaves(_plain, (args, kwargs))
        if func in _READERS:
            recorder.pin(args[0])
        elif func is Tensor.__format__:
            with recorder.as_text(args[0]):
                return func(*args, **kwargs)
        elif func in _BACKWARD_PASSES:
            with self:  # They run the user's hooks and custom functions, so go on watching.
                return redispatch_function(func, types, args, kwargs)
        elif func in _BUILDERS:
            for arg in (*args, *kwargs.values()):
                for tensor in trees.tensors(arg) if isinstance(arg, list | tuple) else ():
                    recorder.pin(tensor)
        elif func is Tensor.item and _is_real_on_cpu(args[0]) and recorder.follows(args[0]):
            self._has_numbers = True
            return WatchedNumber(
                recorder, args[0].detach().reshape(()).to(torch.float64, copy=True)
            )
        elif func is Tensor.__getitem__ and _is_lone_index(args[1]) and recorder.follows(args[1]):
            return args[0][args[1][None]][0]  # torch would read the index as a Python integer.
        return func(*args, **kwargs)


class WatchedNumber:
    """Stands for the float from ``.item()``. Comparing it is a guard; any other use pins it."""

    def __init__(self, recorder: Any, tensor: Tensor) -> None:
        self._recorder, self._tensor = recorder, tensor

    def __float__(self) -> float:
        self._recorder.pin(self._tensor)
        return float(self._tensor)

    def __format__(self, specification: str) -> str:
        with self._recorder.as_text(self._tensor):
            return format(float(self._tensor), specification)

    def __repr__(self) -> str:
        return format(self)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(float(self), dtype)

    def __getattr__(self, name: str) -> Any:
        if name in ("_recorder", "_tensor"):  # As while it is being copied
            raise AttributeError(name)
        return getattr(float(self), name)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(float(self))

    def __reduce_ex__(self, protocol: Any) -> tuple:
        return float, (float(self),)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = trees.map_leaves(_plain, (args, kwargs or {}))
        return func(*args, **kwargs)


def _plain(leaf: Any) -> Any:
    return float(leaf) if type(leaf) is WatchedNumber else leaf


def _compared(name: str) -> Callable:
    def method(number: WatchedNumber, other: Any) -> Any:
        if type(other) is WatchedNumber:
            return bool(getattr(operator, name)(number._tensor, other._tensor))
        if type(other) in (int, float):
            return bool(getattr(operator, name)(number._tensor, float(other)))
        return getattr(operator, name)(float(number), other)

    return method


def _delegated(name: str) -> Callable:
    return lambda number, *args: getattr(float(number), name)(*map(_plain, args))


for _name in ("lt", "le", "gt", "ge", "eq", "ne"):
    setattr(WatchedNumber, f"__{_name}__", _compared(_name))
_ARITHMETIC = "add sub mul truediv floordiv mod divmod pow"
_CONVERSIONS = "neg pos abs bool int round trunc floor ceil hash"
for _name in (*_CONVERSIONS.split(), *(r + n for n in _ARITHMETIC.split() for r in ("", "r"))):
    setattr(WatchedNumber, f"__{_name}__", _delegated(f"__{_name}__"))


def _is_real_on_cpu(tensor: Tensor) -> bool:
    return tensor.is_floating_point() and tensor.is_cpu


def _is_lone_index(index: Any) -> bool:
    return isinstance(index, Tensor) and index.dtype == torch.int64 and not index.dim()
