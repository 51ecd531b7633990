"""Range analysis: bounds on a value that hold at every input.

An index that is proved to be in range needs no guard. The bounds start at constants and at the
nodes in ``Graph.bounds``, and pass through ``where``, casts, ``floor`` and ``ceil``.
"""

from math import ceil, floor, inf, isfinite

from pyro_hams.compiler.ir.graph import View

_UNKNOWN = -inf, inf
_MAX_DEPTH = 8  # An index is seldom more operations than this away from what bounds it.


def infer_bounds(view: View, depth: int = _MAX_DEPTH) -> tuple[float, float]:
    """Return a lower and an upper bound on the entries of the view's node. Both may be infinite."""
    node = view.node
    if node in node.graph.bounds:
        return node.graph.bounds[node]
    if node.op == "constant":
        ends = [node.detail] * 2 if node.size == 1 else node.detail.aminmax()
        low, high = map(float, ends)
        return (low, high) if isfinite(low) and isfinite(high) else _UNKNOWN
    sources = {"where": node.args[1:], "copy": node.args, "ceil": node.args, "floor": node.args}
    # A cast to a type of under four bytes may wrap around, so it keeps no bounds.
    if not depth or node.op not in sources or node.dtype.itemsize < 4:
        return _UNKNOWN
    lows, highs = zip(*(infer_bounds(arg, depth - 1) for arg in sources[node.op]), strict=True)
    # Float32 holds every integer up to 2**24, so no cast can round a number past an integer bound.
    return (floor(min(lows)), ceil(max(highs))) if max(-min(lows), *highs) <= 2**24 else _UNKNOWN
