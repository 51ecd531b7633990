"""What each tensor holds, as a value of the graph.

Tensors are followed by their storage, so a view needs no rule, and a change through one view is
seen through every other.
"""

from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from pyro_hams.compiler.ir.graph import Graph, Untraceable, View, dense_strides
from pyro_hams.compiler.ir.values import Value, of_constant, update


class Memory:
    """A storage's content is a value whose entries, read in order, are the storage's own."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._varying: WeakKeyDictionary = WeakKeyDictionary()
        self._copies: WeakKeyDictionary = WeakKeyDictionary()

    def varies(self, tensor: Tensor) -> bool:
        """Whether it depends on the inputs."""
        return tensor.layout == torch.strided and tensor.untyped_storage() in self._varying

    def read(self, tensor: Tensor) -> Value:
        shape = tuple(tensor.shape)
        if 0 in shape:
            return of_constant(self._graph.number(0, tensor.dtype), shape).full(0, shape)
        contents = self._varying.get(tensor.untyped_storage())
        if contents is None:
            return self._constant(tensor)
        if tensor.dtype not in contents:
            raise Untraceable("a tensor is changed through a view with another dtype")
        strides, offset = tensor.stride(), int(tensor.storage_offset())
        content: Value = contents[tensor.dtype]
        if offset + sum([(n - 1) * s for n, s in zip(shape, strides, strict=True)]) >= content.size:
            raise Untraceable("a tensor is resized in place")
        return content.strided(shape, strides, offset)

    def create(self, tensor: Tensor, value: Value) -> None:
        """Note a result. Its storage is new, or else has only ever been read as another dtype."""
        if not value.is_constant and tensor.numel():
            contents = self._varying.setdefault(tensor.untyped_storage(), {})
            base = contents.get(tensor.dtype) or value.full(0, (_capacity(tensor),))
            contents[tensor.dtype] = _written(base, tensor, value)

    def before_change(self, tensor: Tensor) -> Value | None:
        """The storage's content, if changing this tensor will leave some of it as it is."""
        if not tensor.numel() or _covers(tensor):
            return None
        return self.read(tensor.detach().as_strided((_capacity(tensor),), (1,), 0))

    def change(self, tensor: Tensor, base: Value | None, value: Value) -> None:
        self.forget_copies(tensor)
        if tensor.numel():
            content = _written(base or value, tensor, value)
            if content.is_constant:
                self._varying.pop(tensor.untyped_storage(), None)
            else:
                self._varying[tensor.untyped_storage()] = {tensor.dtype: content}

    def forget_copies(self, tensor: Tensor) -> None:
        if tensor.layout == torch.strided:
            self._copies.pop(tensor.untyped_storage(), None)

    def _constant(self, tensor: Tensor) -> Value:
        """A copy, which neither the function nor its caller can change under the compiled code."""
        shape, strides = tuple(tensor.shape), tensor.stride()
        dims = _by_stride(tensor)
        if not dims:
            one = tensor.detach().as_strided((), ()) if shape else tensor
            return Value(self._graph.number(one.item(), tensor.dtype), shape, (0,) * len(shape))
        place = tuple(shape[d] for d in dims), tuple(strides[d] for d in dims)
        copies = self._copies.setdefault(tensor.untyped_storage(), {})
        key = place, tensor.storage_offset(), tensor.dtype
        if key not in copies:
            distinct = tensor.detach().as_strided(*place)
            copies[key] = self._graph.constant(
                distinct.clone(memory_format=torch.contiguous_format)
            )
        by_dim = dict(zip(dims, of_constant(copies[key], place[0]).strides, strict=True))
        return Value(copies[key], shape, tuple(by_dim.get(d, 0) for d in range(len(shape))))


def _capacity(tensor: Tensor) -> int:
    return tensor.untyped_storage().nbytes() // tensor.element_size()


def _by_stride(tensor: Tensor) -> list[int]:
    strides = tensor.stride()
    dims = [dim for dim, size in enumerate(tensor.shape) if size > 1 and strides[dim]]
    return sorted(dims, key=lambda dim: -strides[dim])


def _covers(tensor: Tensor) -> bool:
    if tensor.numel() != _capacity(tensor):
        return False
    if tensor.is_contiguous():
        return True
    dims = _by_stride(tensor)
    shape = tuple(tensor.shape[dim] for dim in dims)
    is_dense = tuple(tensor.stride(dim) for dim in dims) == dense_strides(shape)
    return is_dense and len(dims) == sum(size > 1 for size in tensor.shape)


def _written(base: Value, tensor: Tensor, value: Value) -> Value:
    if value.shape != tuple(tensor.shape):
        raise Untraceable(f"a rule gave the shape {value.shape} for {tuple(tensor.shape)}")
    dims = _by_stride(tensor)
    if _covers(tensor):
        return value.pick(dims)
    source = value.pick(dims)
    strides = tuple(tensor.stride(dim) for dim in dims)
    place = View(base.node, source.shape, strides, int(tensor.storage_offset()))
    return update(base, place, source, None, adds=False)
