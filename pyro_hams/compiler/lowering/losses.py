"""Lowering rules for torch's loss functions, which models use as log likelihoods."""

from typing import Any

import torch
from torch import Tensor

from pyro_hams.compiler.ir.graph import round_to_dtype
from pyro_hams.compiler.ir.values import Value
from pyro_hams.compiler.lowering.elementwise import elementwise, log, log1p, log_sigmoid
from pyro_hams.compiler.lowering.indexing import gather_along, scatter_along
from pyro_hams.compiler.lowering.table import NoRule, rule

_MEAN = 1  # Torch encodes a loss's reduction as 0 for none, 1 for the mean and 2 for the sum.
# Torch clamps the binary cross-entropy's logarithms, and its gradient's ``p (1 - p)``, at these.
_MIN_LOG, _MIN_VARIANCE = -100, round_to_dtype(1e-12, torch.float32)


def _reduce_loss(loss: Value, reduction: int) -> Value:
    return loss.reduce("sum") / (loss.size if reduction == _MEAN else 1) if reduction else loss


@elementwise("binary_cross_entropy_with_logits", 2)
def _binary_cross_entropy_with_logits(
    x: Value, target: Value, weight: Any = None, pos_weight: Any = None, reduction: int = _MEAN
) -> Value:
    log_prob = log_sigmoid(x)
    if pos_weight is not None:
        log_prob = log_prob * ((pos_weight - 1) * target + 1)
    loss = (1 - target) * x - log_prob
    return _reduce_loss(loss if weight is None else loss * weight, reduction)


elementwise("mse_loss", 2)(lambda a, b, reduction=_MEAN: _reduce_loss((a - b) * (a - b), reduction))


@elementwise("mse_loss_backward", 3)
def _mse_loss_backward(g: Value, a: Value, b: Value, reduction: int) -> Value:
    return (a - b) * (2 / ((a - b).size if reduction == _MEAN else 1)) * g


@elementwise("binary_cross_entropy", 2)
def _binary_cross_entropy(
    p: Value, target: Value, weight: Any = None, reduction: int = _MEAN
) -> Value:
    p.node.graph.guards += [((x >= 0) & (x <= 1)).all() for x in (p, target)]
    loss = (target - 1) * log1p(-p).maximum(_MIN_LOG) - target * log(p).maximum(_MIN_LOG)
    return _reduce_loss(loss if weight is None else loss * weight, reduction)


@elementwise("binary_cross_entropy_backward", 3)
def _binary_cross_entropy_backward(
    g: Value, p: Value, target: Value, weight: Any = None, reduction: int = _MEAN
) -> Value:
    grad = g * (p - target) / ((1 - p) * p).maximum(_MIN_VARIANCE)
    return (grad if weight is None else grad * weight) / (p.size if reduction == _MEAN else 1)


def _prepare_labels(x: Value, labels: Value, weight: Value | None, ignored: int) -> tuple[Any, ...]:
    """Return the class dimension, the labels, their weights, and a mask of those not ignored.

    The last three broadcast against ``x``. An ignored label is replaced by 0, which is a safe
    index.
    """
    if not x.size:
        raise NoRule
    dim = min(len(x.shape) - 1, 1)
    labels = labels.to(torch.int64).reshape((*x.shape[:dim], 1, *x.shape[dim + 1 :]))
    is_counted = labels.ne(ignored)
    labels, weights = is_counted.where(labels, 0), x.full(1)
    if weight is not None:
        weights = gather_along(weight.reshape((weight.size,)), 0, labels.reshape((labels.size,)))
        weights = weights.reshape(labels.shape)
    return dim, labels, weights, is_counted


@rule("nll_loss_forward nll_loss2d_forward")
def _nll_loss(
    out: Any, x: Value, labels: Value, weight: Value | None, reduction: int, ignored: int
) -> tuple[Value, Value]:
    dim, labels, weights, is_counted = _prepare_labels(x, labels, weight, ignored)
    losses = is_counted.where(-gather_along(x, dim, labels) * weights, 0)
    total_weight = is_counted.where(weights, 0).reduce("sum")
    if not reduction and dim:
        return losses.reshape(tuple(out[0].shape)), x.full(0)
    return losses.reduce("sum") / (total_weight if reduction == _MEAN else 1), total_weight


@rule("nll_loss_backward nll_loss2d_backward")
def _nll_loss_backward(
    out: Tensor,
    g: Value,
    x: Value,
    labels: Value,
    weight: Value | None,
    reduction: int,
    ignored: int,
    total_weight: Value,
) -> Value:
    dim, labels, weights, is_counted = _prepare_labels(x, labels, weight, ignored)
    g = g.reshape(() if g.size == 1 else labels.shape) / (total_weight if reduction == _MEAN else 1)
    return scatter_along(
        x.full(0, x.shape), dim, labels, is_counted.where(-g * weights, 0), adds=True
    )
