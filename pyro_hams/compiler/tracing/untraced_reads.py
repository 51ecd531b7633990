"""Which of a call's tensors torch may have read in C++, where the recorder cannot see.

A tensor is accounted for if an operation that the recorder saw has read it, if the call hands it
back, or if the function is known to need only its shape and dtype. Any other counts as read, so a
function that nobody thought of makes a trace slower and never wrong.
"""

from collections.abc import Collection, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_hams import trees

_DESCRIBING = (
    "__get__ __set__ __delete__ __len__ __hash__ __dir__ size dim ndimension numel nelement stride "
    "storage_offset element_size dim_order get_device has_names type result_type is_complex "
    "is_floating_point is_signed is_contiguous is_conj is_neg is_inference is_shared is_pinned "
    "is_same_size is_set_to is_coalesced sparse_dim dense_dim _is_view _is_zerotensor "
    "retain_grad register_hook"
)
# The result has the values of the first argument, and a shape or a dtype from any other.
_IMITATING = "to type_as view_as expand_as reshape_as resize_as_"
# The first argument gives only a dtype and a device.
_MAKING = "new new_tensor"
# These convert their integer arguments, in sight, and then read the result out of it.
_READING_INTEGERS = "ctc_loss pack_padded_sequence _pad_packed_sequence"

DESCRIBING = frozenset(_DESCRIBING.split())


def place_of(tensor: Tensor) -> Hashable:
    """What a tensor has in common with its views."""
    return tensor.untyped_storage() if tensor.layout == torch.strided else id(tensor)


def plain_tensors(tree: Any) -> list[Tensor]:
    """The tensors of a nest, out of the wrappers that ``torch.func`` puts around them."""
    return [torch.func.debug_unwrap(tensor) for tensor in trees.tensors(tree)]


def with_values_in_use(name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> list[Tensor]:
    """The arguments whose values the function of this name may use."""
    if name in _IMITATING.split():
        return plain_tensors(args[:1])
    return plain_tensors((args[1:] if name in _MAKING.split() else args, kwargs))


def unaccounted(
    name: str, given: Sequence[Tensor], seen: Collection[Hashable], result: Any
) -> list[Tensor]:
    """Those of ``given`` that a call may have read, if operations read the places in ``seen``."""
    if name in _READING_INTEGERS.split():
        return [tensor for tensor in given if not tensor.is_floating_point()]
    if unseen := [tensor for tensor in given if tensor.numel() and place_of(tensor) not in seen]:
        returned = set(map(place_of, plain_tensors(result)))
        return [tensor for tensor in unseen if place_of(tensor) not in returned]
    return []
