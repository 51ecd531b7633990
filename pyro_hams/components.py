"""Group items into the connected components of the graph in which shared keys link them."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")


def find_components(
    items: Sequence[Item], get_keys: Callable[[Item], Iterable[Hashable]]
) -> list[list[Item]]:
    """Return the groups of items that a chain of shared keys links, all in their given order."""
    # Importing SciPy takes a good part of a second, so ``import pyro_hams`` does not.
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    # Each item has an edge to the first item that has the same key.
    first_user: dict[Hashable, int] = {}
    edges = [
        (index, first_user.setdefault(key, index))
        for index, item in enumerate(items)
        for key in get_keys(item)
    ]
    ends = np.array(edges, np.int32).reshape(-1, 2).T
    graph = csr_array((np.ones(len(edges)), tuple(ends)), shape=(len(items), len(items)))
    groups = defaultdict(list)
    for item, label in zip(items, connected_components(graph, directed=False)[1], strict=True):
        groups[label].append(item)
    return list(groups.values())
