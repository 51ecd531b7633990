"""Transforms that keep their precision where torch's lose it. ``continuous.py`` selects them."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import ExpTransform, StickBreakingTransform, Transform, constraints
from torch.nn.functional import logsigmoid, pad

from pyro_hams.model.distribution_utils import find_widest_parameter
from pyro_hams.model.numerics.log_space import (
    LogForm,
    attach_tag,
    get_tag,
    make_simplex_tag,
    make_tag_from_logs,
)

# Torch's transform onto an interval is used unless its values near zero lie further apart than
# this.
_COARSEST = 1e-5


class StableExpTransform(ExpTransform):
    """An exponential that tags its result with the exact logarithm.

    A gamma variable with a small shape parameter often underflows, and its density needs that
    logarithm.
    """

    def _call(self, x: Tensor) -> Tensor:
        y = x.exp().clamp(min=torch.finfo(x.dtype).tiny)
        return attach_tag(y, make_tag_from_logs(lambda: x, lambda: (-x.expm1()).log(), x))


class StableStickBreakingTransform(StickBreakingTransform):
    """Torch's stick-breaking transform in log space, so that a simplex entry can be any size.

    Torch clamps the fraction that each break takes, which would cut off a sparse Dirichlet.
    """

    def _call(self, x: Tensor) -> Tensor:
        logs = _log_simplex_entries(x)
        y = logs.exp().clamp(min=torch.finfo(x.dtype).tiny)
        return attach_tag(y, make_simplex_tag(lambda: logs, -1))

    def _inverse(self, y: Tensor) -> Tensor:
        left = y.flip(-1).cumsum(-1).flip(-1)[..., 1:].clamp(min=torch.finfo(y.dtype).tiny)
        return y[..., :-1].log() - left.log() + _log_counts(left)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        tag = get_tag(y)
        return (tag.form(LogForm.LOG) if tag else _log_simplex_entries(x)).sum(-1)


def _log_counts(x: Tensor) -> Tensor:
    """Return the log of the number of pieces that remain after each break.

    These offsets map the origin to the centre of the simplex.
    """
    return torch.arange(x.shape[-1], 0, -1, dtype=x.dtype, device=x.device).log()


def _log_simplex_entries(x: Tensor) -> Tensor:
    x = x - _log_counts(x)
    return pad(logsigmoid(x), [0, 1]) + pad(logsigmoid(-x).cumsum(-1), [1, 0])


class WideIntervalTransform(Transform):
    """Torch's scaled sigmoid, with its coordinate and its value both measured from an anchor.

    Torch adds the lower bound last, so no value is more precise than the rounding of that bound.
    Here the anchor is the point nearest zero that is at least one below the upper bound. An
    interval that stays far from zero is anchored at its middle, and so keeps torch's coordinates.
    """

    domain = constraints.real
    bijective = True
    sign = 1

    def __init__(self, low: Tensor, high: Tensor) -> None:
        super().__init__()
        self.codomain = constraints.interval(low, high)
        nears_zero = _is_coarse(low) & (high > low / 2)
        self.anchor = torch.where(nears_zero, (high - 1).clamp(max=0), (low + high) / 2)
        self.below, self.above = self.anchor - low, high - self.anchor

    def _call(self, x: Tensor) -> Tensor:
        is_up = x > 0
        ahead, behind = self.above.where(is_up, self.below), self.below.where(is_up, self.above)
        back = torch.where(is_up, -x, x)
        distance = ahead * (-back.expm1() / (1 + ahead / behind * back.exp()))
        return (self.anchor + torch.where(is_up, distance, -distance)).to(x.dtype)

    def _inverse(self, y: Tensor) -> Tensor:
        distance = y - self.anchor
        return (distance / self.below).log1p() - (-distance / self.above).log1p()

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        logit = x + (self.below / self.above).log()
        return (self.below + self.above).log() + logsigmoid(logit) + logsigmoid(-logit)


def make_wide_interval_transform(support: Any, fn: Any) -> WideIntervalTransform | None:
    """Return a transform for an interval on which torch's is too coarse, or else None.

    Such an interval has a lower bound that is large, negative and independent of the latents.
    """
    if not isinstance(support, constraints.interval | constraints.half_open_interval):
        return None
    if getattr(support.lower_bound, "requires_grad", False):
        return None
    if (like := find_widest_parameter(fn)) is None:  # An improper prior has no parameter.
        like = torch.empty(0)
    bounds = support.lower_bound, support.upper_bound
    low, high = (torch.as_tensor(bound, dtype=like.dtype, device=like.device) for bound in bounds)
    return WideIntervalTransform(low, high) if _is_coarse(low).any() else None


def _is_coarse(low: Tensor) -> Tensor:
    return -low * torch.finfo(low.dtype).eps > _COARSEST
