"""Trace a function only to learn which entries of its results depend on which inputs.

Such a trace can be analyzed but must not be run, because many operations are replaced by sums that
have their dependencies but not their values. It differs from a trace for the compiler in two more
ways:

- Python may read any value. The tensors that it reads are collected, and tracing goes on.
- The lists below fix how precisely each operation is followed, whatever rules the compiler has or
  gains. The entries that count as unused are part of a model's density, and so of its checkpoints,
  which a new rule must not change.
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import reduce
from operator import add
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from pyro_hams.compiler.context import ACTIVE
from pyro_hams.compiler.lowering import RULES
from pyro_hams.compiler.tracing.dispatch_mode import DispatchMode
from pyro_hams.compiler.tracing.op_schema import describe_operation
from pyro_hams.trees import leaves, tensors

_DTYPES = (torch.float64, torch.float32, torch.int64, torch.int32, torch.bool)
_READERS = "item float int format tolist numpy array dlpack"
_BUILDERS = "tensor as_tensor asarray new_tensor"
_INDEXERS = "index masked_select"
# These operations, like pointwise ones, are traced exactly, by their lowering rules.
_LOWERED = (
    f"{_INDEXERS} cat stack index_select gather take embedding repeat roll flip tril triu trace "
    "diag_embed constant_pad_nd index_put masked_scatter index_add index_copy scatter scatter_add "
    "mm bmm mv dot addmm addmv baddbmm sum mean cumsum all any _is_all_true _is_any_true _to_copy "
    "copy fill softplus log_sigmoid_forward mvlgamma masked_fill hardtanh leaky_relu elu gelu "
    "binary_cross_entropy_with_logits"
)
# A result of these operations counts as depending on all the entries along their ``dim``. A result
# of an operation in neither list, unless it is pointwise, counts as depending on every entry.
_ALONG_DIMS = (
    "_softmax _log_softmax logsumexp logcumsumexp cumprod prod amax amin max min sort var std "
    "linalg_vector_norm"
)


@contextmanager
def trace_dependencies() -> Iterator[list[Tensor]]:
    """Trace only dependencies, within a function that is being recorded.

    The list that this yields collects copies of the tensors that Python reads.
    """
    reads: list[Tensor] = []
    with _PythonReadMode(reads), _DependencyMode(reads):
        yield reads


def _copy_tensors(tree: Any) -> list[Tensor]:
    return [t.detach().to_dense().clone() for t in tensors(tree)]


class _PythonReadMode(TorchFunctionMode):
    """Collects the tensors that are converted to Python's numbers, lists, text or arrays."""

    def __init__(self, reads: list[Tensor]) -> None:
        super().__init__()
        self._reads = reads

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name in _BUILDERS.split():
            read = _copy_tensors([arg for arg in args if isinstance(arg, list | tuple)])
        else:  # Tensor.float() and Tensor.int() are casts.
            is_reader = name.strip("_") in _READERS.split() and name not in ("float", "int")
            read = _copy_tensors(args[0]) if is_reader else []
        if not read:
            return func(*args, **kwargs)
        self._reads += [tensor.long() for tensor in read] if name == "__int__" else read
        with ACTIVE.recorder.pausing():
            return func(*args, **kwargs)


class _DependencyMode(DispatchMode):
    """Replaces each operation that is not followed exactly by a sum of what it may read."""

    def __init__(self, reads: list[Tensor]) -> None:
        super().__init__()
        self._reads = reads

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        recorder, schema, kwargs = ACTIVE.recorder, describe_operation(op), kwargs or {}
        given = [tensor for tensor in tensors((args, kwargs)) if recorder.is_traced(tensor)]
        if not given or schema.is_view or schema.ignores_values or schema.written:
            return op(*args, **kwargs)
        is_read = torch.Tag.data_dependent_output in op.tags or not op._schema.returns
        # Python can read the length of a result whose shape depends on values, as with a mask.
        has_dynamic_shape = torch.Tag.dynamic_output_shape in op.tags and (
            schema.name not in _INDEXERS.split() or any(t.dtype == torch.bool for t in given)
        )
        self._reads += _copy_tensors(given) if is_read or has_dynamic_shape else []
        with recorder.pausing() if is_read else nullcontext():
            result = op(*args, **kwargs)
        rounds = schema.name in ("round", "floor_divide") or bool(kwargs.get("rounding_mode"))
        is_pointwise = rounds or torch.Tag.pointwise in op.tags
        is_lowered = schema.name in _LOWERED.split() or (is_pointwise and schema.name in RULES)
        if (is_lowered and not rounds) or not all(map(_is_supported, tensors((given, result)))):
            return result
        with recorder.pausing():  # A sum with those dependencies replaces the operation.
            values = [recorder.memory.read(tensor).to(torch.float64) for tensor in given]
            if not is_pointwise:
                dims = _get_dims(op, args, kwargs) if schema.name in _ALONG_DIMS.split() else None
                values = [value.reduce("sum", dims, keep=dims is not None) for value in values]
            surrogate = reduce(add, values).apply("floor") if rounds else reduce(add, values)
            for tensor in tensors(result):
                shape = tuple(tensor.shape)
                shaped = (
                    surrogate.reshape(shape)
                    if surrogate.size == tensor.numel()
                    else surrogate.expand(shape)
                )
                recorder.memory.create(tensor, shaped.to(tensor.dtype))
        return result


def _is_supported(tensor: Tensor) -> bool:
    return tensor.layout == torch.strided and tensor.dtype in _DTYPES


def _get_dims(op: Any, args: Any, kwargs: Any) -> list[int] | None:
    """Return the call's argument ``dim`` as a list, or None for all dimensions."""
    names = [argument.name for argument in op._schema.arguments]
    dims = (dict(zip(names, args, strict=False)) | kwargs).get("dim")
    return None if dims is None else leaves(dims) or None
