"""Split a trace into the work that some entries of its input do not affect, and the rest.

This is loop-invariant code motion, for a caller that evaluates the trace many times and changes
only those *varying* entries in between. A node is *invariant* if it reads no varying entry,
directly or through other nodes. That is read from the graph alone, and the two halves do the same
arithmetic as the whole.
"""

from typing import NamedTuple

import numpy as np

from pyro_hams.compiler.ir.graph import Graph, Node, Trace, View, toposort
from pyro_hams.compiler.ir.rewriting import (
    as_value,
    clone_graph,
    locate_entries,
    locate_entries_read,
    make_trace,
    new_input,
)
from pyro_hams.compiler.ir.values import Value, update


class SplitTrace(NamedTuple):
    """The two halves of a trace with one input.

    ``invariant`` maps that input to the hoisted values. ``rest`` takes the input and then those
    values, and has the outputs and the guard of the whole.
    """

    invariant: Trace
    rest: Trace


def hoist_invariants(trace: Trace, is_varying: np.ndarray) -> SplitTrace:
    """Split a trace, given a mask of the varying entries of its one input."""
    (source,), nodes = trace.inputs, toposort(trace.results)
    varying = _find_varying_nodes(nodes, source.node, is_varying)
    used = [*(arg for node in nodes if node in varying for arg in node.args), *trace.results]
    hoisted = [*dict.fromkeys(v.node for v in used if v.node.args and v.node not in varying)]

    first = new_input(Graph(source.node.graph.device), source.size, source.dtype)
    whole_nodes = [Value(node, (node.size,)) for node in hoisted]
    values = clone_graph(whole_nodes, first.node.graph, {source.node: first})

    graph, given = Graph(source.node.graph.device), [source.node, *hoisted]
    inputs = [new_input(graph, node.size, node.dtype) for node in given]
    results = clone_graph(trace.results, graph, dict(zip(given, inputs, strict=True)))
    rest = make_trace(inputs, results)
    if trace.holds is not None:
        rest = Trace(rest.inputs, rest.outputs[:-1], rest.outputs[-1], trace.guarded_at)
    return SplitTrace(make_trace([first], values), rest)


def _find_varying_nodes(nodes: list[Node], source: Node, is_varying: np.ndarray) -> set[Node]:
    varying: set[Node] = set()
    for node in nodes:
        if any(
            is_varying[locate_entries_read(node, place)].any()
            if arg.node is source
            else arg.node in varying
            for place, arg in enumerate(node.args)
        ):
            varying.add(node)
            # An update writes into its claim, so the claim must be made afresh at each evaluation.
            if node.op == "update":
                varying.add(node.args[0].node)
    return varying


def keep_wanted_entries(vector: View, is_wanted: np.ndarray) -> Value:
    """Return a vector that equals this one in the wanted entries, and may be cheaper to compute.

    A concatenation is a chain of updates. Those that write no wanted entry are left out, and with
    them goes all the work that only they needed.
    """
    base, kept = as_value(vector), []
    while base.is_whole and base.node.op == "update" and len(base.node.args) == 2:
        node = base.node
        target = View(node, node.args[1].shape, node.detail.strides, node.detail.offset)
        if is_wanted[locate_entries(target)].any():
            kept.append((target, as_value(node.args[1]), node.detail.adds))
        base = as_value(node.args[0].node.args[0])
    for target, source, adds in reversed(kept):
        base = update(base, target, source, None, adds)
    return base.reshape(vector.shape)
