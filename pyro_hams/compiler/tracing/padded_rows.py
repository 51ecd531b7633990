"""Support for ``a[m] = f(z[m])``, where the Boolean mask ``m`` depends on the inputs.

The shape of ``z[m]`` changes with the mask, and a graph has only fixed shapes. So tracing keeps all
the rows, and fills those that the mask leaves out with copies of a selected one, which ``f`` can
surely take. The write then becomes ``torch.where``.

That is right only if ``f`` treats each row on its own and never counts them. Every operation on
such a *padded* tensor is checked for this. Any that is not known to be safe sets ``is_unsound``,
and the function is then recorded again without padding.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from pyro_hams import trees
from pyro_hams.compiler.ir.values import Value
from pyro_hams.compiler.tracing.op_schema import bind_arguments, describe_operation
from pyro_hams.compiler.tracing.untraced_reads import unwrap_tensors

# Torch does not tag these as pointwise, though they are.
_POINTWISE = (
    "where softplus clone _to_copy copy fill zero masked_fill floor_divide log_sigmoid_forward"
)
_POINTWISE += " zeros_like ones_like empty_like full_like"
# These work on each row alone, unless their argument ``dim`` names the first dimension.
_ALONG_A_DIM = "sum mean prod amax amin max min any all argmax argmin logsumexp cumsum cumprod"
_ALONG_A_DIM += " _softmax _log_softmax gather cat stack sort flip"
# Copies of a row do not change these reductions of all the entries.
_IDEMPOTENT = ("max", "min", "amax", "amin", "any", "all", "_is_all_true", "_is_any_true")
# These tell Python how many rows there are.
_COUNTING = ("__len__", "numel", "nelement", "nbytes", "stride", "tolist", "numpy", "__array__")


class _Padding(NamedTuple):
    """The mask of a padded storage, as one vector, and the distance between its rows."""

    key: Hashable
    mask: Tensor
    stride: int


class PaddedRows:
    """The padded tensors of one recording. ``read`` gives a tensor's value in the graph."""

    def __init__(self, read: Callable[[Tensor], Value]) -> None:
        self.is_unsound = False
        self.is_suspended = False
        # Each of these says of one mask whether it selects any row.
        self.selects_any: list[Value] = []
        self.guards: list[Value] = []
        self._read = read
        self._paddings: WeakKeyDictionary = WeakKeyDictionary()

    @property
    def is_watching(self) -> bool:
        return bool(self._paddings) and not self.is_suspended

    @contextmanager
    def suspend(self) -> Iterator[None]:
        """Check no operation, as in a backward pass, which is sound if the forward pass was."""
        before, self.is_suspended = self.is_suspended, True
        try:
            yield
        finally:
            self.is_suspended = before

    def find(self, tree: Any) -> list[_Padding]:
        """Return the padding of each padded tensor in the tree."""
        dense = (t for t in unwrap_tensors(tree) if t.layout == torch.strided)
        return [*filter(None, (self._paddings.get(t.untyped_storage()) for t in dense))]

    def select(self, source: Tensor, mask: Tensor) -> Tensor:
        """Return the padded form of ``source[mask]``."""
        self.is_unsound |= bool(self.find((source, mask)))
        with self.suspend():
            rows, flat = source.flatten(0, mask.dim() - 1), mask.flatten().clone()
            filling = rows.detach()[flat.long().argmax()[None]]
            result = torch.where(_align(flat, rows), rows, filling).contiguous()
            self.selects_any.append(self._read(flat.any()))
        self._register(result, _Padding(self._read(mask).key, flat, 0))
        return result

    def write(self, target: Tensor, mask: Tensor, source: Any) -> bool:
        """Do ``target[mask] = source``, or return False to leave that to torch."""
        rank, found = target.dim() - mask.dim() + 1, self.find(source)
        if not isinstance(source, Tensor) or not (found or source.dim() < rank):
            return False
        self.is_unsound |= bool(self.find((target, mask)))
        if found:
            self.is_unsound |= source.dim() != rank or found[0].key != self._read(mask).key
        with self.suspend():
            rows = source.reshape(*mask.shape, *source.shape[1:]) if found else source
            target.copy_(torch.where(_align(mask, target), rows.to(target.dtype), target))
        return True

    def call(
        self, name: str, func: Callable, args: Any, kwargs: Any, run: Callable[[], Any]
    ) -> Any:
        """Make a call of torch's Python interface that has a padded argument, by ``run``."""
        name = getattr(func.__self__, "__name__", "") if name == "__get__" else name  # type: ignore[attr-defined]
        padding = self.find((args, kwargs))[0]
        if name in ("shape", "size"):
            shape = _PaddedShape(self, args[0].shape)
            return shape[dim[0]] if (dim := [*args[1:], *kwargs.values()]) else shape
        if name == "sum" and len(args) == 1 and not kwargs:
            with self.suspend():
                return args[0].masked_fill(~_align(padding.mask, args[0]), 0).sum()
        self.is_unsound |= name in _COUNTING
        result = run()
        if name in ("broadcast_tensors", "expand_as"):
            return trees.map_tensors(lambda tensor: self._pad_broadcast(tensor, padding), result)
        # Any other result that has a shape may have taken it from a padded tensor.
        self.is_unsound |= any(t.dim() and not self.find(t) for t in trees.tensors(result))
        return result

    def check_operation(self, op: Any, args: Any, kwargs: Any, result: Any) -> None:
        """Check one ATen operation that has run, and mark its results as padded if they are."""
        if not (found := self.find((args, kwargs))):
            return
        schema, padding = describe_operation(op), found[0]
        results = [tensor for tensor in trees.tensors(result) if tensor.numel()]
        self.is_unsound |= any(each.key != padding.key for each in found)
        if schema.name in _IDEMPOTENT and not any(tensor.dim() for tensor in results):
            self.guards.append(self._read(padding.mask).reduce("amax"))
            self.is_unsound |= not padding.mask.any()
        elif schema.is_view or self._is_by_row(op, args, kwargs, results):
            self.is_unsound |= bool(schema.written) and not self.find(results)
            for tensor in results:
                self._register(tensor, padding)
        else:
            self.is_unsound = True

    def _is_by_row(self, op: Any, args: Any, kwargs: Any, results: Sequence[Tensor]) -> bool:
        name, given = describe_operation(op).name, trees.tensors((args, kwargs))
        rank = max(tensor.dim() for tensor in (*given, *results))
        if name in ("mm", "addmm", "mv"):
            return [bool(self.find(t)) for t in given] == [False] * (len(given) - 2) + [True, False]
        if name == "constant_pad_nd":
            return len(args[1]) < 2 * rank
        if name in _POINTWISE.split() or torch.Tag.pointwise in op.tags:
            return all(
                t.dim() == rank if self.find(t) else t.dim() < rank or len(t) == 1 for t in given
            )
        if name not in _ALONG_A_DIM.split() or not all(map(self.find, given)):
            return False
        options = bind_arguments(op, args, kwargs)
        dims = trees.leaves(options.get("dim", options.get("dims")))
        return bool(dims) and all(dim is not None and dim % rank for dim in dims)

    def _register(self, tensor: Tensor, padding: _Padding) -> None:
        """Mark the tensor's storage as padded, and check that its first dimension has the rows."""
        if not tensor.dim() or len(tensor) != len(padding.mask):
            self.is_unsound = True
            return
        own = padding._replace(stride=tensor.stride(0))
        stride = self._paddings.setdefault(tensor.untyped_storage(), own).stride
        # A view must stay within one row along every other dimension.
        reach = sum((n - 1) * s for n, s in zip(tensor.shape[1:], tensor.stride()[1:], strict=True))
        self.is_unsound |= tensor.stride(0) != stride or tensor.storage_offset() + reach >= stride

    def _pad_broadcast(self, tensor: Tensor, padding: _Padding) -> Tensor:
        """Mark a tensor that a broadcast has given the rows of a padded one."""
        if self.find(tensor):
            return tensor
        self.is_unsound |= tensor.stride(0) != 0
        with self.suspend():
            tensor = tensor.contiguous()
        self._register(tensor, padding)
        return tensor


class _PaddedShape:
    """The shape of a padded tensor. Any use of its first entry makes the padding unsound."""

    def __init__(self, owner: PaddedRows, shape: torch.Size) -> None:
        self._owner, self._shape = owner, shape

    def __len__(self) -> int:
        return len(self._shape)

    def __getitem__(self, index: Any) -> Any:
        places = range(len(self._shape))[index]
        if isinstance(places, range) and places.start == 0 and places.step > 0 and places:
            return _PaddedShape(self._owner, self._shape[index])
        self._owner.is_unsound |= 0 in places if isinstance(places, range) else places == 0
        return self._shape[index]

    def __eq__(self, other: object) -> bool:
        self._owner.is_unsound = True
        return self._shape == other

    def __getattr__(self, name: str) -> Any:
        vars(self)["_owner"].is_unsound = True
        return getattr(self._shape, name)


def find_row_mask(tensor: Tensor, index: Any) -> Tensor | None:
    """Return ``m`` if the index is a Boolean mask ``m`` of leading dimensions, or ``m, :, ...``."""
    mask, *rest = index if isinstance(index, tuple) and index else (index,)
    is_mask = isinstance(mask, Tensor) and mask.dtype == torch.bool and mask.numel() > 1
    takes_all = all(
        each is ... or (isinstance(each, slice) and each == slice(None)) for each in rest
    )
    if not (is_mask and takes_all and tensor.layout == torch.strided and tensor.numel()):
        return None
    is_plain = all(torch.func.debug_unwrap(each) is each for each in (tensor, mask))
    return mask if is_plain and mask.shape == tensor.shape[: mask.dim()] else None


def _align(mask: Tensor, like: Tensor) -> Tensor:
    return mask[(..., *[None] * (like.dim() - mask.dim()))]
