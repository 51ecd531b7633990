"""Graph breaks: the ways in which a value reaches Python without an ATen operation.

The recorder sees only ATen operations, so it would miss ``.tolist()``, ``.numpy()``, or a tensor
that is passed as a size. A ``TorchFunctionMode`` intercepts these calls at the level of torch's
Python API. Each such read becomes a guard, or makes the function untraceable. Common ones are
rewritten so that they need less: ``.item()`` of a real number, and an index that is a tensor or a
mask.
"""

import inspect
import operator
from collections.abc import Callable
from functools import partial
from types import FunctionType
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from pyro_hams import trees
from pyro_hams.compiler.context import summarize_error
from pyro_hams.compiler.ir.graph import Untraceable
from pyro_hams.compiler.tracing import untraced_reads
from pyro_hams.compiler.tracing.padded_rows import find_row_mask

_FORMATTERS = (Tensor.__format__, Tensor.__repr__)
_INDEXERS = (Tensor.__getitem__, Tensor.__setitem__)
_MAPPERS = (Tensor.apply_, Tensor.map_, Tensor.map2_)  # They call Python on each entry.
_BACKWARD_PASSES = (torch.autograd.grad, torch.autograd.backward, Tensor.backward)
# These functions expect numbers. Given a tensor, they read its value and so lose its gradient. Each
# maps to the advice that the error message gives.
_BUILDERS = {
    name: f"in {name}(), where {remedy} would keep it a tensor"
    for names, remedy in {
        "tensor as_tensor asarray new_tensor": "torch.stack",
        "full full_like new_full": ".expand()",
    }.items()
    for name in names.split()
}


class GraphBreakMode(TorchFunctionMode):
    """Reports to the recorder each traced tensor that a torch function hands to Python."""

    def __init__(self, recorder: Any, may_copy_rows: bool, may_pad_rows: bool) -> None:
        super().__init__()
        self._recorder, self._may_copy_rows = recorder, may_copy_rows
        self._may_pad_rows, self._has_watched_numbers = may_pad_rows, False

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        super().__exit__(kind, error, traceback)
        # The error may come from code that needs a true float, and was given a ``WatchedNumber``.
        if self._has_watched_numbers and isinstance(error, Exception):
            raise Untraceable(f"the result of .item() led to {summarize_error(error)}") from error

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        recorder, kwargs = self._recorder, kwargs or {}
        if self._has_watched_numbers:
            args, kwargs = trees.map_leaves(_unwrap_number, (args, kwargs))
        name = getattr(func, "__name__", "")
        if recorder.paused or recorder.is_busy:
            return func(*args, **kwargs)
        padded = recorder.padded_rows
        if func in _INDEXERS and (mask := self._find_traced_mask(*args[:2])) is not None:
            if func is Tensor.__getitem__:
                return padded.select(args[0], mask)
            if padded.write(args[0], mask, args[2]):
                return None
        if padded.is_watching and padded.find((args, kwargs)):
            padded.is_unsound |= func in _BACKWARD_PASSES
            run = partial(self._call, name, func, args, kwargs)
            return padded.call(name, func, args, kwargs, run)
        return self._call(name, func, args, kwargs)

    def _call(self, name: str, func: Callable, args: Any, kwargs: Any) -> Any:
        recorder = self._recorder
        if name in untraced_reads.METADATA_FUNCTIONS:
            return func(*args, **kwargs)
        if func in _FORMATTERS:
            with recorder.allow_formatting(*untraced_reads.unwrap_tensors(args[0])):
                return func(*args, **kwargs)
        if func in _BACKWARD_PASSES:
            # The mode stays on, since a backward pass runs the user's hooks too.
            with self, recorder.padded_rows.suspend():
                return _copy_without_overrides(func)(*args, **kwargs)
        if func is Tensor.item and _is_real_on_cpu(args[0]) and self._find_traced(args[0]):
            self._has_watched_numbers = True
            return WatchedNumber(
                recorder, args[0].detach().reshape(()).to(torch.float64, copy=True)
            )
        if func is Tensor.__getitem__ and self._should_copy_row(*args):
            row = args[0][args[1][None]][0]
            recorder.copied_rows.add(*untraced_reads.unwrap_tensors((args[0], row)))
            return row
        if func in _INDEXERS and isinstance(args[1], tuple):
            args = args[0], tuple(map(self._convert_index, args[1])), *args[2:]
        return self._call_and_guard_reads(name, func, args, kwargs)

    def _call_and_guard_reads(self, name: str, func: Callable, args: Any, kwargs: Any) -> Any:
        """Make the call, and guard on each tensor that it may have read unseen by the recorder."""
        recorder = self._recorder
        given = list(
            filter(recorder.is_traced, untraced_reads.find_value_arguments(name, args, kwargs))
        )
        if not given:
            return func(*args, **kwargs)
        if func in _MAPPERS:
            recorder.fail(Untraceable(f"{name} hands a latent value to Python"))
        recorder.storages_read.clear()
        outer_reader, recorder.reader = recorder.reader, _BUILDERS.get(name, "")
        try:
            result = func(*args, **kwargs)
            for tensor in untraced_reads.find_untraced_reads(
                name, given, recorder.storages_read, result
            ):
                recorder.guard_on_value(tensor)
        finally:
            recorder.reader = outer_reader
        return result

    def _find_traced(self, tree: Any) -> list[Tensor]:
        return list(filter(self._recorder.is_traced, untraced_reads.unwrap_tensors(tree)))

    def _find_traced_mask(self, tensor: Tensor, index: Any) -> Tensor | None:
        """Return the index's mask if its rows may be padded. See ``padded_rows.py``."""
        if not self._may_pad_rows or self._recorder.padded_rows.is_suspended:
            return None
        mask = find_row_mask(tensor, index)
        is_usable = mask is not None and not self._recorder.padded_rows.find(mask)
        return mask if is_usable and self._find_traced(mask) else None

    def _should_copy_row(self, table: Tensor, index: Any) -> bool:
        """Return whether to gather ``table[index]`` as a copy. See ``dynamic_index.py``."""
        is_row = _is_scalar_index(index) and table.layout == torch.strided
        return self._may_copy_rows and is_row and bool(self._find_traced(index))

    def _convert_index(self, part: Any) -> Any:
        """Stack a list of scalar indices into a tensor, since torch would read each of them.

        Any other list stays as it is, with a guard on each traced tensor in it.
        """
        if not isinstance(part, list | tuple) or not (traced := self._find_traced(part)):
            return part
        if all(type(item) is int or _is_scalar_index(item) for item in part):
            return torch.stack([torch.as_tensor(item, device=traced[0].device) for item in part])
        for tensor in traced:
            self._recorder.guard_on_value(tensor)
        return part


def _copy_without_overrides(func: Callable) -> Callable:
    """Copy a Python function of torch, so that it runs its own body although a mode is active.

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
    """A proxy for the float that ``.item()`` returns from a traced tensor.

    A comparison is done on the tensor, so only its outcome becomes a guard. Formatting is allowed
    as it is for a tensor. Any other use reads the real number, which makes the function
    untraceable.
    """

    def __init__(self, recorder: Any, tensor: Tensor) -> None:
        self._recorder, self._tensor = recorder, tensor

    def __float__(self) -> float:
        self._recorder.guard_on_value(self._tensor)
        return float(self._tensor)

    def __format__(self, specification: str) -> str:
        with self._recorder.allow_formatting(self._tensor):
            return format(float(self._tensor), specification)

    def __repr__(self) -> str:
        return format(self)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(float(self), dtype)

    def __getattr__(self, name: str) -> Any:
        if name in ("_recorder", "_tensor"):  # They are missing while a copy is being built.
            raise AttributeError(name)
        return getattr(float(self), name)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(float(self))

    def __reduce_ex__(self, protocol: Any) -> tuple:
        return float, (float(self),)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = trees.map_leaves(_unwrap_number, (args, kwargs or {}))
        return func(*args, **kwargs)


def _unwrap_number(leaf: Any) -> Any:
    return float(leaf) if type(leaf) is WatchedNumber else leaf


def _make_comparison(name: str) -> Callable:
    """Return a method of ``WatchedNumber`` that compares its tensor, where that is possible."""

    def method(number: WatchedNumber, other: Any) -> Any:
        if type(other) is WatchedNumber:
            return bool(getattr(operator, name)(number._tensor, other._tensor))
        if type(other) in (int, float):
            return bool(getattr(operator, name)(number._tensor, float(other)))
        return getattr(operator, name)(float(number), other)

    return method


def _make_float_method(name: str) -> Callable:
    """Return a method of ``WatchedNumber`` that reads the number and calls the float's method."""
    return lambda number, *args: getattr(float(number), name)(*map(_unwrap_number, args))


for _name in ("lt", "le", "gt", "ge", "eq", "ne"):
    setattr(WatchedNumber, f"__{_name}__", _make_comparison(_name))
_ARITHMETIC = "add sub mul truediv floordiv mod divmod pow"
_CONVERSIONS = "neg pos abs bool int round trunc floor ceil hash"
for _name in (*_CONVERSIONS.split(), *(r + n for n in _ARITHMETIC.split() for r in ("", "r"))):
    setattr(WatchedNumber, f"__{_name}__", _make_float_method(f"__{_name}__"))


def _is_real_on_cpu(tensor: Tensor) -> bool:
    return tensor.is_floating_point() and tensor.is_cpu


def _is_scalar_index(index: Any) -> bool:
    return isinstance(index, Tensor) and index.dtype == torch.int64 and not index.dim()
