"""Losses, which models use as log likelihoods."""

from typing import Any

import torch
from torch import Tensor

from pyro_hams.compiler.ir.graph import rounded
from pyro_hams.compiler.ir.values import Value
from pyro_hams.compiler.lowering.elementwise import elementwise, log, log1p, log_sigmoid
from pyro_hams.compiler.lowering.indexing import gathered, scattered
from pyro_hams.compiler.lowering.table import NoRule, rule

_MEAN = 1  # torch's code for a loss's reduction; 0 is none and 2 is the sum.
# Torch's own limits, in the cross-entropy of a probability and in its gradient
_LEAST_LOG, _LEAST_VARIANCE = -100, rounded(1e-12, torch.float32)


def _reduced(loss: Value, reduction: int) -> Value:
    return loss.reduce("sum") / (loss.size if reduction == _MEAN else 1) if reduction else loss


@elementwise("binary_cross_entropy_with_logits", 2)
def _logistic_loss(
    x: Value, target: Value, weight: Any = None, pos_weight: Any = None, reduction: int = _MEAN
) -> Value:
    log_share = log_sigmoid(x)
    if pos_weight is not None:
        log_share = log_share * ((pos_weight - 1) * target + 1)
    loss = (1 - target) * x - log_share
    return _reduced(loss if weight is None else loss * weight, reduction)


elementwise("mse_loss", 2)(lambda a, b, reduction=_MEAN: _reduced((a - b) * (a - b), reduction))


@elementwise("mse_loss_backward", 3)
def _mse_loss_backward(g: Value, a: Value, b: Value, reduction: int) -> Value:
    return (a - b) * (2 / ((a - b).size if reduction == _MEAN else 1)) * g


@elementwise("binary_cross_entropy", 2)
def _binary_loss(p: Value, target: Value, weight: Any = None, reduction: int = _MEAN) -> Value:
    p.node.graph.guards += [((x >= 0) & (x <= 1)).all() for x in (p, target)]
    loss = (target - 1) * log1p(-p).maximum(_LEAST_LOG) - target * log(p).maximum(_LEAST_LOG)
    return _reduced(loss if weight is None else loss * weight, reduction)


@elementwise("binary_cross_entropy_backward", 3)
def _binary_loss_backward(
    g: Value, p: Value, target: Value, weight: Any = None, reduction: int = _MEAN
) -> Value:
    slope = g * (p - target) / ((1 - p) * p).maximum(_LEAST_VARIANCE)
    return (slope if weight is None else slope * weight) / (p.size if reduction == _MEAN else 1)


def _labelled(x: Value, labels: Value, weight: Value | None, ignored: int) -> tuple[Any, ...]:
    """The dimension of the classes, and along it each label, its weight, and whether it counts."""
    if not x.size:
        raise NoRule
    dim = min(len(x.shape) - 1, 1)
    labels = labels.to(torch.int64).reshape((*x.shape[:dim], 1, *x.shape[dim + 1 :]))
    counts = labels.ne(ignored)
    labels, weights = counts.where(labels, 0), x.full(1)
    if weight is not None:
        weights = gathered(weight.reshape((weight.size,)), 0, labels.reshape((labels.size,)))
        weights = weights.reshape(labels.shape)
    return dim, labels, weights, counts


@rule("nll_loss_forward nll_loss2d_forward")
def _label_loss(
    out: Any, x: Value, labels: Value, weight: Value | None, reduction: int, ignored: int
) -> tuple[Value, Value]:
    dim, labels, weights, counts = _labelled(x, labels, weight, ignored)
    losses = counts.where(-gathered(x, dim, labels) * weights, 0)
    total_weight = counts.where(weights, 0).reduce("sum")
    if not reduction and dim:
        return losses.reshape(tuple(out[0].shape)), x.full(0)
    return losses.reduce("sum") / (total_weight if reduction == _MEAN else 1), total_weight


@rule("nll_loss_backward nll_loss2d_backward")
def _label_loss_backward(
    out: Tensor,
    g: Value,
    x: Value,
    labels: Value,
    weight: Value | None,
    reduction: int,
    ignored: int,
    total_weight: Value,
) -> Value:
    dim, labels, weights, counts = _labelled(x, labels, weight, ignored)
    g = g.reshape(() if g.size == 1 else labels.shape) / (total_weight if reduction == _MEAN else 1)
    return scattered(x.full(0, x.shape), dim, labels, counts.where(-g * weights, 0), adds=True)
