"""The energy as a vector of terms, cut as finely as its graph allows.

The model has added its terms up, often inside one site, as for an event or a ``pyro.factor``. So
the graph is followed back from the energy through sums, and through the factors that no discrete
coordinate changes. A condition for the density to be positive becomes a term of zero or infinity.
"""

from math import inf, isinf, prod

import numpy as np
import torch

from pyro_hams.compiler.ir.graph import Graph, Node, Trace, View, toposort
from pyro_hams.compiler.ir.rewriting import (
    as_value,
    clone_graph,
    constant,
    new_input,
    places_of,
    trace_between,
)
from pyro_hams.compiler.ir.values import Value, update

Part = tuple[View, Value | float]
"""An argument of a node, and the factor with which its sum enters the node's."""


def terms_of(model: Trace, is_discrete: np.ndarray) -> Trace:
    """Those terms of the first output that vary with a discrete coordinate. It has no guards."""
    (old,), graph = model.inputs, Graph(model.inputs[0].node.graph.device)
    position = new_input(graph, old.size, old.dtype)
    continuous = constant(graph, is_discrete, torch.bool).where(position.full(0), position).stored()

    def apart(node: Node) -> Value | None:
        """``means[label]`` stays within its site, but would seem to reach the whole position."""
        if node.op != "gather" or node.args[0].node is not position.node:
            return None
        source, offsets = node.args
        if offsets.is_constant or is_discrete[source.offset] or is_discrete.all():
            return None
        args = [as_value(source, continuous.node), offsets]
        return Value(graph.node("gather", args, node.size, node.dtype), (node.size,))

    (energy,) = clone_graph(model.outputs[:1], graph, {old.node: position}, simpler=apart)
    terms = _Splitter(energy, position.node, is_discrete).terms()
    joined, start = energy.full(0, (max(sum(term.size for term in terms), 1),)), 0
    for term in terms:
        place = View(joined.node, term.shape, offset=start)
        joined, start = update(joined, place, term, None, adds=False), start + term.size
    return trace_between([position], [joined])


class _Splitter:
    def __init__(self, energy: Value, source: Node, is_discrete: np.ndarray) -> None:
        self._energy, self._source, self._is_discrete = energy, source, is_discrete
        self._varying: set[Node] = set()
        # The nodes that are worth splitting, since that reaches a sum over several entries
        self._parts: dict[Node, list[Part]] = {}
        for node in toposort([energy]):
            if any(map(self._varies, node.args)):
                self._varying.add(node)
                parts = self._linear_parts(node)
                hides_a_sum = any(view.node in self._parts for view, _ in parts)
                if parts and (node.op == "sum" or node.size == 1 or hides_a_sum):
                    self._parts[node] = parts

    def terms(self) -> list[Value]:
        energy, terms, walls = self._energy, list[Value](), list[tuple[View, bool]]()
        weights: dict[Node, Value] = {}

        def add(view: View, weight: Value) -> None:
            if not self._varies(view):
                return
            if view.node in self._parts and (repeats := _repeats(view)):
                weights[view.node] = weights.get(view.node, 0) + weight * repeats
            else:
                terms.append(as_value(view).to(energy.dtype) * weight)

        add(energy, energy.full(1))
        for node in reversed(self._parts):  # Every user of a node has its turn before the node.
            if node in weights:
                for view, factor in self._parts[node]:
                    add(view, weights[node] * factor)
                if node.op == "where":
                    walls.append((node.args[0], _is_infinite(node.args[2])))
        return terms + self._walls(walls)

    def _walls(self, waiting: list[tuple[View, bool]]) -> list[Value]:
        """For conditions that must have these truth values, in every entry."""
        found, seen, zero = [], set(), self._energy.full(0)
        while waiting:
            view, wanted = waiting.pop()
            if not self._varies(view) or (view.key, wanted) in seen:
                continue
            seen.add((view.key, wanted))
            node = view.node
            joins = ("bitwise_and", "amin") if wanted else ("bitwise_or", "amax")
            is_logic = all(arg.dtype == torch.bool for arg in node.args)
            if is_logic and node.op in (*joins, "copy", "bitwise_not") and _repeats(view):
                waiting += [(arg, wanted != (node.op == "bitwise_not")) for arg in node.args]
                continue
            distinct = as_value(view).pick([d for d, step in enumerate(view.strides) if step])
            found.append(distinct.where(zero, inf) if wanted else distinct.where(inf, zero))
        return found

    def _varies(self, view: View) -> bool:
        if view.node is self._source:
            return bool(self._is_discrete[places_of(view)].any())
        return view.node in self._varying

    def _linear_parts(self, node: Node) -> list[Part]:
        """Empty if the sum of the node's entries is no weighted sum of those of its arguments."""
        args = node.args
        # A count of matches is a sum too. Any other integer or truth value has lost something.
        counts = node.dtype == torch.int64 and not any(a.dtype.is_floating_point for a in args)
        if not (node.dtype.is_floating_point or counts):
            return []
        match node.op:
            case "sum" | "copy" | "add":
                return [(arg, 1.0) for arg in args]
            case "neg":
                return [(args[0], -1.0)]
            case "sub":
                return [(args[0], 1.0), (args[1], -1.0)]
            case "mul" | "div" if self._is_common_factor(args[1]):
                factor = as_value(args[1]).pick([]).to(self._energy.dtype)
                return [(args[0], factor if node.op == "mul" else 1 / factor)]
            case "mul" if self._is_common_factor(args[0]):
                return [(args[1], as_value(args[0]).pick([]).to(self._energy.dtype))]
            case "where" if _is_infinite(args[1]) != _is_infinite(args[2]):
                return [(args[1 + _is_infinite(args[1])], 1.0)]
        return []

    def _is_common_factor(self, view: View) -> bool:
        return not any(view.strides) and not self._varies(view)


def _is_infinite(view: View) -> bool:
    return view.number is not None and isinf(view.number)


def _repeats(view: View) -> int:
    """How often the view has each entry of its node, or zero if not all of them equally."""
    dims = sorted((step, size) for step, size in zip(view.strides, view.shape, strict=True) if step)
    sizes = [size for _, size in dims]
    is_packed = all(step == prod(sizes[:place]) for place, (step, _) in enumerate(dims))
    return view.size // view.node.size if is_packed and prod(sizes) == view.node.size else 0
