"""The backward pass of a graph, as more of the same graph.

A recording gets its gradient from torch, as the user wrote it. This serves graphs that are built
or read afterwards, and so also gives second derivatives.
"""

from collections.abc import Callable, Container, Iterable, Sequence
from math import pi, sqrt
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_hams.compiler.backends.torch.interpreter import routine_in_torch
from pyro_hams.compiler.ir import library_ops
from pyro_hams.compiler.ir.graph import Node, View, toposort
from pyro_hams.compiler.ir.rewriting import as_value, clone_graph
from pyro_hams.compiler.ir.sparse_program import concatenate
from pyro_hams.compiler.ir.values import POINTWISE, Value, pointwise, update

_FLAT = ("floor", "ceil", "trunc", "round", "quotient")


def _sign(x: Value) -> Value:
    return (x > 0).to(x.dtype) - (x < 0).to(x.dtype)


def _never_zero(factors: Value) -> Value:
    """A factor of zero then gets no share, which is right for a masked one, and not NaN."""
    return factors.eq(0).where(1, factors)


def _trigamma(x: Value) -> Value:
    """By recurrence up to where the asymptotic series holds to about eleven digits."""
    total, r = sum(1 / ((x + k) * (x + k)) for k in range(10)), 1 / (x + 10)
    return total + r * (1 + r * (1 / 2 + r * (1 / 6 + r * r * (r * r / 42 - 1 / 30))))


# From the cotangent g, the result y and the arguments, to a share for each argument.
_FORMULAS: dict[str, tuple[Callable[..., Value] | None, ...]] = {
    "add": (lambda g, *_: g,) * 2,
    "sub": (lambda g, *_: g, lambda g, *_: -g),
    "mul": (lambda g, y, a, b: g * b, lambda g, y, a, b: g * a),
    "div": (lambda g, y, a, b: g / b, lambda g, y, a, b: -g * y / b),
    "neg": (lambda g, *_: -g,),
    "copy": (lambda g, y, a: g.to(a.dtype),),
    "where": (None, lambda g, y, c, *_: c.where(g, 0), lambda g, y, c, *_: c.where(0, g)),
    "maximum": (lambda g, y, a, b: (a < b).where(0, g), lambda g, y, a, b: (a < b).where(g, 0)),
    "minimum": (lambda g, y, a, b: (b < a).where(0, g), lambda g, y, a, b: (b < a).where(g, 0)),
    "abs": (lambda g, y, a: g * _sign(a),),
    "sqrt": (lambda g, y, a: g / (2 * y),),
    "exp": (lambda g, y, a: g * y,),
    "expm1": (lambda g, y, a: g * (y + 1),),
    "log": (lambda g, y, a: g / a,),
    "log1p": (lambda g, y, a: g / (a + 1),),
    "tanh": (lambda g, y, a: g * (1 - y * y),),
    "sin": (lambda g, y, a: g * a.apply("cos"),),
    "cos": (lambda g, y, a: -g * a.apply("sin"),),
    "erf": (lambda g, y, a: g * (2 / sqrt(pi)) * (-a * a).apply("exp"),),
    "erfc": (lambda g, y, a: g * (-2 / sqrt(pi)) * (-a * a).apply("exp"),),
    "lgamma": (lambda g, y, a: g * a.apply("digamma"),),
    "digamma": (lambda g, y, a: g * _trigamma(a),),
    "pow": (
        lambda g, y, a, b: b.eq(0).where(0, g * b * pointwise("pow", a, b - 1)),
        lambda g, y, a, b: a.eq(0).where(0, g * y * a.apply("log")),
    ),
}


class Pulled(NamedTuple):
    totals: dict[Node, Value]  # The cotangent of each node's entries
    shares: dict[tuple[Node, int], Value]  # That of each use, in the shape of the argument


def gradient(seeds: Iterable[tuple[View, Value]], source: View) -> Value:
    """The cotangent of the whole node ``source``, given those of some results."""
    seeds, varying = list(seeds), {source.node}
    for node in toposort(view for view, _ in seeds):
        if any(arg.node in varying for arg in node.args):
            varying.add(node)
    found = pull_back(seeds, varying).totals.get(source.node)
    return as_value(source).full(0, source.shape) if found is None else found.reshape(source.shape)


def pull_back(
    seeds: Sequence[tuple[View, Value]], varying: Container[Node], ends: Container[Node] = ()
) -> Pulled:
    """Go back through the ``varying`` nodes, and no further than the ``ends``."""
    totals: dict[Node, Value] = {}
    shares: dict[tuple[Node, int], Value] = {}
    for view, cotangent in seeds:
        _accumulate(totals, view, cotangent)
    for node in reversed(toposort(view for view, _ in seeds)):
        if node in ends or node.op == "part" or totals.keys().isdisjoint(node.parts or [node]):
            continue
        wanted = [arg.node in varying and arg.dtype.is_floating_point for arg in node.args]
        if node.op in _FLAT or not any(wanted):
            continue
        cotangents = [totals.get(each) for each in node.parts or [node]]
        for place, share in enumerate(_shares(node, wanted, *cotangents)):
            if wanted[place] and share is not None and share.number != 0:
                arg = node.args[place]
                shares[node, place] = share = share.expand(arg.shape)
                offsets = as_value(node.args[1]) if node.op == "gather" else None
                _accumulate(totals, arg, share, offsets)
    return Pulled(totals, shares)


def _accumulate(
    totals: dict[Node, Value], view: View, share: Value, offsets: Value | None = None
) -> None:
    node, place = view.node, as_value(view)
    total = totals.get(node) or share.full(0, (node.size,))
    if offsets is None:
        moving = [dim for dim, stride in enumerate(view.strides) if stride]
        share = share.reduce("sum", [d for d in range(len(view.shape)) if d not in moving])
        order = sorted(range(len(moving)), key=lambda dim: -abs(view.strides[moving[dim]]))
        place, share = place.pick(moving).pick(order), share.pick(order)
        reach = [(n - 1) * abs(s) for n, s in zip(place.shape, place.strides, strict=True)]
        if any(abs(s) <= sum(reach[dim + 1 :]) for dim, s in enumerate(place.strides)):
            # The view meets an entry twice, and only an indexed update adds one term at a time.
            offsets = sum(place.positions(d) * s for d, s in enumerate(place.strides))  # type: ignore[assignment]
            place = Value(node, place.shape, (0,) * len(place.shape), place.offset)
    totals[node] = update(total, place, share, offsets, adds=True)


def _shares(node: Node, wanted: list[bool], g: Any, *others: Any) -> Sequence[Value | None]:
    args = [as_value(arg) for arg in node.args]
    if node.parts:
        return _of_routine(node, wanted, args, [g, *others])
    shape = args[-1].shape
    if node.op == "update":
        strides, offset, adds = node.detail
        place, offsets = Value(node, shape, strides, offset), args[2] if len(args) > 2 else None
        region = g.strided(shape, strides, offset) if min(strides, default=0) >= 0 else None
        if region is None or offsets is not None:
            stored = g.stored()
            region = Value(stored.node, shape, strides, stored.offset + offset)
        share = pointwise("gather", region, offsets) if offsets else region
        # A copy lets the rest be changed in place, which keeps a long chain of updates linear.
        share = share if offsets or share.is_constant else share.copy()
        return g if adds else update(g, place, g.full(0, shape), offsets, adds=False), share
    if node.op in ("sum", "prod", "amax", "amin"):
        spread, result = g.strided(shape, node.detail, 0), Value(node, shape, node.detail)
        if node.op == "sum":
            return [spread]
        if node.op == "prod":
            return [spread * result / _never_zero(args[0])]
        is_chosen = args[0].eq(result).to(g.dtype)
        gone = [dim for dim, stride in enumerate(node.detail) if not stride]
        return [spread * is_chosen / is_chosen.reduce("sum", gone, keep=True)]
    g = g.reshape(shape)
    if node.op in ("gather", "claim"):
        return [g]
    if node.op not in _FORMULAS:
        return _by_autograd(lambda *given: [POINTWISE[node.op](*given)], args, wanted, [g])
    formulas = zip(_FORMULAS[node.op], wanted, strict=True)
    return [f(g, Value(node, shape), *args) if f and w else None for f, w in formulas]


def _of_routine(
    node: Node, wanted: list[bool], args: list[Value], cotangents: list[Any]
) -> Sequence[Value | None]:
    (a, *rest), g, result = args, cotangents[0], node.parts[0]
    match node.op, node.detail:
        case "tables", tables:
            slots = tables.adjoint(concatenate([Value(result, (tables.size,)), g]))
            return [slots.slice(0, tables.size, tables.size + a.size).unsqueeze(0)]
        case "scan", "logaddexp":
            return [_of_log_scan(a, Value(result, a.shape), g.reshape(a.shape))]
        case "scan", "add" | "mul" as op:
            g, y = g.reshape(a.shape), Value(result, a.shape)
            sums = _from_the_end("add", g if op == "add" else g * y)
            return [sums if op == "add" else sums / _never_zero(a)]
        case "product", _:
            g = g.reshape((*rest[0].shape[:2], a.shape[1]))
            of_a = library_ops.matmul(g.mT, rest[0]) if wanted[0] else None
            return of_a, library_ops.matmul(a.mT, g.mT).mT if wanted[1] else None
        case "solve_triangular", (upper, unit):
            shape = rest[0].shape
            of_b = library_ops.solve_triangular(a.mT, g.reshape(shape).mT, not upper, unit)
            below = (a.positions(-2) - a.positions(-1)) * (-1 if upper else 1) >= int(unit)
            of_a = -library_ops.matmul(of_b, Value(result, shape)) if wanted[0] else None
            return of_a and below.where(of_a, 0), of_b.mT
        case "cholesky", _:
            full = library_ops.cholesky_adjoint(Value(result, a.shape), g.reshape(a.shape))
            return [2 * _half_of(full)]
        case "cholesky_adjoint", _:  # Linear in its second argument, by the factor's own tangent
            lower, g = library_ops.lower_part(a), g.reshape(a.shape)
            half = library_ops.solve_triangular(lower, g + g.mT, upper=False)
            inner = library_ops.solve_triangular(lower, half.mT, upper=False)
            tangent = library_ops.lower_part(library_ops.matmul(lower, _half_of(inner)))
            return -library_ops.lower_part(
                library_ops.matmul(Value(result, a.shape), tangent)
            ), tangent
        case "eigh", has_vectors:
            own = Value(node.parts[1], a.shape[:2]), Value(result, a.shape).mT
            values, vectors = own if has_vectors else library_ops.eigh(a, has_vectors=True)
            return [2 * _half_of(_of_eigh(values, vectors, g, cotangents[1]))]
        case "matrix_exp", _:
            return [library_ops.matrix_exp_adjoint(a, g.reshape(a.shape))]
        case "call", callee:  # Through its first trace, whatever that one's guards say
            trace = callee.function.traces[0].only(callee.outputs)
            inputs = [arg.copy() for arg in args]
            given = dict(zip((view.node for view in trace.inputs), inputs, strict=True))
            outputs = clone_graph(trace.outputs, node.graph, given)
            seeds = [(y, c.reshape(y.shape)) for y, c in zip(outputs, cotangents, strict=True) if c]
            return [gradient(seeds, each) for each in inputs]
        case "callback", fill:
            return _by_autograd(fill.function, args, wanted, cotangents)
    return _by_autograd(
        lambda *given: routine_in_torch(node, *(t[None] for t in given)), args, wanted, cotangents
    )


def _from_the_end(op: str, rows: Value) -> Value:
    return library_ops.scan(op, rows.slice(-1, None, None, -1), -1).slice(-1, None, None, -1)


def _of_log_scan(x: Value, y: Value, g: Value) -> Value:
    """The cotangents of each sign are summed by their logarithms, so that nothing overflows."""

    def share(part: Value) -> Value:
        logs = (part > 0).where(_never_zero(abs(part)).apply("log") - y, torch.finfo(y.dtype).min)
        return (x + _from_the_end("logaddexp", logs)).apply("exp")

    return share(g) - share(-g)


def _half_of(symmetric: Value) -> Value:
    """The lower triangle that gives the matrix when its transpose is added."""
    is_diagonal = symmetric.positions(-2).eq(symmetric.positions(-1))
    return is_diagonal.where(symmetric / 2, library_ops.lower_part(symmetric))


def _of_eigh(
    values: Value, vectors: Value, of_rows: Value | None, of_values: Value | None
) -> Value:
    """The symmetric cotangent. The routine holds each eigenvector as a row."""
    is_diagonal = vectors.positions(-2).eq(vectors.positions(-1))
    inner = vectors.full(0, vectors.shape)
    if of_rows is not None:
        turns = library_ops.matmul(of_rows.reshape(vectors.shape), vectors)
        gaps = is_diagonal.where(1, values.unsqueeze(-1) - values.unsqueeze(-2))
        inner = (turns - turns.mT) / (2 * gaps)
    if of_values is not None:
        inner = is_diagonal.where(of_values.reshape(values.shape).unsqueeze(-1), inner)
    return library_ops.matmul(library_ops.matmul(vectors, inner), vectors.mT)


def _by_autograd(
    function: Callable[..., Sequence[Tensor]],
    args: list[Value],
    wanted: list[bool],
    cotangents: list[Value | None],
) -> list[Value | None]:
    """For a rare operation: call back into torch."""
    used = [number for number, cotangent in enumerate(cotangents) if cotangent]

    def backward(*given: Tensor) -> Sequence[Tensor]:
        with torch.enable_grad():
            pairs = list(zip(given, wanted, strict=False))
            inputs = [
                t if t.requires_grad or not w else t.clone().requires_grad_() for t, w in pairs
            ]
            outputs = list(function(*inputs))
            weighted = zip(used, given[len(args) :], strict=True)
            total = sum((outputs[number].flatten() * g.flatten()).sum() for number, g in weighted)
            sources = [tensor for tensor, w in zip(inputs, wanted, strict=True) if w]
            return torch.autograd.grad(total, sources, create_graph=True, materialize_grads=True)  # type: ignore[arg-type]

    results = [(arg.shape, arg.dtype) for arg, w in zip(args, wanted, strict=True) if w]
    found = iter(library_ops.callback(backward, [*args, *filter(None, cotangents)], results))
    return [next(found) if w else None for w in wanted]
