"""Integer coordinates for the discrete sites that are sampled instead of marginalized.

Each transform rounds and clamps, so the model only ever sees values in the site's support. Its log
Jacobian is minus infinity where the clamp acts and zero elsewhere, so a proposal outside the
support is rejected.
"""

from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Transform, constraints

from pyro_hams.errors import ModelError
from pyro_hams.model.distribution_utils import undo_expansion, unwrap, unwrap_constraint
from pyro_hams.model.sites import Site
from pyro_hams.model.transforms.supports import find_enclosing_support

Bound = Tensor | int | None
_MULTINOMIALS = (torch.distributions.Multinomial, dist.DirichletMultinomial)


class IntegerTransform(Transform):
    """Uses each entry of the value as its own coordinate, between ``lower`` and ``upper``.

    ``period`` is the number of possible values, if they start at zero and the bounds are constants.
    """

    domain: constraints.Constraint = constraints.real
    codomain: constraints.Constraint = constraints.real

    def __init__(self, lower: Bound, upper: Bound, dtype: torch.dtype | None = None) -> None:
        super().__init__()
        self.lower, self.upper, self.dtype = lower, upper, dtype
        is_fixed = isinstance(lower, int) and isinstance(upper, int)
        self.period: int | None = upper + 1 if is_fixed and lower == 0 else None  # type: ignore[operator, assignment]

    def _call(self, free: Tensor) -> Tensor:
        return self._round_and_clamp(free).to(self.dtype or free.dtype)

    def _inverse(self, value: Tensor) -> Tensor:
        return value.round()

    def log_abs_det_jacobian(self, free: Tensor, value: Tensor) -> Tensor:
        return _log_indicator(self._round_and_clamp(free) == free.detach().round(), free)

    def compute_totals(self, value: Tensor) -> tuple[float, ...]:
        """Return the totals that a proposal must preserve. Only a multinomial has any."""
        return ()

    def _round_and_clamp(self, free: Tensor) -> Tensor:
        largest = 1 / torch.finfo(free.dtype).eps  # Beyond this a step of one may be rounded away.
        lower = -largest if self.lower is None else self.lower
        upper = largest if self.upper is None else self.upper
        return free.detach().round().clamp(max=upper).clamp(min=lower)


class _OneHotTransform(IntegerTransform):
    """Maps an index to a one-hot vector."""

    codomain = constraints.real_vector

    def __init__(self, size: int) -> None:
        super().__init__(0, size - 1)
        self.size = size

    def _call(self, free: Tensor) -> Tensor:
        places = torch.arange(self.size, dtype=free.dtype, device=free.device)
        return (self._round_and_clamp(free)[..., None] == places).to(free.dtype)

    def _inverse(self, value: Tensor) -> Tensor:
        return value.argmax(-1).to(value.dtype)

    def inverse_shape(self, shape: Any) -> Any:
        return shape[:-1]


class _MultinomialTransform(IntegerTransform):
    """Maps all but the last count to a vector of counts with a given total.

    If the coordinates exceed the total, everything goes to the last class. So in the graph each
    count depends on all the coordinates of its multinomial, and those coordinates all affect the
    same terms of the density. The discrete updates rely on that, since they accept a transfer
    between two classes by looking at the terms of only one.
    """

    domain = codomain = constraints.real_vector

    def __init__(self, total: Tensor | int) -> None:
        self.total = total[..., None] if isinstance(total, Tensor) else total
        super().__init__(0, None)

    def _call(self, free: Tensor) -> Tensor:
        counts = self._round_and_clamp(free)
        counts = torch.where(counts.sum(-1, keepdim=True) <= self.total, counts, 0)
        return torch.cat([counts, self.total - counts.sum(-1, keepdim=True)], -1)

    def compute_totals(self, value: Tensor) -> tuple[float, ...]:
        return tuple(value.sum(-1).flatten().tolist())

    def _inverse(self, value: Tensor) -> Tensor:
        return value[..., :-1].round()

    def log_abs_det_jacobian(self, free: Tensor, value: Tensor) -> Tensor:
        return _log_indicator((value[..., :-1] == free.detach().round()).all(-1), free)

    def inverse_shape(self, shape: Any) -> Any:
        return (*shape[:-1], shape[-1] - 1)


def make_integer_transform(site: Site) -> IntegerTransform:
    """Return the transform for a sampled discrete site, or raise if it cannot be sampled."""
    fn, inner = site["fn"], unwrap(site["fn"])
    if isinstance(inner, _MULTINOMIALS):
        return _MultinomialTransform(_simplify_bound(inner.total_count))
    whole = find_enclosing_support(fn)
    support = unwrap_constraint(whole)
    if support is constraints.one_hot:
        return _OneHotTransform(inner.event_shape[-1])
    if support.event_dim or whole.event_dim != len(fn.event_shape):
        raise ModelError(
            f"The discrete site {site['name']!r} cannot be marginalized, and its "
            f"{type(inner).__name__} distribution ties its entries together, so they cannot be "
            "sampled one by one. Build its value from Categorical, Bernoulli or count sites."
        )
    if support is constraints.boolean:
        return IntegerTransform(0, 1)
    lower, upper = (
        _simplify_bound(getattr(support, end, None)) for end in ("lower_bound", "upper_bound")
    )
    return IntegerTransform(lower, upper, torch.int64 if is_label(site) else None)


def is_label(site: Site) -> bool:
    """Whether the site is categorical, so that its values are int64 and can be indices."""
    return isinstance(unwrap(site["fn"]), torch.distributions.Categorical)


def _simplify_bound(bound: Any) -> Any:
    """Round a bound to an integer, and drop the dimensions along which it only repeats.

    Those dimensions may come from enumeration, and must not end up in the site's value.
    """
    if not isinstance(bound, Tensor):
        return None if bound is None else int(bound)
    bound = undo_expansion(bound.detach(), bound.dim())
    while bound.dim() and len(bound) == 1:
        bound = bound[0]
    return bound.floor()


def _log_indicator(is_inside: Tensor, like: Tensor) -> Tensor:
    return torch.where(is_inside, like.new_zeros(()), -torch.inf)
