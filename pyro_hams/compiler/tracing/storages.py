"""The map from torch's tensors to the values of the graph that they hold.

The map is keyed by storage, not by tensor. A view therefore needs no lowering rule, and a write
through one view is seen through every other.
"""

from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from pyro_hams.compiler.ir.graph import Graph, Untraceable, View, dense_strides
from pyro_hams.compiler.ir.values import Value, update, view_constant


class StorageMap:
    """The content of each storage: a value whose entries, in order, are those of the storage.

    A storage that does not depend on the inputs has no such value, and is read as a constant.
    """

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._varying: WeakKeyDictionary = WeakKeyDictionary()
        self._copies: WeakKeyDictionary = WeakKeyDictionary()

    def depends_on_inputs(self, tensor: Tensor) -> bool:
        """Return whether anything in the tensor's storage depends on the inputs."""
        return tensor.layout == torch.strided and tensor.untyped_storage() in self._varying

    def read(self, tensor: Tensor) -> Value:
        """Return the value that the tensor holds now."""
        shape = tuple(tensor.shape)
        if 0 in shape:
            return view_constant(self._graph.number(0, tensor.dtype), shape).full(0, shape)
        contents = self._varying.get(tensor.untyped_storage())
        if contents is None:
            return self._read_constant(tensor)
        if tensor.dtype not in contents:
            raise Untraceable("a tensor is changed through a view with another dtype")
        strides, offset = tensor.stride(), int(tensor.storage_offset())
        content: Value = contents[tensor.dtype]
        if shape == content.shape and not offset and tensor.is_contiguous() and content.is_dense:
            return content
        if offset + sum([(n - 1) * s for n, s in zip(shape, strides, strict=True)]) >= content.size:
            raise Untraceable("a tensor is resized in place")
        return content.strided(shape, strides, offset)

    def create(self, tensor: Tensor, value: Value) -> None:
        """Record a result whose storage is new, or has so far been used only with another dtype."""
        if not value.is_constant and tensor.numel():
            contents = self._varying.setdefault(tensor.untyped_storage(), {})
            contents[tensor.dtype] = _write_into(contents.get(tensor.dtype), tensor, value)

    def read_before_write(self, tensor: Tensor) -> Value | None:
        """Return the storage's content, or None if a write to the tensor needs none of it."""
        if not tensor.numel() or _covers_storage(tensor):
            return None
        return self.read(tensor.detach().as_strided((_count_storage_entries(tensor),), (1,), 0))

    def write(self, tensor: Tensor, base: Value | None, value: Value) -> None:
        """Record a write in place. ``base`` is what ``read_before_write`` returned."""
        self.forget_copies(tensor)
        if tensor.numel():
            content = _write_into(base or value, tensor, value)
            if content.is_constant:
                self._varying.pop(tensor.untyped_storage(), None)
            else:
                self._varying[tensor.untyped_storage()] = {tensor.dtype: content}

    def forget_copies(self, tensor: Tensor) -> None:
        """Drop the cached constants of a storage whose content has changed."""
        if tensor.layout == torch.strided:
            self._copies.pop(tensor.untyped_storage(), None)

    def _read_constant(self, tensor: Tensor) -> Value:
        """Copy the tensor into a constant, so that no later write reaches the compiled code."""
        shape, strides = tuple(tensor.shape), tensor.stride()
        dims = _sort_dims_by_stride(tensor)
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
        by_dim = dict(zip(dims, view_constant(copies[key], place[0]).strides, strict=True))
        return Value(copies[key], shape, tuple(by_dim.get(d, 0) for d in range(len(shape))))


def _count_storage_entries(tensor: Tensor) -> int:
    return tensor.untyped_storage().nbytes() // tensor.element_size()


def _sort_dims_by_stride(tensor: Tensor) -> list[int]:
    """Return the dimensions that move through memory, with the largest stride first."""
    strides = tensor.stride()
    dims = [dim for dim, size in enumerate(tensor.shape) if size > 1 and strides[dim]]
    return sorted(dims, key=lambda dim: -strides[dim])


def _covers_storage(tensor: Tensor) -> bool:
    """Return whether the tensor holds each entry of its storage exactly once."""
    if tensor.numel() != _count_storage_entries(tensor):
        return False
    if tensor.is_contiguous():
        return True
    dims = _sort_dims_by_stride(tensor)
    shape = tuple(tensor.shape[dim] for dim in dims)
    is_dense = tuple(tensor.stride(dim) for dim in dims) == dense_strides(shape)
    return is_dense and len(dims) == sum(size > 1 for size in tensor.shape)


def _write_into(base: Value | None, tensor: Tensor, value: Value) -> Value:
    """Return the storage's content ``base``, or zeros, with ``value`` where the tensor lies."""
    if value.shape != tuple(tensor.shape):
        raise Untraceable(f"a rule gave the shape {value.shape} for {tuple(tensor.shape)}")
    dims = _sort_dims_by_stride(tensor)
    if _covers_storage(tensor):
        return value.pick(dims)
    base = base or value.full(0, (_count_storage_entries(tensor),))
    source = value.pick(dims)
    strides = tuple(tensor.stride(dim) for dim in dims)
    place = View(base.node, source.shape, strides, int(tensor.storage_offset()))
    return update(base, place, source, None, adds=False)
