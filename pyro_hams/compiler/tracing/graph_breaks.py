"""The ways by which values pass to Python without a tensor operation."""

import inspect
import operator
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from pyro_hams import trees
from pyro_hams.compiler.context import summary_of
from pyro_hams.compiler.ir.graph import Untraceable
from pyro_hams.compiler.tracing import untraced_reads as sight
from pyro_hams.compiler.tracing.custom_functions import patched

_WRITERS_OF_TEXT = (Tensor.__format__, Tensor.__repr__)
_INDEXERS = (Tensor.__getitem__, Tensor.__setitem__)
_MAPPERS = (Tensor.apply_, Tensor.map_, Tensor.map2_)  # They read and write entry by entry.
_BACKWARD_PASSES = (torch.autograd.grad, torch.autograd.backward, Tensor.backward)
# These take numbers. They read a tensor that is given for one, and so also lose its gradient.
_BUILDERS = {
    name: f"in {name}(), where {cure} would keep it a tensor"
    for names, cure in {
        "tensor as_tensor asarray new_tensor": "torch.stack",
        "full full_like new_full": ".expand()",
    }.items()
    for name in names.split()
}


class ExitsToPython(TorchFunctionMode):
    def __init__(self, recorder: Any, copies_rows: bool) -> None:
        super().__init__()
        self._recorder, self._copies_rows = recorder, copies_rows
        self._has_numbers = False

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        super().__exit__(kind, error, traceback)
        if self._has_numbers and isinstance(error, Exception):  # Perhaps only a float would do.
            raise Untraceable(f"the result of .item() led to {summary_of(error)}") from error

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        recorder, kwargs = self._recorder, kwargs or {}
        if self._has_numbers:
            args, kwargs = trees.map_leaves(_plain, (args, kwargs))
        name = getattr(func, "__name__", "")
        if name in sight.DESCRIBING or recorder.paused or recorder.is_busy:
            return func(*args, **kwargs)
        if func in _WRITERS_OF_TEXT:
            with recorder.as_text(*sight.plain_tensors(args[0])):
                return func(*args, **kwargs)
        if func in _BACKWARD_PASSES:
            with self:  # They run the user's hooks and custom functions, so go on watching.
                return _copy_without_overrides(func)(*args, **kwargs)
        if func is Tensor.item and _is_real_on_cpu(args[0]) and self._followed(args[0]):
            self._has_numbers = True
            return WatchedNumber(
                recorder, args[0].detach().reshape(()).to(torch.float64, copy=True)
            )
        if func is Tensor.__getitem__ and self._may_copy_row(*args):
            row = args[0][args[1][None]][0]
            recorder.rows.add(*sight.plain_tensors((args[0], row)))
            return row
        if func in _INDEXERS and isinstance(args[1], tuple):
            args = args[0], tuple(map(self._as_index, args[1])), *args[2:]
        return self._accounted(name, func, args, kwargs)

    def _accounted(self, name: str, func: Callable, args: Any, kwargs: Any) -> Any:
        """Make a call, and pin whatever it may have read out of the recorder's sight."""
        recorder = self._recorder
        given = list(filter(recorder.follows, sight.with_values_in_use(name, args, kwargs)))
        if not given:
            return func(*args, **kwargs)
        if func in _MAPPERS:
            recorder.fail(Untraceable(f"{name} hands a latent value to Python"))
        recorder.seen.clear()
        with patched(recorder, reader=_BUILDERS.get(name, "")):
            result = func(*args, **kwargs)
            for tensor in sight.unaccounted(name, given, recorder.seen, result):
                recorder.pin(tensor)
        return result

    def _followed(self, tree: Any) -> list[Tensor]:
        return list(filter(self._recorder.follows, sight.plain_tensors(tree)))

    def _may_copy_row(self, table: Tensor, index: Any) -> bool:
        is_row = _is_lone_index(index) and table.layout == torch.strided
        return self._copies_rows and is_row and bool(self._followed(index))

    def _as_index(self, part: Any) -> Any:
        """Torch would make a list of indices into a tensor by reading each of them."""
        if not isinstance(part, list | tuple) or not (followed := self._followed(part)):
            return part
        if all(type(item) is int or _is_lone_index(item) for item in part):
            return torch.stack([torch.as_tensor(item, device=followed[0].device) for item in part])
        for tensor in followed:
            self._recorder.pin(tensor)
        return part


def _copy_without_overrides(func: Callable) -> Callable:
    """A copy of a Python function of torch that runs its own body although a mode is active.

    The original would hand the call back to the mode, without end. Whatever the body calls still
    goes to the mode. ``torch.overrides.redispatch_function`` does this too, but older releases of
    torch lack it. Only the copy's globals differ, so other threads are not affected.
    """
    original = inspect.unwrap(func)
    tests = dict.fromkeys(("has_torch_function", "has_torch_function_unary"), lambda _: False)
    copy = FunctionType(
        original.__code__,
        original.__globals__ | tests,
        argdefs=original.__defaults__,
        closure=original.__closure__,
    )
    copy.__kwdefaults__ = original.__kwdefaults__
    return copy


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
