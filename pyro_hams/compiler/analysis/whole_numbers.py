"""Find the nodes that hold whole numbers at every input, whatever their dtype.

Arithmetic on them is exact, and a model may rely on that: it may compare a count, or index by it. A
pass that changes the rounding of a sum must therefore keep these nodes exact.
"""

from collections.abc import Sequence

import torch

from pyro_hams.compiler.ir.graph import Node, View, toposort

ROUNDINGS = ("floor", "ceil", "trunc", "round")
# These operations give whole numbers if their arguments are whole numbers.
_CLOSED_OVER_INTEGERS = (
    "add sub mul neg abs maximum minimum fmod copy where gather claim update sum prod amax amin "
    "product part"
)


def find_integer_nodes(views: Sequence[View]) -> set[Node]:
    """Return the nodes behind the views that are proved to hold whole numbers.

    The set may leave out some that do, but it has no false member. Constants are never listed.
    """
    whole = set[Node]()
    for node in toposort(views):
        if node.op == "constant":
            # Data may be large, so a constant is read only when its user's other arguments are
            # known to be whole numbers.
            continue
        is_closed = node.op in _CLOSED_OVER_INTEGERS.split() and _are_whole(node.args, whole)
        if is_closed or (is_piecewise_constant(node) and not node.parts):
            whole.add(node)
    return whole


def is_piecewise_constant(node: Node) -> bool:
    """Return whether the node's dtype or operation alone makes its entries whole numbers."""
    return node.op in ROUNDINGS or not (node.dtype.is_floating_point or node.dtype.is_complex)


def _are_whole(args: Sequence[View], whole: set[Node]) -> bool:
    constants = (
        torch.as_tensor(arg.node.detail, dtype=arg.dtype) for arg in args if arg.is_constant
    )
    return all(arg.is_constant or arg.node in whole for arg in args) and all(
        not entries.is_floating_point() or torch.equal(entries, entries.round())
        for entries in constants
    )
