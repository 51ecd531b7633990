"""Undo or detect the clamps by which torch and Pyro keep a number off the boundary of its range.

These clamps are no part of the model, and they cut off the tails of its density. The logarithm of a
clamped probability is therefore computed from its value before the clamp. Other clamps remain. To
find whether one matters at a point, the model is evaluated again with the clamps slightly
tightened, and the densities are compared.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from pyro_hams.model.numerics.callers import find_calling_frame, is_library
from pyro_hams.model.numerics.log_space import (
    LogForm,
    LogProbTag,
    attach_tag,
    get_tag,
    make_tag_from_logs,
    memoize,
)

# This stands for the logarithm of zero, and lies below that of any positive double. Minus infinity
# would give NaN in the formulas of torch's densities, even for an outcome that is certain.
LOG_OF_ZERO = -745.0
_CLAMP_WIDENING = 4  # An inspection moves a clamp this many times as far from its boundary.
# A value is near overflow beyond this fraction of its dtype's largest exponent. A tail that reaches
# so far has about as much mass again beyond the dtype's range.
_NEAR_OVERFLOW = 0.9


@dataclass
class ClampInspection:
    """Whether to tighten the clamps in a run, and whether any value came near one."""

    moves_clamps: bool
    is_near_clamp: bool = False


_INSPECTION: ContextVar[ClampInspection | None] = ContextVar("inspection", default=None)


@contextmanager
def inspect_clamps(moved: bool = False) -> Iterator[ClampInspection]:
    """Record whether the model comes near a clamp. If ``moved``, tighten each clamp a little."""
    token = _INSPECTION.set(inspection := ClampInspection(moved))
    try:
        yield inspection
    finally:
        _INSPECTION.reset(token)


def is_near_overflow(values: Tensor) -> bool:
    """Whether any value is close to the largest that its dtype can hold.

    That limit cuts a density off as a clamp does, but cannot be moved to test its effect.
    """
    if not values.is_floating_point():
        return False
    return bool((values.abs() > torch.finfo(values.dtype).max ** _NEAR_OVERFLOW).any())


def clamp(func: Callable, args: tuple, kwargs: dict[str, Any]) -> Tensor:
    """Handle a call of ``torch.clamp``. A library's clamp is inspected, and keeps exact logs."""
    result, x = func(*args, **kwargs), args[0]
    bounds = {**dict(zip(("min", "max"), args[1:], strict=False)), **kwargs}
    moved = _move_bounds(x, bounds)
    if moved is None:
        return result
    caller = find_calling_frame()
    of_probabilities = caller.f_code.co_name == "clamp_probs"
    if not is_library(caller.f_back if of_probabilities else caller):
        return result
    if inspection := _INSPECTION.get():
        inspection.is_near_clamp |= bool(((tighter := func(x, **moved)) != x).any())
        result = tighter if inspection.moves_clamps else result
    tag = _make_unclamped_tag(x) if of_probabilities else get_tag(x)
    return attach_tag(result, tag) if tag else result


def _move_bounds(x: Tensor, bounds: dict[str, Any]) -> dict[str, float] | None:
    """Return the tightened bounds, or None unless every bound is one of the dtype's limits."""
    if not x.is_floating_point() or not all(type(bound) is float for bound in bounds.values()):
        return None
    limits = torch.finfo(x.dtype)
    boundaries = {limits.tiny: 0, limits.eps: 0, 1 - limits.eps: 1, limits.eps - 1: -1}
    if not all(bound in boundaries for bound in bounds.values()):
        return None
    return {
        key: boundaries[bound] + _CLAMP_WIDENING * (bound - boundaries[bound])
        for key, bound in bounds.items()
    }


def _make_unclamped_tag(p: Tensor) -> LogProbTag:
    """Return a tag with the most accurate known log(p) and log(1 - p).

    Each comes from the existing tag if it can, and else from the value. For example, ``0.25 + 0.75
    * sigmoid(x)`` has an exact log(1 - p) but no exact log(p).
    """
    tag, by_value = get_tag(p), _make_tag_from_value(p)
    if tag is None:
        return by_value
    tag = _apply_floor(tag)
    if (tag.offset, tag.scale) in ((0, 1), (1, -1)):
        return tag

    def best(exact: LogProbTag, which: LogForm) -> Callable[[], Tensor]:
        return lambda: by_value.form(which) if (log := exact.log()) is None else log

    mixed = make_tag_from_logs(
        best(tag, LogForm.LOG), best(tag.apply_affine(-1, 1), LogForm.LOG_COMPLEMENT), p
    )
    return replace(mixed, history=tag.history + mixed.history)


def _apply_floor(tag: LogProbTag) -> LogProbTag:
    """Replace the log of zero by ``LOG_OF_ZERO``, as for a class that a softmax rules out."""
    if not tag.may_be_zero:
        return tag

    @memoize
    def form(which: LogForm) -> Tensor:
        if which is LogForm.LOGIT:
            return form(LogForm.LOG) - form(LogForm.LOG_COMPLEMENT)
        log = tag.form(which)
        return _inspect_coarse_logs(log.masked_fill(log.isinf(), LOG_OF_ZERO), log.isinf)

    return replace(tag, form=form)


def _make_tag_from_value(p: Tensor) -> LogProbTag:
    """Tag a probability of unknown origin, trusting it down to the least normal number."""
    limits = torch.finfo(p.dtype)
    near = _CLAMP_WIDENING * limits.eps

    def log() -> Tensor:
        found = torch.where(p < limits.tiny, LOG_OF_ZERO, p.clamp(min=limits.tiny).log())
        # A small multiple of the rounding step near one is probably the result of cancellation, as
        # in 1 - q, and so has almost no significant digits.
        return _inspect_coarse_logs(
            found, lambda: (p < limits.tiny) | ((p < near) & ((p * 4 / limits.eps).frac() == 0))
        )

    def log_complement() -> Tensor:
        found = torch.where(p >= 1, LOG_OF_ZERO, (-p.clamp(max=1 - limits.eps / 2)).log1p())
        return _inspect_coarse_logs(found, lambda: p > 1 - near)

    return make_tag_from_logs(log, log_complement, p)


def _inspect_coarse_logs(log: Tensor, is_coarse: Callable[[], Tensor]) -> Tensor:
    """Treat logarithms that rounding has left without significant digits as clamped.

    An inspection records them, and shifts them by one if it moves the clamps.
    """
    if (inspection := _INSPECTION.get()) is None:
        return log
    inspection.is_near_clamp |= bool((coarse := is_coarse()).any())
    return log + coarse if inspection.moves_clamps else log
