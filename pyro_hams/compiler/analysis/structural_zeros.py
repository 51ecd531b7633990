"""Find the entries of a graph that are zero at every input, and arrays that only change scale.

Both facts follow from the operations alone, and are propagated forward from the constants. The
rules assume finite values: they take zero times anything to be zero. An operation with no rule
proves nothing, which can only make a sparse matrix denser.
"""

import numpy as np

from pyro_hams.compiler.ir.graph import Node, View, toposort
from pyro_hams.compiler.ir.rewriting import as_value, locate_entries

_KEEPS_ZERO = ("neg", "abs", "sqrt", "copy", "claim", "tanh", "sin", "expm1", "log1p", "div")
_ZERO_IF_BOTH_ARE = ("add", "sub", "maximum", "minimum")
# Multiplying the arguments of these operations by numbers multiplies the result by a number.
_HOMOGENEOUS = ("mul", "div", "neg", "abs", "sqrt", "copy", "sum", "part")
_HOMOGENEOUS_ROUTINES = ("product", "cholesky", "solve_triangular", "lu_factor")


class StructuralZeros:
    """Finds the entries that are always zero, such as the upper triangle of a Cholesky factor."""

    def __init__(self) -> None:
        # Most nodes have no such entry, and None spares them an array.
        self._patterns: dict[Node, np.ndarray | None] = {}

    def find_nonzeros(self, view: View) -> np.ndarray:
        """Return, for each entry of the view, whether it can be other than zero."""
        stack = [view.node]
        while stack:
            node = stack[-1]
            if unknown := [arg.node for arg in node.args if arg.node not in self._patterns]:
                stack += unknown
            elif stack.pop() not in self._patterns:
                pattern = self._derive(node)
                self._patterns[node] = None if pattern is None or pattern.all() else pattern.ravel()
        return self._look_up(view)

    def _look_up(self, view: View) -> np.ndarray:
        pattern = self._patterns[view.node]
        return (
            np.broadcast_to(True, view.shape) if pattern is None else pattern[locate_entries(view)]
        )

    def _derive(self, node: Node) -> np.ndarray | None:
        """Return which entries of the node may be non-zero, or None if all may be."""
        if node.op == "constant":
            return as_value(View(node, (node.size,))).tensor().cpu().numpy() != 0
        if node.op == "part":
            routine = node.args[0].node
            return self._derive_routine(routine) if node is routine.parts[0] else None
        if node.parts or all(self._patterns[arg.node] is None for arg in node.args):
            return None
        if node.op in ("gather", "update", "sum"):
            return self._derive_indexing(node)
        return self._derive_pointwise(node)

    def _derive_pointwise(self, node: Node) -> np.ndarray | None:
        args = [self._look_up(arg) for arg in node.args]
        if node.op in _KEEPS_ZERO:
            return args[0]
        if node.op in _ZERO_IF_BOTH_ARE:
            return args[0] | args[1]
        if node.op == "mul":
            return args[0] & args[1]
        if node.op == "where":
            return np.where(args[0], args[1] | (args[2] & (not node.args[0].is_constant)), args[2])
        return None

    def _derive_indexing(self, node: Node) -> np.ndarray | None:
        source, *offsets = node.args[1:] if node.op == "update" else node.args
        if not all(offset.is_constant for offset in offsets):
            return None
        shift = sum(as_value(offset).tensor().cpu().numpy() for offset in offsets)
        if node.op == "gather":
            pattern = self._patterns[source.node]
            return None if pattern is None else pattern[locate_entries(source) + shift]
        if node.op == "sum":
            result, target = np.zeros(node.size, bool), View(node, source.shape, node.detail)
        else:
            strides, offset, adds = node.detail
            result, target = (
                self._look_up(node.args[0]).copy(),
                View(node, source.shape, strides, offset),
            )
            result[locate_entries(target) + shift] &= adds
        result[(locate_entries(target) + shift)[self._look_up(source)]] = True
        return result

    def _derive_routine(self, node: Node) -> np.ndarray | None:
        """Return the pattern of a library routine's first result.

        Matrices have a batch dimension first, and right-hand sides are stored as rows.
        """
        if node.op not in ("product", "cholesky", "solve_triangular"):
            return None
        matrix, rows = self._look_up(node.args[0]), self._look_up(node.args[-1])
        if node.op == "product":
            return rows.astype(np.float32) @ matrix.swapaxes(1, 2).astype(np.float32) > 0
        if node.op == "cholesky":
            # A row of the factor has no entry before the first one in that row of the matrix.
            return np.logical_or.accumulate(matrix, -1)
        solved, is_upper = rows.astype(np.float32), node.detail[0]
        triangle = (np.triu if is_upper else np.tril)(matrix).astype(np.float32)
        for row in range(matrix.shape[1])[:: -1 if is_upper else 1]:
            reached = (solved @ triangle[:, row, :, None])[..., 0] > 0
            solved[..., row] = rows[..., row] | reached
        return solved > 0


def is_multiple_of_a_constant(view: View) -> bool:
    """Return whether the view is a constant array times one number, which may vary."""
    proven: set[Node] = set()

    def is_proven(arg: View) -> bool:
        is_one_number = arg.node.op != "gather" and not arg.node.parts and not any(arg.strides)
        return arg.is_constant or is_one_number or arg.node in proven

    for node in toposort([view]):
        if node.op == "where":
            condition, *branches = node.args
            is_homogeneous = condition.is_constant and any(each.number == 0 for each in branches)
        else:
            is_homogeneous = node.op in _HOMOGENEOUS or node.op in _HOMOGENEOUS_ROUTINES
        if is_homogeneous and all(map(is_proven, node.args)):
            proven.add(node)
    return is_proven(view)
