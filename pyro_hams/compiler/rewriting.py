"""Copy part of one graph into another, with other inputs or in another precision."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import torch

from pyro_hams.compiler.graph import Graph, Node, Trace, View, needed_by
from pyro_hams.compiler.interpreter import Interpreted
from pyro_hams.compiler.routines import routine
from pyro_hams.compiler.values import Value, of_constant, pointwise, update

_LARGEST_PROBED = 2**28  # Entries of a matrix that is read a column at a time, in about a second
_LINEAR_TO = 1e-4  # Well above float32's rounding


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


def taken(vector: Value, places: np.ndarray) -> Value:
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


def rebuilt(
    views: Sequence[View],
    graph: Graph,
    given: Mapping[Node, Value],
    real: torch.dtype | None = None,
    simpler: Callable[[Node], Value | None] | None = None,
) -> list[Value]:
    """The views, computed from the values ``given`` for their inputs.

    All real numbers take the dtype ``real``. ``simpler`` may replace each new node.
    """

    def kind(dtype: torch.dtype) -> torch.dtype:
        return real if real and dtype.is_floating_point else dtype

    made = {old: _whole(value) for old, value in given.items()}
    for old in needed_by(views):
        if old in made:
            continue
        args, dtype = [as_value(arg, made[arg.node]) for arg in old.args], kind(old.dtype)
        if old.op == "constant":
            is_number = old.size == 1
            node = graph.number(old.detail, dtype) if is_number else None
            node = node or Node(graph, "constant", (), old.size, dtype, old.detail.to(dtype))
        elif old.parts:
            kept = old.op == "callback"  # Python expects the dtypes that it was recorded with.
            if kept:
                args = [new.to(arg.dtype).stored() for new, arg in zip(args, old.args, strict=True)]
            results = [((p.size,), p.dtype if kept else kind(p.dtype)) for p in old.parts]
            parts = routine(old.op, args, results, old.detail)
            made |= {p: new.to(kind(p.dtype)).node for p, new in zip(old.parts, parts, strict=True)}
            node = parts[0].node.args[0].node
        elif old.op in ("claim", "update"):  # These own their memory, and so are never shared.
            node = Node(graph, old.op, args, old.size, dtype, old.detail)
        else:
            node = graph.node(old.op, args, old.size, dtype, old.detail)
        if simpler and (replacement := simpler(node)) is not None:
            node = _whole(replacement.to(kind(replacement.dtype)))
        made[old.parts[0] if old.parts and not node.parts else old] = node
    return [as_value(view, made[view.node]) for view in views]


def as_sparse_product(node: Node) -> Value | None:
    """A callback in plain nodes, if it seems linear at one point, as a sparse matrix's product is.

    That is no proof, so the result must only guide the work, and never stand for the function.
    """
    source, *others = map(as_value, node.args)
    result, *rest, _ = node.parts
    if others or rest or not (source.dtype.is_floating_point and result.dtype.is_floating_point):
        return None
    if source.size * result.size > _LARGEST_PROBED:
        return None

    def at(vector: np.ndarray) -> np.ndarray:
        given = torch.tensor(vector.reshape(source.shape), dtype=source.dtype, device=device)
        return node.detail.function(given)[0].detach().cpu().numpy().ravel()

    device, random = node.graph.device, np.random.default_rng(0).normal(size=source.size)
    try:
        expected, rows, values = at(random), [], []
        close = partial(np.allclose, atol=_LINEAR_TO * abs(expected).max(), rtol=0)
        if not close(at(-2 * random), -2 * expected):
            return None
        for column in range(source.size):
            found = at(np.arange(source.size) == column)
            rows.append(found.nonzero()[0])
            values.append(found[rows[-1]])
    except Exception:  # Not defined everywhere, and so not linear
        return None
    columns = np.repeat(np.arange(source.size), [len(each) for each in rows])
    row, value = np.concatenate(rows), np.concatenate(values)
    if not close(np.bincount(row, value * random[columns], result.size), expected):
        return None
    terms = taken(source.reshape((source.size,)), columns).to(result.dtype)
    zeros, offsets = terms.full(0, (result.size,)), constant(node.graph, row, torch.int64)
    terms = terms * constant(node.graph, value, result.dtype)
    return update(zeros, View(zeros.node, terms.shape, (0,)), terms, offsets, adds=True)


def _whole(value: Value) -> Node:
    return value.node if value.is_whole and not value.offset else value.copy().node
