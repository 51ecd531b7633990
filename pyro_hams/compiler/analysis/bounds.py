"""Bounds on a value that hold for any input, and so spare an index its guard."""

from math import ceil, floor, inf, isfinite

from pyro_hams.compiler.ir.graph import View

_UNKNOWN = -inf, inf
_DEEPEST = 8  # An index is seldom more steps than this from what bounds it.


def bounds_of(view: View, depth: int = _DEEPEST) -> tuple[float, float]:
    """The least and the greatest entry that the view's node can have."""
    node = view.node
    if node in node.graph.bounds:
        return node.graph.bounds[node]
    if node.op == "constant":
        ends = [node.detail] * 2 if node.size == 1 else node.detail.aminmax()
        low, high = map(float, ends)
        return (low, high) if isfinite(low) and isfinite(high) else _UNKNOWN
    sources = {"where": node.args[1:], "copy": node.args, "ceil": node.args, "floor": node.args}
    if not depth or node.op not in sources or node.dtype.itemsize < 4:  # A narrow cast wraps.
        return _UNKNOWN
    lows, highs = zip(*(bounds_of(arg, depth - 1) for arg in sources[node.op]), strict=True)
    # Float32 holds every integer up to here, so no cast moves a number past a whole bound.
    return (floor(min(lows)), ceil(max(highs))) if max(-min(lows), *highs) <= 2**24 else _UNKNOWN
