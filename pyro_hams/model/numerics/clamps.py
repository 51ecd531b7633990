"""The clamps by which torch and Pyro keep a number off the edge of its range.

They are no part of the model. The logarithm of a clamped probability is taken from what it was
before the clamp. Whether any that remains matters at a point is found by moving it a little.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cache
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
)

# Stands for the logarithm of zero, and lies below that of any double. Minus infinity would give NaN
# in the formulas of torch's densities, even for an outcome that is certain.
LOG_OF_ZERO = -745.0
_CLAMP_WIDENING = 4  # A clamp is moved this many times as far from its edge.
# Of a dtype's largest exponent. A tail that comes this near has about as much mass beyond it.
_NEAR_OVERFLOW = 0.9


@dataclass
class ClampInspection:
    moves_clamps: bool
    met_one: bool = False


_INSPECTION: ContextVar[ClampInspection | None] = ContextVar("inspection", default=None)


@contextmanager
def inspected(moved: bool = False) -> Iterator[ClampInspection]:
    """Note whether the model comes near a clamp. If ``moved``, each acts a little sooner."""
    token = _INSPECTION.set(inspection := ClampInspection(moved))
    try:
        yield inspection
    finally:
        _INSPECTION.reset(token)


def nears_overflow(values: Tensor) -> bool:
    """The end of a dtype's range cuts a density off as a clamp does, and cannot be moved."""
    if not values.is_floating_point():
        return False
    return bool((values.abs() > torch.finfo(values.dtype).max ** _NEAR_OVERFLOW).any())


def clamp(func: Callable, args: tuple, kwargs: dict[str, Any]) -> Tensor:
    """Make a call of ``torch.clamp``."""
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
        inspection.met_one |= bool(((tighter := func(x, **moved)) != x).any())
        result = tighter if inspection.moves_clamps else result
    tag = _make_unclamped_tag(x) if of_probabilities else get_tag(x)
    return attach_tag(result, tag) if tag else result


def _move_bounds(x: Tensor, bounds: dict[str, Any]) -> dict[str, float] | None:
    """None unless every bound is one of the dtype's own limits."""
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
    """The best that is known of each logarithm. ``0.25 + 0.75 * sigmoid(x)`` has one exact."""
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
    """A softmax gives minus infinity to a class that its logits rule out."""
    if not tag.may_be_zero:
        return tag

    @cache
    def form(which: LogForm) -> Tensor:
        if which is LogForm.LOGIT:
            return form(LogForm.LOG) - form(LogForm.LOG_COMPLEMENT)
        log = tag.form(which)
        return _inspect_coarse_logs(log.masked_fill(log.isinf(), LOG_OF_ZERO), log.isinf)

    return replace(tag, form=form)


def _make_tag_from_value(p: Tensor) -> LogProbTag:
    """For a probability of unknown origin, which is exact down to its dtype's least number."""
    limits = torch.finfo(p.dtype)
    near = _CLAMP_WIDENING * limits.eps

    def log() -> Tensor:
        found = torch.where(p < limits.tiny, LOG_OF_ZERO, p.clamp(min=limits.tiny).log())
        # What is left of a difference between numbers near one is a few whole rounding steps.
        return _inspect_coarse_logs(
            found, lambda: (p < limits.tiny) | ((p < near) & ((p * 4 / limits.eps).frac() == 0))
        )

    def log_complement() -> Tensor:
        found = torch.where(p >= 1, LOG_OF_ZERO, (-p.clamp(max=1 - limits.eps / 2)).log1p())
        return _inspect_coarse_logs(found, lambda: p > 1 - near)

    return make_tag_from_logs(log, log_complement, p)


def _inspect_coarse_logs(log: Tensor, is_coarse: Callable[[], Tensor]) -> Tensor:
    """An inspection moves the logarithms that rounding has left with no digit to speak of."""
    if (inspection := _INSPECTION.get()) is None:
        return log
    inspection.met_one |= bool((coarse := is_coarse()).any())
    return log + coarse if inspection.moves_clamps else log
