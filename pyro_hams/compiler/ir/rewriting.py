"""Copy part of one graph into another, with other inputs or in another precision."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch

from pyro_hams.compiler.backends.torch.interpreter import Interpreted
from pyro_hams.compiler.ir.graph import Graph, Node, Trace, View, toposort
from pyro_hams.compiler.ir.library_ops import routine
from pyro_hams.compiler.ir.values import Value, of_constant, pointwise


def as_value(view: View, node: Node | None = None) -> Value:
    """The same view, of another node if one is given."""
    return Value(node or view.node, view.shape, view.strides, view.offset)


def places_of(view: View) -> np.ndarray:
    """Which of its node's entries each entry of the view is."""
    places = np.array(view.offset)
    for size, stride in zip(view.shape, view.strides, strict=True):
        places = places[..., None] + stride * np.arange(size)
    return places


def new_input(graph: Graph, size: int, dtype: torch.dtype) -> Value:
    return Value(Node(graph, "input", (), size, dtype), (size,))


def constant(graph: Graph, entries: np.ndarray | torch.Tensor, dtype: torch.dtype) -> Value:
    tensor = torch.as_tensor(entries, device="cpu").to(graph.device, dtype, copy=True)
    return of_constant(graph.constant(tensor), tuple(tensor.shape))


def gather(vector: Value, places: np.ndarray) -> Value:
    """``vector[places]``, which is a view if they lie side by side."""
    flat = places.ravel()
    if not len(flat) or (np.diff(flat) == 1).all():
        start = int(flat[0]) if len(flat) else 0
        return vector.slice(0, start, start + len(flat)).reshape(places.shape)
    if flat.min() < 0 or flat.max() >= vector.size:  # Native code must not be able to crash.
        raise IndexError("an entry beyond the vector")
    vector = vector.stored()
    source = Value(vector.node, places.shape, (0,) * places.ndim, vector.offset)
    return pointwise("gather", source, constant(vector.node.graph, places, torch.int64))


def trace_between(inputs: Sequence[Value], outputs: Sequence[Value]) -> Trace:
    whole = [v if v.is_whole and v.node.args and not v.offset else v.copy() for v in outputs]
    return Trace(tuple(inputs), tuple(whole), None, "")


def evaluated(function: Callable[[Value], Value], points: torch.Tensor) -> np.ndarray:
    """For each row of ``points``."""
    position = new_input(Graph(points.device), points.shape[1], points.dtype)
    return Interpreted(trace_between([position], [function(position)]))(points)[0].cpu().numpy()


def clone_graph(
    views: Sequence[View],
    graph: Graph,
    given: Mapping[Node, Value],
    real: torch.dtype | None = None,
    simpler: Callable[[Node], Value | None] | None = None,
) -> list[Value]:
    """The views, computed from the values ``given`` for their inputs.

    All real numbers take the dtype ``real``. ``simpler`` may replace each new node.
    """
    made = {old: _whole(value) for old, value in given.items()}
    for old in toposort(views):
        if old in made:
            continue
        node = _remade(old, graph, made, real)
        node.stands_for = old.stands_for
        if simpler and (replacement := simpler(node)) is not None:
            node = _whole(replacement.to(in_precision(replacement.dtype, real)))
        made[old.parts[0] if old.parts and not node.parts else old] = node
    return [as_value(view, made[view.node]) for view in views]


def replaced(
    results: Sequence[View], changes: Mapping[Node, Callable[[Sequence[Value]], Value]]
) -> list[Value]:
    """Whole results in the same graph, with some nodes made otherwise from their arguments."""
    made: dict[Node, Node] = {}
    for old in toposort(results):
        if old in changes:
            made[old] = _whole(changes[old]([as_value(a, made[a.node]) for a in old.args]), True)
        elif old not in made:
            is_same = all(made[arg.node] is arg.node for arg in old.args)
            made[old] = old if is_same else _remade(old, old.graph, made, None)
    return [as_value(view, made[view.node]) for view in results]


def _remade(old: Node, graph: Graph, made: dict[Node, Node], real: torch.dtype | None) -> Node:
    """The node on the arguments that are ``made``, to which a routine adds its parts."""
    args, dtype = [as_value(arg, made[arg.node]) for arg in old.args], in_precision(old.dtype, real)
    if old.op == "constant":
        if old.size == 1:
            return graph.number(old.detail, dtype)
        return Node(graph, "constant", (), old.size, dtype, old.detail.to(dtype))
    if old.parts:
        kept = old.op == "callback"  # Python expects the dtypes that it was recorded with.
        if kept:
            args = [new.to(arg.dtype).stored() for new, arg in zip(args, old.args, strict=True)]
        results = [((p.size,), p.dtype if kept else in_precision(p.dtype, real)) for p in old.parts]
        parts = routine(old.op, args, results, old.detail)
        pairs = zip(old.parts, parts, strict=True)
        made |= {part: new.to(in_precision(part.dtype, real)).node for part, new in pairs}
        return parts[0].node.args[0].node
    if old.op in ("claim", "update"):  # These own their memory, and so are never shared.
        return Node(graph, old.op, args, old.size, dtype, old.detail)
    return graph.node(old.op, args, old.size, dtype, old.detail)


def in_precision(dtype: torch.dtype, real: torch.dtype | None) -> torch.dtype:
    return real if real and dtype.is_floating_point else dtype


def _whole(value: Value, is_computed: bool = False) -> Node:
    is_fit = value.is_whole and not value.offset and (value.node.args or not is_computed)
    return value.node if is_fit else value.copy().node
