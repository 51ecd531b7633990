"""Which nodes hold whole numbers at every input, whatever their dtype.

Arithmetic on them is exact, and a model may count on that: it compares a count, or indexes by it.
"""

from collections.abc import Sequence

import torch

from pyro_hams.compiler.ir.graph import Node, View, toposort

ROUNDINGS = ("floor", "ceil", "trunc", "round")
# These give whole numbers if their arguments are whole.
_CLOSED = (
    "add sub mul neg abs maximum minimum fmod copy where gather claim update sum prod amax amin "
    "product part"
)


def find_whole_nodes(views: Sequence[View]) -> set[Node]:
    """Among the nodes that the views depend on. The answer errs only by leaving nodes out."""
    whole = set[Node]()
    for node in toposort(views):
        if node.op == "constant":
            continue  # Data may be large, so they are read only where all else is whole.
        is_closed = node.op in _CLOSED.split() and _are_whole(node.args, whole)
        if is_closed or (is_stepwise(node) and not node.parts):
            whole.add(node)
    return whole


def is_stepwise(node: Node) -> bool:
    """Whether its entries are whole by its dtype or its operation, whatever its arguments are."""
    return node.op in ROUNDINGS or not (node.dtype.is_floating_point or node.dtype.is_complex)


def _are_whole(args: Sequence[View], whole: set[Node]) -> bool:
    constants = (
        torch.as_tensor(arg.node.detail, dtype=arg.dtype) for arg in args if arg.is_constant
    )
    return all(arg.is_constant or arg.node in whole for arg in args) and all(
        not entries.is_floating_point() or torch.equal(entries, entries.round())
        for entries in constants
    )
