"""Flatten and map over trees: nested tuples, named tuples, lists and dicts, like JAX's pytrees."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from torch import Tensor

T = TypeVar("T")
_SEQUENCES = tuple, list
_MAPPINGS = dict, Mapping  # The test for an abstract class is slow, and a dict never reaches it.


def leaves(tree: Any) -> list[Any]:
    """Return everything in the tree that is not itself a container, in order."""
    found: list[Any] = []
    _append_leaves((tree,), found)
    return found


def _append_leaves(branches: Iterable[Any], found: list[Any]) -> None:
    # A recording flattens the arguments of every operation, so the common cases come first.
    for branch in branches:
        if type(branch) is Tensor:
            found.append(branch)
        elif isinstance(branch, _SEQUENCES):
            _append_leaves(branch, found)
        elif isinstance(branch, _MAPPINGS):
            _append_leaves(branch.values(), found)
        else:
            found.append(branch)


def tensors(tree: Any) -> list[Tensor]:
    """Return the leaves that are tensors, in order."""
    return [leaf for leaf in leaves(tree) if isinstance(leaf, Tensor)]


def map_leaves(function: Callable[[Any], Any], tree: Any) -> Any:
    """Return a tree of the same structure, with ``function`` applied to each leaf."""
    if isinstance(tree, dict):
        return {key: map_leaves(function, branch) for key, branch in tree.items()}
    if not isinstance(tree, _SEQUENCES):
        return function(tree)
    branches = [map_leaves(function, branch) for branch in tree]
    return type(tree)(*branches) if hasattr(tree, "_fields") else type(tree)(branches)


def map_tensors(function: Callable[[Tensor], Any], tree: T) -> T:
    """Return a tree of the same structure, with ``function`` applied to each tensor."""
    return map_leaves(lambda leaf: function(leaf) if isinstance(leaf, Tensor) else leaf, tree)
