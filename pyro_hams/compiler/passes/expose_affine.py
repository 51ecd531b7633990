"""Rewrites that lay bare the affine parts of a graph.

They keep its values only where those are finite, and one rests on probes. So the result may guide
the work, but must never stand for the function. The reparameterization that is read from it is a
bijection whatever it says, so a wrong reading costs only speed.
"""

from functools import partial
from math import isfinite

import numpy as np
import torch

from pyro_hams.compiler.ir.graph import Node, View
from pyro_hams.compiler.ir.rewriting import as_value, constant, gather
from pyro_hams.compiler.ir.values import Value, update
from pyro_hams.errors import raise_if_interruption

_DEEPEST_FACTOR = 4  # As in log(shape / (shape / exp(x)[group]))
_LARGEST_PROBED = 2**28  # Entries of a matrix that is read a column at a time, in about a second
_LINEAR_TO = 1e-4  # Well above float32's rounding


def expose_affine(node: Node) -> Value | None:
    """Drop walls, and what would hide an affine function: log(exp(x)), a cast or a callback."""
    args = [as_value(arg) for arg in node.args]
    if node.op == "where":
        for wall, other in (args[1:], args[:0:-1]):
            if wall.number is not None and not isfinite(wall.number):
                return other
    if node.op == "callback":
        return as_sparse_product(node)
    if node.op == "div" and args[0].node.op == "abs":  # As in a Laplace density
        return abs(_argument_of(args[0]) / args[1])
    if node.op == "log":
        return _logarithm(args[0])
    if node.op == "copy" and args[0].is_whole and args[0].dtype == node.dtype:
        return args[0] if args[0].node.op != "update" and node.dtype != torch.bool else None
    return None


def _argument_of(value: Value) -> Value:
    return as_value(value, as_value(value.node.args[0]).copy().node)


def _logarithm(value: Value, depth: int = _DEEPEST_FACTOR) -> Value | None:
    """Of an exponential, or of a product or a choice of entries with one in it."""
    node, args = value.node, [as_value(arg) for arg in value.node.args]
    if node.op == "exp":
        return _argument_of(value)
    if not (depth and node.dtype.is_floating_point) or node.op not in (
        "mul",
        "div",
        "copy",
        "gather",
    ):
        return None
    logs = [_logarithm(arg, depth - 1) for arg in args]
    if not any(logs):
        return None
    if node.op in ("mul", "div"):
        args = [log or abs(arg).apply("log") for log, arg in zip(logs, args, strict=True)]
    else:
        args[0] = logs[0] or args[0]
    op = {"mul": "add", "div": "sub"}.get(node.op, node.op)
    return as_value(value, node.graph.node(op, args, node.size, node.dtype))


def as_sparse_product(node: Node) -> Value | None:
    """A callback in plain nodes, if it seems linear, as a sparse matrix's product is."""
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
    except Exception as error:
        raise_if_interruption(error)
        # Not defined everywhere, and so not linear
        return None
    columns = np.repeat(np.arange(source.size), [len(each) for each in rows])
    row, value = np.concatenate(rows), np.concatenate(values)
    if not close(np.bincount(row, value * random[columns], result.size), expected):
        return None
    terms = gather(source.reshape((source.size,)), columns).to(result.dtype)
    zeros, offsets = terms.full(0, (result.size,)), constant(node.graph, row, torch.int64)
    terms = terms * constant(node.graph, value, result.dtype)
    return update(zeros, View(zeros.node, terms.shape, (0,)), terms, offsets, adds=True)
