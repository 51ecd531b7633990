"""Keep the logarithms of probabilities exact, by remembering how each was computed.

``sigmoid(40)`` rounds to one, so ``log(1 - sigmoid(40))`` would be minus infinity and not -40. To
avoid this, the result of a sigmoid, a softmax or a normal CDF carries a ``LogProbTag``, which can
compute log(p), log(1 - p) and the logit from the original argument. The tag follows the tensor
through views and through arithmetic with Python numbers, and any logarithm of a tagged tensor is
taken from its tag. The probabilities themselves never change, and a tag computes nothing until a
logarithm is needed.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from pyro_hams import trees

# A tag that derives from more tensors than this is dropped. That bounds the recursion when a long
# loop passes a tag along.
_LONGEST_HISTORY = 64


class LogForm(Enum):
    """The logarithmic forms of a probability p that a tag can compute."""

    LOG = auto()  # log p
    LOG_COMPLEMENT = auto()  # log(1 - p)
    LOGIT = auto()  # log p - log(1 - p)


def memoize(form: Callable[[LogForm], Tensor]) -> Callable[[LogForm], Tensor]:
    """Compute each form only once. ``functools.cache`` takes too long to set up for this."""
    known: dict[LogForm, Tensor] = {}

    def look_up(which: LogForm) -> Tensor:
        if which not in known:
            known[which] = form(which)
        return known[which]

    return look_up


@dataclass(frozen=True)
class LogProbTag:
    """Records that a tensor equals ``offset + scale * p``, for a probability p.

    ``form`` computes a logarithmic form of p. The tag is valid only while no tensor in its
    ``history`` has been modified in place.
    """

    form: Callable[[LogForm], Tensor]
    history: tuple[tuple[Tensor, int], ...]  # Each source tensor is paired with its version.
    offset: float = 0.0
    scale: float = 1.0
    may_be_zero: bool = False  # p can be exactly zero in a valid model, as in a masked softmax.

    def __reduce__(self) -> tuple:
        # The model may keep a tagged tensor and pickle it. A tag holds closures, so it becomes
        # None.
        return type(None), ()

    def apply_affine(self, scale: float, offset: float) -> "LogProbTag":
        """Return the tag of ``scale * tensor + offset``."""
        return replace(self, offset=offset + scale * self.offset, scale=scale * self.scale)

    def as_scaled_probability(self) -> "LogProbTag | None":
        """Return an equivalent tag with no offset and a positive scale, or None if there is none.

        A positive multiple of 1 - p has one, in which the complement takes the place of p.
        """
        if self.offset == 0 and self.scale > 0:
            return self
        if self.offset == -self.scale > 0:
            return replace(
                self, form=partial(_complement_form, self.form), offset=0.0, scale=self.offset
            )
        return None

    def log(self) -> Tensor | None:
        """Return the exact logarithm of the tagged tensor, or None if the tag cannot give it."""
        if (tag := self.as_scaled_probability()) is None:
            return None
        return tag.form(LogForm.LOG) + math.log(tag.scale)


def get_tag(tensor: Any) -> LogProbTag | None:
    """Return the tensor's tag, or None if it has none or an in-place change has made it stale."""
    tag, version = getattr(tensor, "_pyro_hams_share", None) or (None, None)
    return tag if tag and _get_version(tensor) == version and _is_current(tag) else None


def attach_tag(tensor: Tensor, tag: LogProbTag) -> Tensor:
    """Attach the tag to a floating-point tensor, unless its history is too long."""
    if len(tag.history) <= _LONGEST_HISTORY and tensor.is_floating_point():
        tensor._pyro_hams_share = tag, _get_version(tensor)  # type: ignore[attr-defined]
    return tensor


def make_tag_from_logs(
    log: Callable[[], Tensor], log_complement: Callable[[], Tensor], *sources: Tensor
) -> LogProbTag:
    """Build a tag from functions that compute log(p) and log(1 - p) from ``sources``."""

    @memoize
    def form(which: LogForm) -> Tensor:
        if which is LogForm.LOGIT:
            return form(LogForm.LOG) - form(LogForm.LOG_COMPLEMENT)
        return log() if which is LogForm.LOG else log_complement()

    return LogProbTag(form, _record_versions(sources))


def make_simplex_tag(logs: Callable[[], Tensor], dim: int, *sources: Tensor) -> LogProbTag:
    """Build a tag from the logarithms of probabilities that sum to one along ``dim``."""

    def log_complement() -> Tensor:
        # Only the largest entry can be so near one that its complement must be summed from the
        # other entries.
        own = tag.form(LogForm.LOG)
        is_large = own > math.log(0.75)
        others = own.masked_fill(is_large, torch.finfo(own.dtype).min).logsumexp(dim, keepdim=True)
        return torch.where(is_large, others, (-own.masked_fill(is_large, -1).exp()).log1p())

    tag = replace(make_tag_from_logs(logs, log_complement, *sources), may_be_zero=True)
    return tag


def _get_version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


def _is_current(tag: LogProbTag) -> bool:
    return all(_get_version(tensor) == version for tensor, version in tag.history)


def _record_versions(tensors: Iterable[Tensor]) -> tuple[tuple[Tensor, int], ...]:
    return tuple((tensor, _get_version(tensor)) for tensor in tensors)


def _complement_form(form: Callable[[LogForm], Tensor], which: LogForm) -> Tensor:
    """Compute a form of 1 - p from the forms of p."""
    if which is LogForm.LOGIT:
        return -form(which)
    return form(LogForm.LOG_COMPLEMENT if which is LogForm.LOG else LogForm.LOG)


Rule = Callable[[Callable, tuple, dict[str, Any]], Any]
RULES: dict[str, Rule] = {}
"""The rules that create, propagate and use tags, by the name of the torch function they replace."""


def _rule(names: str) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        RULES.update(dict.fromkeys(names.split(), rule))
        return rule

    return register


def _make_logistic_tag(x: Tensor) -> LogProbTag:
    @memoize
    def form(which: LogForm) -> Tensor:
        return x if which is LogForm.LOGIT else logsigmoid(x if which is LogForm.LOG else -x)

    return LogProbTag(form, _record_versions([x]))


def _make_normal_cdf_tag(x: Tensor, scale: float = 1.0) -> LogProbTag:
    log_ndtr = torch.special.log_ndtr
    return make_tag_from_logs(lambda: log_ndtr(scale * x), lambda: log_ndtr(-scale * x), x)


def _tag_result(
    make: Callable[[Tensor], LogProbTag], func: Callable, args: tuple, kwargs: Any
) -> Any:
    result = func(*args, **kwargs)
    return (
        attach_tag(result, make(args[0])) if not kwargs and args[0].is_floating_point() else result
    )


_rule("sigmoid special_expit")(partial(_tag_result, _make_logistic_tag))
_rule("special_ndtr")(partial(_tag_result, _make_normal_cdf_tag))
_rule("erf special_erf")(
    partial(_tag_result, lambda x: _make_normal_cdf_tag(x, 2**0.5).apply_affine(2, -1))
)


@_rule("softmax special_softmax")
def _softmax(func: Callable, args: tuple, kwargs: dict[str, Any]) -> Any:
    result, x, dim = func(*args, **kwargs), args[0], (*args, kwargs.get("dim"))[1]
    if not isinstance(dim, int) or result.dtype != x.dtype:
        return result
    return attach_tag(result, make_simplex_tag(lambda: x.log_softmax(dim), dim, x))


def _derive_tag(tag: LogProbTag, apply: Callable[[Tensor], Tensor], *sources: Tensor) -> LogProbTag:
    """Return a tag whose logarithms are rearranged by ``apply``, as the tensor was."""
    form = memoize(lambda which: apply(tag.form(which)))
    return replace(tag, form=form, history=tag.history + _record_versions(sources))


@_rule(
    "__getitem__ expand expand_as broadcast_to reshape flatten squeeze unsqueeze transpose t "
    "permute movedim gather index_select repeat clone contiguous to type_as float double"
)
def _rearrange(func: Callable, args: tuple, kwargs: dict[str, Any]) -> Any:
    result, tag, rest = func(*args, **kwargs), get_tag(args[0]), args[1:]
    if tag is None or result is args[0] or "out" in kwargs:
        return result
    sources = args[0], *trees.tensors((rest, kwargs))
    return attach_tag(result, _derive_tag(tag, lambda form: func(form, *rest, **kwargs), *sources))


@_rule("view")
def _view(func: Callable, args: tuple, kwargs: dict[str, Any]) -> Any:
    """Propagate a tag through ``view``. It reshapes the logs, whose strides may differ."""
    result, tag = func(*args, **kwargs), get_tag(args[0])
    if tag is None or result.dtype != args[0].dtype:
        return result
    return attach_tag(result, _derive_tag(tag, partial(torch.reshape, shape=result.shape), args[0]))


@_rule("broadcast_tensors")
def _broadcast(func: Callable, args: tuple, kwargs: dict[str, Any]) -> Any:
    results = func(*args, **kwargs)
    for given, result in zip(args, results, strict=False):
        if result is not given and (tag := get_tag(given)):
            attach_tag(result, _derive_tag(tag, partial(Tensor.expand, size=result.shape), given))
    return results


@_rule("stack cat")
def _concatenate(func: Callable, args: tuple, kwargs: dict[str, Any]) -> Any:
    result, tags = func(*args, **kwargs), []
    for piece in args[0]:
        tag = (found := get_tag(piece)) and found.as_scaled_probability()
        if not tag or tag.scale != 1 or "out" in kwargs:
            return result
        tags.append(tag)
    form = memoize(lambda which: func([each.form(which) for each in tags], *args[1:], **kwargs))
    history = sum((each.history for each in tags), ())
    return attach_tag(
        result, LogProbTag(form, history, may_be_zero=any(s.may_be_zero for s in tags))
    )


def stack_with_tags(join: Callable[[Sequence[Tensor]], Tensor], pieces: Sequence[Tensor]) -> Tensor:
    """Return ``join(pieces)``, and tag it if the pieces are, which must then all be tagged alike.

    The tag keeps no history, so the result must be used before anything is changed in place.
    """
    result, tags = join(pieces), list(filter(None, map(get_tag, pieces)))
    if not tags:
        return result
    form = memoize(lambda which: join([tag.form(which) for tag in tags]))
    return attach_tag(result, replace(tags[0], form=form, history=()))


def _affine(
    terms: Callable[[float], tuple[float, float]], func: Callable, args: tuple, kwargs: Any
) -> Any:
    """Propagate a tag through arithmetic with a Python number.

    ``terms`` maps that number to the scale and the offset that the operation applies.
    """
    result, tag, number = func(*args, **kwargs), get_tag(args[0]), (*args, 0)[1]
    if tag is None or kwargs or type(number) not in (int, float):
        return result
    return attach_tag(result, tag.apply_affine(*terms(number)))


_rule("neg")(partial(_affine, lambda _: (-1, 0)))
_rule("add")(partial(_affine, lambda number: (1, number)))
_rule("mul")(partial(_affine, lambda number: (number, 0)))
_rule("__rsub__ rsub")(partial(_affine, lambda number: (-1, number)))


@_rule("sum")
def _sum(func: Callable, args: tuple, kwargs: dict[str, Any]) -> Any:
    """Mark a sum over the last dimension, so that ``_divide`` can recognize a normalization."""
    result = func(*args, **kwargs)
    if (tag := get_tag(args[0])) and args[1:] == (-1,) and kwargs == {"keepdim": True}:
        result._pyro_hams_total = tag
    return result


def _is_total(total: Any, parts: Tensor) -> bool:
    return getattr(total, "_pyro_hams_total", None) is get_tag(parts) and not _get_version(total)


@_rule("div")
def _divide(func: Callable, args: tuple, kwargs: dict[str, Any]) -> Any:
    """Propagate a tag through division by a number, or by the tensor's own sum.

    A categorical distribution normalizes its probabilities in the second way.
    """
    tag = get_tag(args[0])
    if tag is None or kwargs or not _is_total(args[1], args[0]):
        return _affine(lambda number: (1 / number if number else math.nan, 0), func, args, kwargs)
    result, total = func(*args), args[1]
    if (known := tag.as_scaled_probability()) is None or result.dtype != args[0].dtype:
        return result

    def log() -> Tensor:
        return known.form(LogForm.LOG) - (total if known.scale == 1 else total / known.scale).log()

    quotient = make_simplex_tag(log, -1, total)
    return attach_tag(result, replace(quotient, history=known.history + quotient.history))


@_rule("sub")
def _subtract(func: Callable, args: tuple, kwargs: dict[str, Any]) -> Any:
    """Subtract, but replace ``log(p) - log1p(-p)`` by the logit, which is far cheaper."""
    first, second = (getattr(arg, "_pyro_hams_log", None) for arg in (args[0], args[-1]))
    if (
        first
        and second
        and first.form is second.form
        and (first.offset, first.scale, second.offset, second.scale) == (0, 1, 1, -1)
        and not (kwargs or _get_version(args[0]) or _get_version(args[1]))
        and _is_current(first)
    ):
        return first.form(LogForm.LOGIT).clone()
    return _affine(lambda number: (1, -number), func, args, kwargs)


def _logarithm(shift: float, func: Callable, args: tuple, kwargs: dict[str, Any]) -> Any:
    """Return log(``shift`` + the last argument), times the first argument if there are two."""
    tag = None if kwargs else get_tag(args[-1])
    if tag is None or (log := tag.apply_affine(1, shift).log()) is None:
        return func(*args, **kwargs)
    log._pyro_hams_log = tag.apply_affine(1, shift)  # type: ignore[attr-defined]
    # Zero times the logarithm of zero is zero, as for a class that a softmax rules out.
    return log if len(args) == 1 else args[0] * log.masked_fill(log.isinf() & (args[0] == 0), 0)


_rule("log xlogy special_xlogy")(partial(_logarithm, 0))
_rule("log1p special_log1p special_xlog1py")(partial(_logarithm, 1))


@_rule("logit special_logit")
def _logit(func: Callable, args: tuple, kwargs: dict[str, Any]) -> Any:
    tag = (found := get_tag(args[0])) and found.as_scaled_probability()
    if not tag or tag.scale != 1 or len(args) > 1 or kwargs:
        return func(*args, **kwargs)
    return tag.form(LogForm.LOGIT).clone()
