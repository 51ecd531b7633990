"""Make ``torch.tensor([a, b])`` and similar calls keep the gradients of ``a`` and ``b``.

Torch reads each tensor in the list as a Python number. That would leave the sampler without a
gradient, and the compiler without a graph. The values of the result are unchanged.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pyro_hams import trees

# For each function, this gives the position and the keyword of the argument that holds the entries.
ENTRIES = {
    "tensor": (0, "data"),
    "as_tensor": (0, "data"),
    "new_tensor": (1, "data"),
    "full": (1, "fill_value"),
    "full_like": (1, "fill_value"),
    "new_full": (2, "fill_value"),
}


def build_from_tensors(func: Callable, args: tuple, kwargs: dict[str, Any]) -> Tensor | None:
    """Call ``func`` so that gradients flow from the entries, or return None to leave it to torch.

    It applies only if some of the entries are real tensors, and every tensor has one element.
    """
    place, keyword = ENTRIES[func.__name__]
    given = args[place] if place < len(args) else kwargs.get(keyword)
    if not isinstance(given, list | tuple if keyword == "data" else Tensor):
        return None
    leaves = trees.leaves(given)
    tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor)]
    if not any(t.is_floating_point() for t in tensors) or kwargs.get("requires_grad"):
        return None
    if any(t.numel() != 1 for t in tensors):
        return None
    # Torch is called with zeros for the tensors, so it still chooses the shape, dtype and device.
    blank = trees.map_tensors(lambda t: torch.zeros(t.shape, dtype=t.dtype, device="cpu"), given)
    if place < len(args):
        result = func(*args[:place], blank, *args[place + 1 :], **kwargs)
    else:
        result = func(*args, **kwargs | {keyword: blank})
    if not result.is_floating_point():
        return None
    if isinstance(given, Tensor):
        return result.copy_(given)
    if result.numel() != len(leaves):  # Some of the entries are NumPy arrays.
        return None
    pairs = zip(leaves, result.flatten(), strict=True)
    entries = [x.reshape(()).to(result) if isinstance(x, Tensor) else other for x, other in pairs]
    return torch.stack(entries).view(result.shape)
