"""Find the tensors that a torch function may have read in C++, where the recorder cannot see.

A tensor is cleared if a recorded operation read it during the call, if the call returns it, or if
the function is known to need only its shape and dtype. Any other tensor counts as read. A function
that these lists omit can therefore make a trace slower, but never wrong.
"""

from collections.abc import Collection, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_hams import trees

# These functions use a tensor's metadata, and never its values.
_METADATA_FUNCTIONS = (
    "__get__ __set__ __delete__ __len__ __hash__ __dir__ size dim ndimension numel nelement stride "
    "storage_offset element_size dim_order get_device has_names type result_type is_complex "
    "is_floating_point is_signed is_contiguous is_conj is_neg is_inference is_shared is_pinned "
    "is_same_size is_set_to is_coalesced sparse_dim dense_dim _is_view _is_zerotensor "
    "retain_grad register_hook"
)
# These take their values from the first argument, and only a shape or a dtype from any other.
_CONVERTING = {"to", "type_as", "view_as", "expand_as", "reshape_as", "resize_as_"}
# These take only a dtype and a device from the first argument.
_CONSTRUCTING = {"new", "new_tensor"}
# These convert their integer arguments by a recorded operation, and then read the result in C++.
_READING_INTEGERS = {"ctc_loss", "pack_padded_sequence", "_pad_packed_sequence"}

METADATA_FUNCTIONS = frozenset(_METADATA_FUNCTIONS.split())


def get_storage_key(tensor: Tensor) -> Hashable:
    """Return a key that a tensor has in common with all its views."""
    return tensor.untyped_storage() if tensor.layout == torch.strided else id(tensor)


def unwrap_tensors(tree: Any) -> list[Tensor]:
    """Return the tensors of a tree, without the wrappers that ``torch.func`` puts on them."""
    return [torch.func.debug_unwrap(tensor) for tensor in trees.tensors(tree)]


def find_value_arguments(name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> list[Tensor]:
    """Return the tensor arguments whose values the function of this name may use."""
    if name in _CONVERTING:
        return unwrap_tensors(args[:1])
    return unwrap_tensors((args[1:] if name in _CONSTRUCTING else args, kwargs))


def find_untraced_reads(
    name: str, given: Sequence[Tensor], storages_read: Collection[Hashable], result: Any
) -> list[Tensor]:
    """Return those of ``given`` that the call may have read without a recorded operation."""
    if name in _READING_INTEGERS:
        return [tensor for tensor in given if not tensor.is_floating_point()]
    if unseen := [
        tensor
        for tensor in given
        if tensor.numel() and get_storage_key(tensor) not in storages_read
    ]:
        returned = set(map(get_storage_key, unwrap_tensors(result)))
        return [tensor for tensor in unseen if get_storage_key(tensor) not in returned]
    return []
