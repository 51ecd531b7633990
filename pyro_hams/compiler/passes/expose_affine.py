"""Rewrites that expose the affine parts of a log density, for the reparameterization to find.

They preserve the graph's values only where those are finite, and one of them relies on numerical
probes. So the result may guide the choice of a reparameterization, but must never be used as the
function itself. The reparameterization is a bijection whatever is read from the result, so a wrong
reading costs only speed.
"""

from collections import defaultdict
from functools import partial

import numpy as np
import torch

from pyro_hams import tolerances
from pyro_hams.compiler.ir.graph import Node, View, toposort
from pyro_hams.compiler.ir.op_facts import is_linear, match_support_constraint
from pyro_hams.compiler.ir.rewriting import as_value, constant, gather, scatter_add
from pyro_hams.compiler.ir.values import Value
from pyro_hams.errors import raise_if_interruption

# This is deep enough to find the exponential in log(shape / (shape / exp(x)[group])).
_MAX_FACTOR_DEPTH = 4
# A matrix with this many entries can be probed, a column at a time, in about a second.
_MAX_PROBED_ENTRIES = 2**28


def expose_affine(node: Node) -> Value | None:
    """Return a replacement for the node in which affine functions are visible, or None.

    It drops support constraints, and what would hide an affine function: ``log(exp(x))``, a copy
    that casts nothing, or a callback that is linear.
    """
    args = [as_value(arg) for arg in node.args]
    if constraint := match_support_constraint(node):
        return as_value(constraint.inside)
    if node.op == "callback":
        return replace_linear_callback(node)
    # A Laplace density has |x| / scale, which becomes |x / scale|.
    if node.op == "div" and args[0].node.op == "abs":
        return abs(_view_argument(args[0]) / args[1])
    if node.op == "log":
        return _simplify_log(args[0])
    if node.op == "copy" and args[0].is_whole and args[0].dtype == node.dtype:
        return args[0] if args[0].node.op != "update" and node.dtype != torch.bool else None
    return None


def find_weighted_logs(total: View) -> set[Node]:
    """Return the logarithms that only add to ``total``, with a weight that is not constant.

    These must not be simplified. In a negative binomial, ``r * log(r * exp(-x))`` would become an
    exact linear term, whose slope follows r. The rest of that density is fitted at one value of r,
    and so would no longer balance it at any other.
    """
    nodes, uses = toposort([total]), defaultdict[Node, list[tuple[Node, int]]](list)
    for node in nodes:
        for place, arg in enumerate(node.args):
            uses[arg.node].append((node, place))
    # This has the nodes with one linear path to the total, and whether that has a varying weight.
    is_weighted = {total.node: False}
    for node in reversed(nodes):
        if len(uses[node]) != 1:
            continue
        ((user, place),) = uses[node]
        if user in is_weighted and is_linear(user, [k == place for k in range(len(user.args))]):
            varies = user.op in ("mul", "div") and not user.args[1 - place].is_constant
            is_weighted[node] = is_weighted[user] or varies
    logs = (node for node, has_weight in is_weighted.items() if has_weight and node.op == "log")
    return {node for node in logs if node.args[0].node.op != "exp"}


def _view_argument(value: Value) -> Value:
    """Given a view of a unary function's result, return the same view of its argument."""
    return as_value(value, as_value(value.node.args[0]).copy().node)


def _simplify_log(value: Value, depth: int = _MAX_FACTOR_DEPTH) -> Value | None:
    """Return ``log(value)`` with an exponential inside it cancelled, or None if none is found.

    The search goes through products, quotients, copies and gathers.
    """
    node, args = value.node, [as_value(arg) for arg in value.node.args]
    if node.op == "exp":
        return _view_argument(value)
    if not (depth and node.dtype.is_floating_point) or node.op not in (
        "mul",
        "div",
        "copy",
        "gather",
    ):
        return None
    logs = [_simplify_log(arg, depth - 1) for arg in args]
    if not any(logs):
        return None
    if node.op in ("mul", "div"):
        args = [log or abs(arg).apply("log") for log, arg in zip(logs, args, strict=True)]
    else:
        args[0] = logs[0] or args[0]
    op = {"mul": "add", "div": "sub"}.get(node.op, node.op)
    return as_value(value, node.graph.node(op, args, node.size, node.dtype))


def replace_linear_callback(node: Node) -> Value | None:
    """Return primitives that replace a callback, if it seems to be linear, and else None.

    A product with a sparse matrix is such a callback. Its matrix is found by calling it on each
    unit vector, and is then checked at a random vector.
    """
    source, *others = map(as_value, node.args)
    result, *rest, _ = node.parts
    if others or rest or not (source.dtype.is_floating_point and result.dtype.is_floating_point):
        return None
    if source.size * result.size > _MAX_PROBED_ENTRIES:
        return None

    def probe(vector: np.ndarray) -> np.ndarray:
        given = torch.tensor(vector.reshape(source.shape), dtype=source.dtype, device=device)
        return node.detail.function(given)[0].detach().cpu().numpy().ravel()

    device, random = node.graph.device, np.random.default_rng(0).normal(size=source.size)
    try:
        expected, rows, values = probe(random), [], []
        close = partial(np.allclose, atol=tolerances.LINEARITY * abs(expected).max(), rtol=0)
        if not close(probe(-2 * random), -2 * expected):
            return None
        for column in range(source.size):
            found = probe(np.arange(source.size) == column)
            rows.append(found.nonzero()[0])
            values.append(found[rows[-1]])
    except Exception as error:
        raise_if_interruption(error)
        # A function that is not defined everywhere is not linear.
        return None
    columns = np.repeat(np.arange(source.size), [len(each) for each in rows])
    row, value = np.concatenate(rows), np.concatenate(values)
    if not close(np.bincount(row, value * random[columns], result.size), expected):
        return None
    terms = gather(source.reshape((source.size,)), columns).to(result.dtype)
    terms = terms * constant(node.graph, value, result.dtype)
    return scatter_add(terms.full(0, (result.size,)), row, terms)
