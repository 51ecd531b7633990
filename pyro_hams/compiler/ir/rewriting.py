"""Tools for code that builds or rewrites a graph directly, with no recording.

``clone_graph`` copies part of one graph into another, with other inputs or in another precision.
``replace_nodes`` substitutes nodes within a graph. A node is never edited: all that depends on a
change is built again.
"""

from collections.abc import Callable, Container, Mapping, Sequence

import numpy as np
import torch

from pyro_hams.compiler.backends.torch.interpreter import TorchInterpreter
from pyro_hams.compiler.ir.graph import Graph, Node, Trace, View, toposort
from pyro_hams.compiler.ir.library_ops import add_routine
from pyro_hams.compiler.ir.values import Value, pointwise, update, view_constant


def as_value(view: View, node: Node | None = None) -> Value:
    """Return the view as a ``Value``. If ``node`` is given, take the same view of that node."""
    return Value(node or view.node, view.shape, view.strides, view.offset)


def locate_entries(view: View) -> np.ndarray:
    """Return, for each entry of the view, its index in the flat array of the view's node."""
    indices = np.array(view.offset)
    for size, stride in zip(view.shape, view.strides, strict=True):
        indices = indices[..., None] + stride * np.arange(size)
    return indices


def locate_entries_read(node: Node, place: int) -> np.ndarray:
    """Return the entries of its argument's node that a node may read through argument ``place``."""
    view = node.args[place]
    if node.op != "gather" or place:
        return locate_entries(as_value(view).pick([d for d, s in enumerate(view.strides) if s]))
    offsets = as_value(node.args[1])
    if not offsets.is_constant:
        return np.arange(view.node.size)
    return locate_entries(view) + offsets.tensor().cpu().numpy()


def new_input(graph: Graph, size: int, dtype: torch.dtype) -> Value:
    """Add an input vector to the graph."""
    return Value(Node(graph, "input", (), size, dtype), (size,))


def new_shared_input(graph: Graph, size: int, dtype: torch.dtype) -> Value:
    """Add an input vector that is the same for all rows of a batch."""
    return Value(Node(graph, "shared", (), size, dtype), (size,))


def constant(graph: Graph, entries: np.ndarray | torch.Tensor, dtype: torch.dtype) -> Value:
    """Add a copy of ``entries`` to the graph, as a constant of the same shape."""
    tensor = torch.as_tensor(entries, device="cpu").to(graph.device, dtype, copy=True)
    return view_constant(graph.constant(tensor), tuple(tensor.shape))


def gather(vector: Value, indices: np.ndarray) -> Value:
    """Return ``vector[indices]``. Consecutive indices give a view, which costs nothing."""
    flat = indices.ravel()
    if not len(flat) or (np.diff(flat) == 1).all():
        start = int(flat[0]) if len(flat) else 0
        return vector.slice(0, start, start + len(flat)).reshape(indices.shape)
    if flat.min() < 0 or flat.max() >= vector.size:  # Native code must not be able to crash.
        raise IndexError("an entry beyond the vector")
    vector = vector.materialize()
    source = Value(vector.node, indices.shape, (0,) * indices.ndim, vector.offset)
    return pointwise("gather", source, constant(vector.node.graph, indices, torch.int64))


def scatter_add(vector: Value, indices: np.ndarray, terms: Value) -> Value:
    """Return a copy of the vector with each term added at its index. Indices may repeat."""
    if len(indices) and (indices.min() < 0 or indices.max() >= vector.size):
        raise IndexError("an entry beyond the vector")  # Native code must not be able to crash.
    offsets = constant(vector.node.graph, indices, torch.int64)
    return update(vector, View(vector.node, terms.shape, (0,)), terms, offsets, adds=True)


def make_trace(inputs: Sequence[Value], outputs: Sequence[Value]) -> Trace:
    """Return a trace with no guards that computes ``outputs`` from ``inputs``.

    The back ends need each output to be all of a computed node, so any other output is copied.
    """
    whole = [v if v.is_whole and v.node.args and not v.offset else v.copy() for v in outputs]
    return Trace(tuple(inputs), tuple(whole), None, "")


def evaluate_rows(function: Callable[[Value], Value], points: torch.Tensor) -> np.ndarray:
    """Build the graph of ``function``, and run it through torch on each row of ``points``."""
    position = new_input(Graph(points.device), points.shape[1], points.dtype)
    return TorchInterpreter(make_trace([position], [function(position)]))(points)[0].cpu().numpy()


def clone_graph(
    views: Sequence[View],
    graph: Graph,
    bindings: Mapping[Node, Value],
    float_dtype: torch.dtype | None = None,
    simplify: Callable[[Node], Value | None] | None = None,
    keep: Container[Node] = (),
) -> list[Value]:
    """Rebuild the views in ``graph``, with the value in ``bindings`` for each node listed there.

    If ``float_dtype`` is given, all floating-point nodes take it. ``simplify`` is called on each
    new node, and may return a value to use in its place, unless the old node is in ``keep``.
    """
    clones = {old: _to_node(value) for old, value in bindings.items()}
    for old in toposort(views, bindings):
        if old in clones:
            continue
        node = _clone_node(old, graph, clones, float_dtype)
        node.stands_for = old.stands_for
        if simplify and old not in keep and (replacement := simplify(node)) is not None:
            node = _to_node(replacement.to(resolve_dtype(replacement.dtype, float_dtype)))
        clones[old.parts[0] if old.parts and not node.parts else old] = node
    return [as_value(view, clones[view.node]) for view in views]


def replace_nodes(
    results: Sequence[View], changes: Mapping[Node, Callable[[Sequence[Value]], Value]]
) -> list[Value]:
    """Rebuild ``results`` in their own graph, with the nodes in ``changes`` replaced.

    Each change takes the node's rebuilt arguments, and returns its replacement. Nodes that depend
    on no change are reused. A result that covered all of a computed node still does.
    """
    clones: dict[Node, Node] = {}
    for old in toposort(results):
        if old in changes:
            clones[old] = _to_node(
                changes[old]([as_value(a, clones[a.node]) for a in old.args]), True
            )
        elif old not in clones:
            is_same = all(clones[arg.node] is arg.node for arg in old.args)
            clones[old] = old if is_same else _clone_node(old, old.graph, clones, None)
    return [as_value(view, clones[view.node]) for view in results]


def _clone_node(
    old: Node, graph: Graph, clones: dict[Node, Node], float_dtype: torch.dtype | None
) -> Node:
    """Return a copy of ``old`` that reads the clones of its arguments.

    For a library routine, the clones of its parts are also added to ``clones``.
    """
    args, dtype = (
        [as_value(arg, clones[arg.node]) for arg in old.args],
        resolve_dtype(old.dtype, float_dtype),
    )
    if old.op == "constant":
        if old.size == 1:
            return graph.number(old.detail, dtype)
        return Node(graph, "constant", (), old.size, dtype, old.detail.to(dtype))
    if old.parts:
        # Python, or a loop's body, expects the dtypes that it was recorded with.
        keeps_dtypes = old.op in ("callback", "loop")
        if keeps_dtypes:
            args = [
                new.to(arg.dtype).materialize() for new, arg in zip(args, old.args, strict=True)
            ]
        results = [
            ((p.size,), p.dtype if keeps_dtypes else resolve_dtype(p.dtype, float_dtype))
            for p in old.parts
        ]
        parts = add_routine(old.op, args, results, old.detail)
        pairs = zip(old.parts, parts, strict=True)
        clones |= {part: new.to(resolve_dtype(part.dtype, float_dtype)).node for part, new in pairs}
        return parts[0].node.args[0].node
    # These nodes are written in place, so they must bypass the graph's cache and never be shared.
    if old.op in ("claim", "update"):
        return Node(graph, old.op, args, old.size, dtype, old.detail)
    return graph.node(old.op, args, old.size, dtype, old.detail)


def resolve_dtype(dtype: torch.dtype, float_dtype: torch.dtype | None) -> torch.dtype:
    """Return ``float_dtype`` if it is given and ``dtype`` is floating-point, and else ``dtype``."""
    return float_dtype if float_dtype and dtype.is_floating_point else dtype


def _to_node(value: Value, must_be_computed: bool = False) -> Node:
    """Return a node that holds exactly the value's entries, by a copy if that is needed.

    With ``must_be_computed``, an input or a constant is copied too.
    """
    is_usable = value.is_whole and not value.offset and (value.node.args or not must_be_computed)
    return value.node if is_usable else value.copy().node
