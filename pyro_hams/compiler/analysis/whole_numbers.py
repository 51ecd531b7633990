"""Find the nodes that hold whole numbers at every input, whatever their dtype.

Arithmetic on them is exact, and a model may rely on that: it may compare a count, or index by it. A
pass that changes the rounding of a sum must therefore keep these nodes exact.
"""

from collections.abc import Sequence

import torch

from pyro_hams.compiler.ir.graph import Node, View, toposort
from pyro_hams.compiler.ir.op_facts import get_facts, is_piecewise_constant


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
        is_closed = get_facts(node).keeps_integers and _are_whole(node.args, whole)
        if is_closed or (is_piecewise_constant(node) and not node.parts):
            whole.add(node)
    return whole


def _are_whole(args: Sequence[View], whole: set[Node]) -> bool:
    constants = (
        torch.as_tensor(arg.node.detail, dtype=arg.dtype) for arg in args if arg.is_constant
    )
    return all(arg.is_constant or arg.node in whole for arg in args) and all(
        not entries.is_floating_point() or torch.equal(entries, entries.round())
        for entries in constants
    )
