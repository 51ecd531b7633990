"""Split the energy into a vector of additive terms, as finely as its graph allows.

Discrete entries can be updated in parallel if no term depends on two of them. But the model has
already added its terms up, often inside one site, as for an event dimension or a ``pyro.factor``.
So this module walks the graph backward from the energy, through sums and through scalar factors
that no discrete coordinate changes, and collects the weighted summands at which it stops. A support
constraint, such as ``where(condition, energy, inf)``, becomes terms that are zero or infinite.
"""

from math import inf, prod

import numpy as np
import torch

from pyro_hams.compiler.ir.graph import Graph, Node, Trace, View, toposort
from pyro_hams.compiler.ir.op_facts import get_facts, match_support_constraint
from pyro_hams.compiler.ir.rewriting import (
    as_value,
    clone_graph,
    constant,
    locate_entries,
    make_trace,
    new_input,
)
from pyro_hams.compiler.ir.values import Value, update

Part = tuple[View, Value | float]
"""An argument of a node, and the factor with which its entries enter the sum of the node's."""


def split_energy(model: Trace, is_discrete: np.ndarray) -> Trace:
    """Return a trace from a position to the terms of its energy that a discrete entry changes.

    The energy is the first output of ``model``. The new trace has none of the model's guards.
    """
    (old,), graph = model.inputs, Graph(model.inputs[0].node.graph.device)
    position = new_input(graph, old.size, old.dtype)
    continuous = (
        constant(graph, is_discrete, torch.bool).where(position.full(0), position).materialize()
    )

    def isolate_gather(node: Node) -> Value | None:
        """Make a dynamic index into a continuous site read from the continuous coordinates only.

        ``means[label]`` stays within its site, but in the graph it gathers from the whole position,
        and so would seem to depend on every discrete entry.
        """
        if node.op != "gather" or node.args[0].node is not position.node:
            return None
        source, offsets = node.args
        if offsets.is_constant or is_discrete[source.offset] or is_discrete.all():
            return None
        args = [as_value(source, continuous.node), offsets]
        return Value(graph.node("gather", args, node.size, node.dtype), (node.size,))

    (energy,) = clone_graph(model.outputs[:1], graph, {old.node: position}, simplify=isolate_gather)
    terms = _EnergySplitter(energy, position.node, is_discrete).split()
    all_terms, start = energy.full(0, (max(sum(term.size for term in terms), 1),)), 0
    for term in terms:
        place = View(all_terms.node, term.shape, offset=start)
        all_terms, start = update(all_terms, place, term, None, adds=False), start + term.size
    return make_trace([position], [all_terms])


class _EnergySplitter:
    """Finds the terms of an energy. ``source`` is the node that holds the position."""

    def __init__(self, energy: Value, source: Node, is_discrete: np.ndarray) -> None:
        self._energy, self._source, self._is_discrete = energy, source, is_discrete
        self._varying: set[Node] = set()
        # These nodes are worth splitting, since that leads to a sum over several entries.
        self._parts: dict[Node, list[Part]] = {}
        for node in toposort([energy]):
            if any(map(self._varies, node.args)):
                self._varying.add(node)
                parts = self._find_linear_parts(node)
                hides_a_sum = any(view.node in self._parts for view, _ in parts)
                if parts and (node.op == "sum" or node.size == 1 or hides_a_sum):
                    self._parts[node] = parts

    def split(self) -> list[Value]:
        """Push weights from the energy down to its summands, and return the weighted summands."""
        energy, terms, constraints = self._energy, list[Value](), list[tuple[View, bool]]()
        weights: dict[Node, Value] = {}

        def add(view: View, weight: Value) -> None:
            if not self._varies(view):
                return
            if view.node in self._parts and (repeats := _count_repeats(view)):
                weights[view.node] = weights.get(view.node, 0) + weight * repeats
            else:
                terms.append(as_value(view).to(energy.dtype) * weight)

        add(energy, energy.full(1))
        # In reverse topological order, the weight of a node is complete before it is used.
        for node in reversed(self._parts):
            if node in weights:
                for view, factor in self._parts[node]:
                    add(view, weights[node] * factor)
                if constraint := match_support_constraint(node):
                    constraints.append((constraint.condition, constraint.wanted))
        return terms + self._split_constraints(constraints)

    def _split_constraints(self, pending: list[tuple[View, bool]]) -> list[Value]:
        """Return terms that are zero where the support constraints hold, and otherwise infinite.

        Each constraint is a condition, with the truth value that all its entries must have. A
        conjunction is split into its operands, so that each term depends on few discrete entries.
        """
        found, seen, zero = [], set(), self._energy.full(0)
        while pending:
            view, wanted = pending.pop()
            if not self._varies(view) or (view.key, wanted) in seen:
                continue
            seen.add((view.key, wanted))
            node = view.node
            conjunctions = ("bitwise_and", "amin") if wanted else ("bitwise_or", "amax")
            is_logic = all(arg.dtype == torch.bool for arg in node.args)
            if (
                is_logic
                and node.op in (*conjunctions, "copy", "bitwise_not")
                and _count_repeats(view)
            ):
                pending += [(arg, wanted != (node.op == "bitwise_not")) for arg in node.args]
                continue
            distinct = as_value(view).pick([d for d, step in enumerate(view.strides) if step])
            found.append(distinct.where(zero, inf) if wanted else distinct.where(inf, zero))
        return found

    def _varies(self, view: View) -> bool:
        """Return whether any entry of the view depends on a discrete coordinate."""
        if view.node is self._source:
            return bool(self._is_discrete[locate_entries(view)].any())
        return view.node in self._varying

    def _find_linear_parts(self, node: Node) -> list[Part]:
        """Express the sum of a node's entries as a weighted sum of the entries of its arguments.

        Return an empty list if that is impossible.
        """
        args = node.args
        # A count of matches is a sum too. Any other integer or Boolean node may have been rounded,
        # and so is not linear in its arguments.
        counts = node.dtype == torch.int64 and not any(a.dtype.is_floating_point for a in args)
        if not (node.dtype.is_floating_point or counts):
            return []
        if signs := get_facts(node).signs:
            return list(zip(args, signs, strict=True))
        if constraint := match_support_constraint(node):
            return [(constraint.inside, 1.0)]
        match node.op:
            case "mul" | "div" if self._is_common_factor(args[1]):
                factor = as_value(args[1]).pick([]).to(self._energy.dtype)
                return [(args[0], factor if node.op == "mul" else 1 / factor)]
            case "mul" if self._is_common_factor(args[0]):
                return [(args[1], as_value(args[0]).pick([]).to(self._energy.dtype))]
        return []

    def _is_common_factor(self, view: View) -> bool:
        """Return whether the view is a broadcast scalar that no discrete coordinate changes."""
        return not any(view.strides) and not self._varies(view)


def _count_repeats(view: View) -> int:
    """Return how often the view repeats each entry of its node, or zero if not equally often."""
    dims = sorted((step, size) for step, size in zip(view.strides, view.shape, strict=True) if step)
    sizes = [size for _, size in dims]
    is_packed = all(step == prod(sizes[:place]) for place, (step, _) in enumerate(dims))
    return view.size // view.node.size if is_packed and prod(sizes) == view.node.size else 0
