"""Reverse-mode automatic differentiation, which adds the backward pass to the same graph.

A recorded function gets its gradient from torch's autograd, which is recorded with it. This module
serves the graphs that are built or analysed afterwards, such as a reparameterization. Its result is
an ordinary graph, so it can be applied again for Hessian-vector products.

The nodes are visited in reverse order. Each has a rule for its vector-Jacobian product, which maps
the *cotangent* of its result (the derivative of the final scalar in that result) to a cotangent for
each argument. An operation with no rule calls back into torch's autograd. In the rules, ``g`` is
the result's cotangent and ``y`` is the result.
"""

from collections.abc import Callable, Container, Iterable, Sequence
from functools import partial
from math import nan, pi, prod, sqrt
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_hams.compiler.backends.torch.interpreter import run_library_op_in_torch
from pyro_hams.compiler.ir import library_ops, sparse_cholesky
from pyro_hams.compiler.ir.graph import Graph, Node, Trace, View, toposort
from pyro_hams.compiler.ir.loops import Loop, add_loop
from pyro_hams.compiler.ir.op_facts import get_facts
from pyro_hams.compiler.ir.rewriting import as_value, clone_graph, make_trace, new_input
from pyro_hams.compiler.ir.sparse_program import concatenate
from pyro_hams.compiler.ir.values import POINTWISE, Value, pointwise, update

# These routines of linear algebra have rules here. The LU routines go to autograd.
_MATRIX_ROUTINES = (
    "product",
    "solve_triangular",
    "cholesky",
    "cholesky_adjoint",
    "eigh",
    "matrix_exp",
)


def _sign(x: Value) -> Value:
    return (x > 0).to(x.dtype) - (x < 0).to(x.dtype)


def _trigamma(x: Value) -> Value:
    """Return trigamma, by ten steps of its recurrence and then its asymptotic series.

    After those steps, the series is accurate to about eleven digits.
    """
    total, r = sum(1 / ((x + k) * (x + k)) for k in range(10)), 1 / (x + 10)
    return total + r * (1 + r * (1 / 2 + r * (1 / 6 + r * r * (r * r / 42 - 1 / 30))))


# An operation has one formula for each argument. It takes the cotangent g, the result y and the
# arguments, and returns that argument's cotangent.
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


class Pullback(NamedTuple):
    """The cotangents that a backward pass has found."""

    # This is each node's flat cotangent, summed over all its uses.
    totals: dict[Node, Value]
    # This is the cotangent of each single use, in the shape of the argument. Its key is the node
    # that reads the argument, and the argument's position.
    cotangents: dict[tuple[Node, int], Value]


def gradient(seeds: Iterable[tuple[View, Value]], source: View) -> Value:
    """Return the cotangent of ``source``, which must cover all of its node.

    Each seed is a result, paired with its cotangent.
    """
    return compute_gradients(seeds, [source])[0]


def compute_gradients(seeds: Iterable[tuple[View, Value]], sources: Sequence[View]) -> list[Value]:
    """Return ``gradient`` for each of several sources, from one backward pass."""
    seeds, varying = list(seeds), {source.node for source in sources}
    for node in toposort(view for view, _ in seeds):
        if any(arg.node in varying for arg in node.args):
            varying.add(node)
    totals = pull_back(seeds, varying).totals
    return [
        (totals.get(view.node) or as_value(view).full(0, (view.size,))).reshape(view.shape)
        for view in sources
    ]


def pull_back(
    seeds: Sequence[tuple[View, Value]], varying: Container[Node], ends: Container[Node] = ()
) -> Pullback:
    """Propagate the seeds' cotangents back through the ``varying`` nodes, and stop at ``ends``."""
    totals: dict[Node, Value] = {}
    by_use: dict[tuple[Node, int], Value] = {}
    for view, cotangent in seeds:
        _accumulate(totals, view, cotangent)
    for node in reversed(toposort(view for view, _ in seeds)):
        if node in ends or node.op == "part" or totals.keys().isdisjoint(node.parts or [node]):
            continue
        wanted = [arg.node in varying and arg.dtype.is_floating_point for arg in node.args]
        if get_facts(node).rounds or not any(wanted):
            continue
        cotangents = [totals.get(each) for each in node.parts or [node]]
        for position, arg_cotangent in enumerate(_pull_back_node(node, wanted, *cotangents)):
            if wanted[position] and arg_cotangent is not None and arg_cotangent.number != 0:
                arg = node.args[position]
                by_use[node, position] = arg_cotangent = arg_cotangent.expand(arg.shape)
                offsets = as_value(node.args[1]) if node.op == "gather" else None
                _accumulate(totals, arg, arg_cotangent, offsets)
    return Pullback(totals, by_use)


def _accumulate(
    totals: dict[Node, Value], view: View, cotangent: Value, offsets: Value | None = None
) -> None:
    """Add the cotangent of a view to the total of its node. This is the transpose of viewing."""
    node, target = view.node, as_value(view)
    total = totals.get(node) or cotangent.full(0, (node.size,))
    if offsets is None:
        moving = [dim for dim, stride in enumerate(view.strides) if stride]
        cotangent = cotangent.reduce("sum", [d for d in range(len(view.shape)) if d not in moving])
        order = sorted(range(len(moving)), key=lambda dim: -abs(view.strides[moving[dim]]))
        target, cotangent = target.pick(moving).pick(order), cotangent.pick(order)
        reach = [(n - 1) * abs(s) for n, s in zip(target.shape, target.strides, strict=True)]
        if any(abs(s) <= sum(reach[dim + 1 :]) for dim, s in enumerate(target.strides)):
            # The view may overlap itself. Only an indexed update adds its terms one at a time, so
            # that none is lost.
            offsets = sum(target.positions(d) * s for d, s in enumerate(target.strides))  # type: ignore[assignment]
            target = Value(node, target.shape, (0,) * len(target.shape), target.offset)
    totals[node] = update(total, target, cotangent, offsets, adds=True)


def _pull_back_node(node: Node, wanted: list[bool], g: Any, *others: Any) -> Sequence[Value | None]:
    """Return the cotangents of the node's arguments. One that is not ``wanted`` may be None."""
    args = [as_value(arg) for arg in node.args]
    if node.parts:
        return _pull_back_routine(node, wanted, args, [g, *others])
    shape = args[-1].shape
    if node.op == "update":
        strides, offset, adds = node.detail
        target, offsets = Value(node, shape, strides, offset), args[2] if len(args) > 2 else None
        region = g.strided(shape, strides, offset) if min(strides, default=0) >= 0 else None
        if region is None or offsets is not None:
            stored = g.materialize()
            region = Value(stored.node, shape, strides, stored.offset + offset)
        g_source = pointwise("gather", region, offsets) if offsets else region
        # Copying the region lets the rest of the cotangent be changed in place, so a long chain of
        # updates takes linear time.
        g_source = g_source if offsets or g_source.is_constant else g_source.copy()
        return g if adds else update(g, target, g.full(0, shape), offsets, adds=False), g_source
    if node.op in ("sum", "prod", "amax", "amin"):
        spread, result = g.strided(shape, node.detail, 0), Value(node, shape, node.detail)
        if node.op == "sum":
            return [spread]
        reduced_dims = [dim for dim, stride in enumerate(node.detail) if not stride]
        if node.op == "prod":
            return [spread * _multiply_other_factors(args[0], reduced_dims)]
        # Entries that tie for a maximum or a minimum divide the cotangent equally.
        is_extreme = args[0].eq(result).to(g.dtype)
        return [spread * is_extreme / is_extreme.reduce("sum", reduced_dims, keep=True)]
    g = g.reshape(shape)
    if node.op in ("gather", "claim"):
        return [g]
    if node.op not in _FORMULAS:
        return _pull_back_by_autograd(
            lambda *given: [POINTWISE[node.op](*given)], args, wanted, [g]
        )
    formulas = zip(_FORMULAS[node.op], wanted, strict=True)
    return [f(g, Value(node, shape), *args) if f and w else None for f, w in formulas]


def _pull_back_routine(
    node: Node, wanted: list[bool], args: list[Value], cotangents: list[Any]
) -> Sequence[Value | None]:
    """Return the cotangents of a library routine's arguments, from those of its results."""
    if node.op in _MATRIX_ROUTINES:
        return _pull_back_matrix_routine(node, wanted, args, cotangents)
    a, g, result = args[0], cotangents[0], node.parts[0]
    match node.op, node.detail:
        case "tables", program:
            slots = program.adjoint(concatenate([Value(result, (program.size,)), g]))
            return [slots.slice(0, program.size, program.size + a.size).unsqueeze(0)]
        case "sparse_cholesky", routine:
            found = sparse_cholesky.pull_back(routine, args, Value(result, g.shape), g, wanted[0])
            return [each and each.unsqueeze(0) for each in found]
        case "scan", "logaddexp":
            return [_pull_back_log_scan(a, Value(result, a.shape), g.reshape(a.shape))]
        case "scan", "add":
            return [_scan_backward("add", g.reshape(a.shape))]
        case "scan", "mul":
            return [_pull_back_product_scan(a, Value(result, a.shape), g.reshape(a.shape))]
        case "loop", _:
            return pull_back_loop(node, wanted, cotangents)
        case "call", callee:
            traces = [trace.select_outputs(callee.outputs) for trace in callee.function.traces]
            return _pull_back_call(traces, args, wanted, cotangents)
        case "callback", fill:
            return _pull_back_by_autograd(fill.function, args, wanted, cotangents)
    return _pull_back_by_autograd(
        lambda *given: run_library_op_in_torch(node, *(t[None] for t in given)),
        args,
        wanted,
        cotangents,
    )


def pull_back_loop(
    node: Node, wanted: Sequence[bool], cotangents: Sequence[Value | None]
) -> list[Value | None]:
    """Return the cotangents of a loop's arguments, by a loop that runs the other way.

    Each of its steps repeats one of the original's from the stored carries, and differentiates it.
    It carries the cotangents of those carries, and the totals for arguments that all steps share.
    """
    loop, args = node.detail, [as_value(arg) for arg in node.args]
    count, is_sequence = loop.num_carries, loop.is_sequence
    history = add_loop(loop if loop.keeps_history else loop.with_history(), args)[-count:]
    others = [place for place in range(count, len(args)) if wanted[place]]
    shared = [place for place in others if not is_sequence[place]]
    sequences = [place for place in others if is_sequence[place]]
    seeded = [*range(count), *(k for k in range(count, len(cotangents)) if cotangents[k])]
    body = _differentiate_body(loop.body, count, seeded, shared, sequences)
    seeds = [cotangents[k] or args[k].full(0, args[k].shape) for k in seeded]
    totals = [args[place].full(0, args[place].shape) for place in shared]
    flags = (False,) * (count + len(shared)) + (True,) * len(seeded) + is_sequence[count:]
    backward = Loop(body, loop.length, count + len(shared), flags, not loop.is_reversed)
    results = add_loop(backward, [*seeds[:count], *totals, *seeds[count:], *history, *args[count:]])
    found = dict(zip([*range(count), *shared, *sequences], results, strict=True))
    return [found[k].reshape(arg.shape) if wanted[k] else None for k, arg in enumerate(args)]


def _differentiate_body(
    body: Trace, count: int, seeded: list[int], shared: list[int], sequences: list[int]
) -> Trace:
    """Return the body of the loop that ``pull_back_loop`` runs.

    The original has ``count`` carries. ``seeded`` lists those of its results that have a cotangent,
    and the other two lists the arguments that need one.
    """
    graph = Graph(body.inputs[0].node.graph.device)

    def make_inputs(views: Iterable[View]) -> list[Value]:
        return [new_input(graph, view.size, view.dtype).reshape(view.shape) for view in views]

    inputs, seeds = make_inputs(body.inputs), make_inputs(body.outputs[k] for k in seeded)
    totals = make_inputs(body.inputs[k] for k in shared)
    given = {old.node: new for old, new in zip(body.inputs, inputs, strict=True)}
    outputs = clone_graph([body.outputs[k] for k in seeded], graph, given)
    sources = [inputs[k] for k in (*range(count), *shared, *sequences)]
    found = compute_gradients(zip(outputs, seeds, strict=True), sources)
    for place, total in enumerate(totals, count):
        found[place] = found[place] + total
    return make_trace([*seeds[:count], *totals, *seeds[count:], *inputs], found)


def _pull_back_call(
    traces: Sequence[Trace], args: list[Value], wanted: list[bool], cotangents: list[Any]
) -> list[Value | None]:
    """Return the cotangents of a call's arguments, through the first of its traces that holds.

    Where none holds, the callee runs Python that no graph describes, so the cotangents are NaN.
    """
    graph = args[0].node.graph
    totals = [arg.full(0, arg.shape) for arg in args]
    is_covered = args[0].full(False, dtype=torch.bool)
    for trace in traces:
        sources, is_used = [view.node for view in trace.inputs], ~is_covered
        if trace.holds is not None:
            (holds,) = clone_graph([trace.holds], graph, dict(zip(sources, args, strict=True)))
            is_used = is_used & holds
        # A trace may give NaN where it is not used. Masking all that enters it, and not only what
        # leaves it, keeps that NaN out of higher derivatives too.
        inputs = [is_used.where(arg, 0).copy() for arg in args]
        outputs = clone_graph(trace.outputs, graph, dict(zip(sources, inputs, strict=True)))
        pairs = zip(outputs, cotangents, strict=True)
        seeds = [(y, is_used.where(g.reshape(y.shape), 0)) for y, g in pairs if g]
        totals = [is_used.where(gradient(seeds, x), t) for x, t in zip(inputs, totals, strict=True)]
        is_covered = is_covered | is_used
    # The factor of ``arg`` makes higher derivatives NaN as well, where a constant would give zeros.
    return [
        total + is_covered.where(0, arg) * is_covered.where(0, arg.full(nan)) if w else None
        for total, arg, w in zip(totals, args, wanted, strict=True)
    ]


def _pull_back_matrix_routine(
    node: Node, wanted: list[bool], args: list[Value], cotangents: list[Any]
) -> Sequence[Value | None]:
    """Return the cotangents of the arguments of one of the ``_MATRIX_ROUTINES``."""
    (a, *rest), g, result = args, cotangents[0], node.parts[0]
    match node.op, node.detail:
        case "product", _:
            g = g.reshape((*rest[0].shape[:2], a.shape[1]))
            g_a = library_ops.matmul(g.mT, rest[0]) if wanted[0] else None
            return g_a, library_ops.matmul(a.mT, g.mT).mT if wanted[1] else None
        case "solve_triangular", (upper, unit):
            shape = rest[0].shape
            g_b = library_ops.solve_triangular(a.mT, g.reshape(shape).mT, not upper, unit)
            below = (a.positions(-2) - a.positions(-1)) * (-1 if upper else 1) >= int(unit)
            g_a = -library_ops.matmul(g_b, Value(result, shape)) if wanted[0] else None
            return g_a and below.where(g_a, 0), g_b.mT
        case "cholesky", _:
            full = library_ops.cholesky_adjoint(Value(result, a.shape), g.reshape(a.shape))
            return [2 * _halve_symmetric(full)]
        case "cholesky_adjoint", _:
            # The routine is linear in its second argument, and the transpose of that map is the
            # forward-mode derivative of the Cholesky factor.
            lower, g = library_ops.lower_triangle(a), g.reshape(a.shape)
            half = library_ops.solve_triangular(lower, g + g.mT, upper=False)
            inner = library_ops.solve_triangular(lower, half.mT, upper=False)
            tangent = library_ops.lower_triangle(library_ops.matmul(lower, _halve_symmetric(inner)))
            return -library_ops.lower_triangle(
                library_ops.matmul(Value(result, a.shape), tangent)
            ), tangent
        case "eigh", has_vectors:
            stored_results = Value(node.parts[1], a.shape[:2]), Value(result, a.shape).mT
            values, vectors = (
                stored_results if has_vectors else library_ops.eigh(a, has_vectors=True)
            )
            return [2 * _halve_symmetric(_pull_back_eigh(values, vectors, g, cotangents[1]))]
    assert node.op == "matrix_exp"
    return [library_ops.matrix_exp_adjoint(a, g.reshape(a.shape))]


def _reverse(rows: Value) -> Value:
    return rows.slice(-1, None, None, -1)


def _scan_backward(op: str, rows: Value) -> Value:
    """Return the running totals along the last dimension, from its end to its start."""
    return _reverse(library_ops.scan(op, _reverse(rows), -1))


def _shift_products(products: Value) -> Value:
    """Turn running products along the last dimension into products of the entries before each."""
    ones = products.full(1, products.shape)
    return ones.update_view(lambda x: x.slice(-1, 1, None), products.slice(-1, None, -1))


def _multiply_other_factors(factors: Value, dims: Sequence[int]) -> Value:
    """Return, for each entry, the product of all the others along ``dims``.

    It multiplies the entries before by those after. Dividing the whole product by the entry would
    be wrong at a factor of zero.
    """
    kept = [dim for dim in range(len(factors.shape)) if dim not in dims]
    order = [*kept, *dims]
    moved = factors.pick(order)
    rows = moved.reshape((*moved.shape[: len(kept)], prod(moved.shape[len(kept) :])))
    before = _shift_products(library_ops.scan("mul", rows, -1))
    after = _reverse(_shift_products(library_ops.scan("mul", _reverse(rows), -1)))
    return (before * after).reshape(moved.shape).pick([order.index(d) for d in sorted(order)])


def _pull_back_product_scan(x: Value, y: Value, g: Value) -> Value:
    """Return the cotangent of ``x``, where ``y`` is its cumulative product.

    It is ``y[i - 1] s[i]``, where ``s[i] = g[i] + x[i + 1] s[i + 1]``. That recurrence is solved by
    recursive doubling, which divides by nothing and so is right at a factor of zero.
    """
    sums, factors, distance = g, x.slice(-1, 1, None), 1
    while distance < x.shape[-1]:
        drop_last = partial(Value.slice, dim=-1, start=None, stop=-distance)
        sums = sums.update_view(drop_last, factors * sums.slice(-1, distance, None), adds=True)
        factors = drop_last(factors) * factors.slice(-1, distance, None)
        distance *= 2
    return _shift_products(y) * sums


def _pull_back_log_scan(x: Value, y: Value, g: Value) -> Value:
    """Return the cotangent of ``x``, where ``y`` is its cumulative log-sum-exp.

    The positive and the negative parts of ``g`` are each summed in log space, so that nothing
    overflows.
    """

    def pull_back_positive(part: Value) -> Value:
        # The logarithm never gets a zero, at which its own derivative would be NaN.
        sizes = part.eq(0).where(1, abs(part))
        logs = (part > 0).where(sizes.apply("log") - y, torch.finfo(y.dtype).min)
        return (x + _scan_backward("logaddexp", logs)).apply("exp")

    return pull_back_positive(g) - pull_back_positive(-g)


def _halve_symmetric(symmetric: Value) -> Value:
    """Return the lower triangular matrix that gives ``symmetric`` when its transpose is added."""
    is_diagonal = symmetric.positions(-2).eq(symmetric.positions(-1))
    return is_diagonal.where(symmetric / 2, library_ops.lower_triangle(symmetric))


def _pull_back_eigh(
    values: Value, vectors: Value, g_rows: Value | None, g_values: Value | None
) -> Value:
    """Return the symmetric cotangent of a matrix, from those of its eigenvectors and eigenvalues.

    ``vectors`` has the eigenvectors as columns. Their cotangent ``g_rows`` has them as rows, as the
    routine stores them.
    """
    is_diagonal = vectors.positions(-2).eq(vectors.positions(-1))
    inner = vectors.full(0, vectors.shape)
    if g_rows is not None:
        overlaps = library_ops.matmul(g_rows.reshape(vectors.shape), vectors)
        gaps = is_diagonal.where(1, values.unsqueeze(-1) - values.unsqueeze(-2))
        inner = (overlaps - overlaps.mT) / (2 * gaps)
    if g_values is not None:
        inner = is_diagonal.where(g_values.reshape(values.shape).unsqueeze(-1), inner)
    return library_ops.matmul(library_ops.matmul(vectors, inner), vectors.mT)


def _pull_back_by_autograd(
    function: Callable[..., Sequence[Tensor]],
    args: list[Value],
    wanted: list[bool],
    cotangents: list[Value | None],
) -> list[Value | None]:
    """Return cotangents from a callback into torch's autograd, for an operation with no rule."""
    used = [index for index, cotangent in enumerate(cotangents) if cotangent]

    def backward(*given: Tensor) -> Sequence[Tensor]:
        with torch.enable_grad():
            pairs = list(zip(given, wanted, strict=False))
            inputs = [
                t if t.requires_grad or not w else t.clone().requires_grad_() for t, w in pairs
            ]
            outputs = list(function(*inputs))
            weighted = zip(used, given[len(args) :], strict=True)
            total = sum((outputs[index].flatten() * g.flatten()).sum() for index, g in weighted)
            sources = [tensor for tensor, w in zip(inputs, wanted, strict=True) if w]
            return torch.autograd.grad(total, sources, create_graph=True, materialize_grads=True)  # type: ignore[arg-type]

    results = [(arg.shape, arg.dtype) for arg, w in zip(args, wanted, strict=True) if w]
    found = iter(library_ops.callback(backward, [*args, *filter(None, cotangents)], results))
    return [next(found) if w else None for w in wanted]
