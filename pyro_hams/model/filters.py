"""Score ``GaussianHMM`` and ``DiscreteHMM`` by sequential filters.

Pyro reduces these densities by a parallel scan, which suits a GPU. On a CPU, the Kalman filter and
the forward algorithm do a fraction of its arithmetic. They are also more accurate, since they carry
a normalized state and never invert the variance of a shock that may be tiny.

A filter is quick only once it is compiled. So it is used in recordings, and in the runs that check
them, while a model that is sampled in Python keeps Pyro's scan.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from pyro.ops.gaussian import AffineNormal, Gaussian
from torch import Tensor

from pyro_hams.compiler import is_recording
from pyro_hams.compiler.loops import run_loop
from pyro_hams.model.distribution_utils import broadcast_shapes

# The Kalman filter takes up to this many independent observations of a step one at a time. Each
# adds to the loop's body, so more are taken together, in information form.
_MOST_SCALAR_UPDATES = 8
# A step of a compiled loop costs about as much as this many terms of a vectorized sum. A chain with
# very few states is therefore quicker by products of pairs of matrices.
_MOST_PAIRWISE_TERMS = 32
# Logits are raised to this, since a state that cannot be reached would give NaN gradients.
_FLOOR = -1e30
_IS_CHECKING: ContextVar[bool] = ContextVar("is_checking", default=False)


@contextmanager
def match_recordings() -> Iterator[None]:
    """Use the filters although nothing is being recorded, so as to check a recording."""
    token = _IS_CHECKING.set(True)
    try:
        yield
    finally:
        _IS_CHECKING.reset(token)


def prefers_filter(value: Tensor) -> bool:
    """Return whether a series should be scored by a filter, and not by Pyro's scan."""
    return value.is_cpu and value.numel() > 0 and (is_recording() or _IS_CHECKING.get())


def run_forward_algorithm(fn: Any, value: Tensor) -> Tensor:
    """Return the log density of a ``DiscreteHMM``."""
    emitted = fn.observation_dist.log_prob(value.unsqueeze(-1 - fn.observation_dist.event_dim))
    given = fn.initial_logits, fn.transition_logits, emitted
    first, moves, emitted = (logits.double().clamp(min=_FLOOR) for logits in given)
    args = _put_time_first(moves, 2), _put_time_first(emitted, 1)
    shape = broadcast_shapes(first.shape, args[0].shape[1:-1], args[1].shape[1:])
    length = max(given[1].shape[-3:-2] + given[2].shape[-2:-1])
    if shape.numel() * shape[-1] ** 2 <= _MOST_PAIRWISE_TERMS:
        last = _step_forward(first, _multiply_pairwise(moves + emitted[..., None, :]), 0)[0]
    else:
        (last,) = run_loop(_step_forward, [first.expand(shape)], args, length)
    total = last.logsumexp(-1)
    return total.masked_fill(total < _FLOOR / 2, -torch.inf).to(given[2].dtype)


def _step_forward(before: Tensor, moves: Tensor, emitted: Tensor | int) -> tuple[Tensor]:
    return ((before[..., None] + moves).logsumexp(-2) + emitted,)


def _multiply_pairwise(logs: Tensor) -> Tensor:
    """Multiply a sequence of matrices in log space, by halving its length again and again."""
    logs = logs.movedim(-3, -1).contiguous()  # With time last, each operation is one long loop.
    while (length := logs.shape[-1]) > 1:
        left, right = logs[..., : length - 1 : 2], logs[..., 1::2]
        products = (left[..., None, :] + right[..., None, :, :, :]).logsumexp(-3)
        logs = torch.cat([products, logs[..., -1:]], -1) if length % 2 else products
    return logs[..., 0]


def run_kalman_filter(fn: Any, value: Tensor) -> Tensor:
    """Return the log density of a ``GaussianHMM``. The arithmetic is in float64."""
    size, first, dtype = fn.hidden_dim, _cast_to_double(fn._init), fn._init.precision.dtype
    covariance = torch.cholesky_inverse(torch.linalg.cholesky(first.precision))
    mean = _multiply(first.info_vec, covariance)
    motion = _read_motion(_cast_to_double(fn._trans), size)
    reading, value = _cast_to_double(fn._obs), value.double()
    if isinstance(reading, AffineNormal) and fn.obs_dim <= _MOST_SCALAR_UPDATES:
        step: Any = _step_by_scalars
        data = (reading.matrix, 2), (value - reading.loc, 1), (reading.scale.square(), 1)
    else:
        step, evidence = _step_by_information, reading.condition(value)
        data = (evidence.precision, 2), (evidence.info_vec, 1), (evidence.log_normalizer, 0)
    *batch, length = broadcast_shapes((*fn.batch_shape, fn.event_shape[0]), value.shape[:-1])
    # The first factor's integral is one, except after ``conjugate_update``.
    carries = (
        first.event_logsumexp().expand(batch),
        mean.expand(*batch, size),
        covariance.expand(*batch, size, size),
    )
    args = [_put_time_first(*each) for each in (*motion, *data)]
    return run_loop(step, carries, args, length)[0].to(torch.promote_types(dtype, torch.float32))


def _read_motion(factor: Any, size: int) -> tuple[tuple[Tensor, int], ...]:
    """Return a transition's matrix, shift and covariance, each with its event's rank."""
    if isinstance(factor, AffineNormal):
        return (factor.matrix, 2), (factor.loc, 1), (factor.scale.square().diag_embed(), 2)
    covariance = torch.cholesky_inverse(torch.linalg.cholesky(factor.precision[..., size:, size:]))
    matrix = -factor.precision[..., :size, size:] @ covariance
    return (matrix, 2), (_multiply(factor.info_vec[..., size:], covariance), 1), (covariance, 2)


def _predict(
    mean: Tensor, covariance: Tensor, matrix: Tensor, shift: Tensor, shock: Tensor
) -> tuple[Tensor, Tensor]:
    spread = matrix.mT @ (covariance @ matrix)
    # An unstable transition would amplify any asymmetry that rounding leaves.
    return _multiply(mean, matrix) + shift, (spread + spread.mT) / 2 + shock


def _step_by_scalars(total: Tensor, *args: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Predict the state, and then condition it on each entry of the observation in turn."""
    (mean, covariance), (matrix, values, noises) = _predict(*args[:5]), args[5:]
    for column, value, noise in zip(
        *(each.unbind(-1) for each in (matrix, values, noises)), strict=True
    ):
        cross = _multiply(column, covariance)
        error, variance = value - (mean * column).sum(-1), (cross * column).sum(-1) + noise
        gain = cross / variance[..., None]
        total = total - (error.square() / variance + (2 * math.pi * variance).log()) / 2
        mean = mean + gain * error[..., None]
        covariance = covariance - gain[..., None] * cross[..., None, :]
    return total, mean, covariance


def _step_by_information(total: Tensor, *args: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Predict the state x, and then multiply by exp(constant + linear·x - x·precision·x / 2)."""
    (mean, covariance), (precision, linear, constant) = _predict(*args[:5]), args[5:]
    root, failed = torch.linalg.cholesky_ex(covariance)
    identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    inner, failed_too = torch.linalg.cholesky_ex(identity + root.mT @ precision @ root)
    new_root = torch.linalg.solve_triangular(inner, root.mT, upper=False)
    residual = linear - _multiply(mean, precision)
    whitened = _multiply(residual, new_root.mT)
    quadratic = (mean * (linear + residual) + whitened.square()).sum(-1) / 2
    total = total + constant + quadratic - inner.diagonal(0, -2, -1).log().sum(-1)
    total = total.masked_fill((failed != 0) | (failed_too != 0), torch.nan)
    return total, mean + _multiply(whitened, new_root), new_root.mT @ new_root


def _multiply(vector: Tensor, matrix: Tensor) -> Tensor:
    return (vector[..., None] * matrix).sum(-2)


def _put_time_first(tensor: Tensor, event_dims: int) -> Tensor:
    """Move time, the last batch dimension, to the front. Keep one row if it is a broadcast."""
    if tensor.dim() == event_dims:
        return tensor[None]
    tensor = tensor.movedim(-1 - event_dims, 0)
    return tensor if tensor.stride(0) else tensor[:1]


def _cast_to_double(factor: Any) -> Any:
    if isinstance(factor, AffineNormal):
        return AffineNormal(factor.matrix.double(), factor.loc.double(), factor.scale.double())
    parts = factor.log_normalizer, factor.info_vec, factor.precision
    return Gaussian(*(part.double() for part in parts))
