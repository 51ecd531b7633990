"""Record a function for its wiring alone. Such a trace can be asked about, and must not be run.

Python may read any value, which would end a recording for the compiler. And each operation is
followed exactly as far as the lists below say, whatever rules the compiler has or gains: the
entries that count as unused are part of a model's density, and so of its checkpoints.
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
from pyro_hams.compiler.tracing.dispatch_mode import WatchingMode
from pyro_hams.compiler.tracing.op_schema import about_operation
from pyro_hams.trees import leaves, tensors

_DTYPES = (torch.float64, torch.float32, torch.int64, torch.int32, torch.bool)
_READERS = "item float int format tolist numpy array dlpack"
_BUILDERS = "tensor as_tensor asarray new_tensor"
_INDEXERS = "index masked_select"
# These, and functions of single entries, are followed through their rules.
_LOWERED = (
    f"{_INDEXERS} cat stack index_select gather take embedding repeat roll flip tril triu trace "
    "diag_embed constant_pad_nd index_put masked_scatter index_add index_copy scatter scatter_add "
    "mm bmm mv dot addmm addmv baddbmm sum mean cumsum all any _is_all_true _is_any_true _to_copy "
    "copy fill softplus log_sigmoid_forward mvlgamma masked_fill hardtanh leaky_relu elu gelu "
    "binary_cross_entropy_with_logits"
)
# These tie the entries along their dimensions. Any other operation ties all of them.
_ALONG_DIMS = (
    "_softmax _log_softmax logsumexp logcumsumexp cumprod prod amax amin max min sort var std "
    "linalg_vector_norm"
)


@contextmanager
def outlining() -> Iterator[list[Tensor]]:
    """Use inside ``trace_of``. The list collects copies of the tensors that Python reads."""
    reads: list[Tensor] = []
    with _Reads(reads), _Operations(reads):
        yield reads


def _copies(tree: Any) -> list[Tensor]:
    return [t.detach().to_dense().clone() for t in tensors(tree)]


class _Reads(TorchFunctionMode):
    def __init__(self, reads: list[Tensor]) -> None:
        super().__init__()
        self._reads = reads

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name in _BUILDERS.split():
            read = _copies([arg for arg in args if isinstance(arg, list | tuple)])
        else:  # Tensor.float() and Tensor.int() are casts.
            is_reader = name.strip("_") in _READERS.split() and name not in ("float", "int")
            read = _copies(args[0]) if is_reader else []
        if not read:
            return func(*args, **kwargs)
        self._reads += [tensor.long() for tensor in read] if name == "__int__" else read
        with ACTIVE.recorder.pausing():
            return func(*args, **kwargs)


class _Operations(WatchingMode):
    def __init__(self, reads: list[Tensor]) -> None:
        super().__init__()
        self._reads = reads

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        recorder, about, kwargs = ACTIVE.recorder, about_operation(op), kwargs or {}
        given = [tensor for tensor in tensors((args, kwargs)) if recorder.follows(tensor)]
        if not given or about.is_view or about.is_blind or about.written:
            return op(*args, **kwargs)
        is_read = torch.Tag.data_dependent_output in op.tags or not op._schema.returns
        # Python can also see the length of a selection.
        is_sized = torch.Tag.dynamic_output_shape in op.tags and (
            about.name not in _INDEXERS.split() or any(t.dtype == torch.bool for t in given)
        )
        self._reads += _copies(given) if is_read or is_sized else []
        with recorder.pausing() if is_read else nullcontext():
            result = op(*args, **kwargs)
        rounds = about.name in ("round", "floor_divide") or bool(kwargs.get("rounding_mode"))
        is_entrywise = rounds or torch.Tag.pointwise in op.tags
        is_lowered = about.name in _LOWERED.split() or (is_entrywise and about.name in RULES)
        if (is_lowered and not rounds) or not all(map(_is_plain, tensors((given, result)))):
            return result
        with recorder.pausing():  # A sum with the same wiring takes the operation's place.
            values = [recorder.memory.read(tensor).to(torch.float64) for tensor in given]
            if not is_entrywise:
                dims = _dims(op, args, kwargs) if about.name in _ALONG_DIMS.split() else None
                values = [value.reduce("sum", dims, keep=dims is not None) for value in values]
            tied = reduce(add, values).apply("floor") if rounds else reduce(add, values)
            for tensor in tensors(result):
                shape = tuple(tensor.shape)
                fitted = tied.reshape(shape) if tied.size == tensor.numel() else tied.expand(shape)
                recorder.memory.create(tensor, fitted.to(tensor.dtype))
        return result


def _is_plain(tensor: Tensor) -> bool:
    return tensor.layout == torch.strided and tensor.dtype in _DTYPES


def _dims(op: Any, args: Any, kwargs: Any) -> list[int] | None:
    names = [argument.name for argument in op._schema.arguments]
    dims = (dict(zip(names, args, strict=False)) | kwargs).get("dim")
    return None if dims is None else leaves(dims) or None
