"""Replacements for the ``log_prob`` methods that torch or Pyro get wrong or lack."""

import math
from collections.abc import Callable
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.functional import logsigmoid, pad

from pyro_hams.devices import has_float64
from pyro_hams.model import filters
from pyro_hams.model.distribution_utils import (
    broadcast_shapes,
    get_components,
    replace_attributes,
    unwrap,
)
from pyro_hams.model.transforms.supports import (
    find_interior_point,
    in_support,
    is_restricted,
    support_may_vary,
)

_CONCENTRATED = (torch.distributions.Gamma, torch.distributions.Beta, torch.distributions.Dirichlet)
_PROJECTED_BY_PYRO = (2, 3, 4)  # Pyro's ProjectedNormal has a density in these dimensions only.
# These place the quadrature nodes along a ray, in standard deviations of the log radius. The
# trapezoid rule converges geometrically on a smooth peak, and here it is within 1e-9 from five
# dimensions up.
_RAY_START, _RAY_SPACING, _RAY_NODES = -14.0, 0.4, 53


def correct_log_prob(fn: Any) -> Any:
    """Return ``fn``, or a proxy for it with a correct ``log_prob``.

    Torch's and Pyro's mixtures add up their components' formulas, even those of components that
    cannot produce the value. Such components are therefore restricted to their supports.
    """
    if isinstance(fn, dist.ProjectedNormal) and fn.event_shape[-1] > max(_PROJECTED_BY_PYRO):
        return _ProjectedNormal(fn)
    if isinstance(fn, dist.OrderedLogistic):
        return _OrderedLogistic(fn)
    if type(fn) is dist.GaussianHMM:
        return _Filtered(fn, filters.run_kalman_filter)
    inner = {n: p for n, p in getattr(fn, "__dict__", {}).items() if isinstance(p, Distribution)}
    if not inner:
        return fn
    if isinstance(fn, dist.MaskedMixture | dist.FoldedDistribution):
        mixed = {name for name, part in inner.items() if is_restricted(part)}
    else:
        mixed = {name for name, part in get_components(fn).items() if support_may_vary(part)}
    fn = replace_attributes(
        fn,
        {
            n: RestrictedToSupport(p) if n in mixed else correct_log_prob(p)
            for n, p in inner.items()
        },
    )
    return _Filtered(fn, filters.run_forward_algorithm) if type(fn) is dist.DiscreteHMM else fn


def allow_zero_rates(fn: Any) -> Any:
    """Replace each Poisson in ``fn`` by one whose gradient is finite at a rate of zero.

    A sampled discrete site can make a rate exactly zero, and torch's gradient there is NaN.
    """
    if type(fn) is dist.Poisson:
        return _ZeroRatePoisson(fn.rate, validate_args=False)
    inner = {n: p for n, p in getattr(fn, "__dict__", {}).items() if isinstance(p, Distribution)}
    return (
        replace_attributes(fn, {n: allow_zero_rates(p) for n, p in inner.items()}) if inner else fn
    )


def avoid_cancellation(fn: Any, value: Tensor) -> tuple[Any, Tensor]:
    """Cast a gamma, beta or Dirichlet distribution and its value from float32 to float64.

    These log densities are small differences of terms that grow with the concentration. In float32
    a concentration of a million leaves errors of whole nats, and a chain then drifts to the points
    where the error raises the density.
    """
    if getattr(value, "dtype", None) != torch.float32 or not has_float64(value.device):
        return fn, value
    if not isinstance(unwrap(fn), _CONCENTRATED):
        return fn, value
    return _cast_to_double(fn), value.double()


def _cast_to_double(part: Any) -> Any:
    if isinstance(part, Distribution):
        return replace_attributes(
            part, {name: _cast_to_double(each) for name, each in vars(part).items()}
        )
    return part.double() if isinstance(part, Tensor) and part.is_floating_point() else part


class _DistributionProxy:
    """Forwards every attribute to ``fn``, so that a subclass need only replace ``log_prob``."""

    def __init__(self, fn: Any) -> None:
        self.fn = fn

    def __getattr__(self, name: str) -> Any:
        return getattr(self.fn, name)


class RestrictedToSupport(_DistributionProxy):
    """Has a log density of minus infinity outside the support, and a finite gradient there."""

    def log_prob(self, value: Tensor) -> Tensor:
        inside = in_support(self.fn, value.detach())
        if inside is None:
            return correct_log_prob(self.fn).log_prob(value)
        if (point := find_interior_point(self.fn, value.detach())) is not None:
            value = torch.where(inside[(..., *[None] * len(self.fn.event_shape))], value, point)
        return torch.where(inside, correct_log_prob(self.fn).log_prob(value), -torch.inf)


class _Filtered(_DistributionProxy):
    """Scores a hidden Markov model by a sequential filter, wherever that is the quicker way."""

    def __init__(self, fn: Any, run_filter: Callable[[Any, Tensor], Tensor]) -> None:
        super().__init__(fn)
        self._run_filter = run_filter

    def log_prob(self, value: Tensor) -> Tensor:
        if filters.prefers_filter(value):
            return self._run_filter(self.fn, value)
        return self.fn.log_prob(value)


class _ZeroRatePoisson(dist.Poisson):
    def log_prob(self, value: Tensor) -> Tensor:
        return value.xlogy(self.rate + (value == 0)) - self.rate - (value + 1).lgamma()


class _OrderedLogistic(_DistributionProxy):
    """Computes the ordered logistic density in log space.

    Pyro subtracts one sigmoid from the next, which cancels to zero for a class far in a tail.
    """

    def log_prob(self, value: Tensor) -> Tensor:
        cuts, predictor = self.fn.cutpoints, self.fn.predictor
        label = value.long().expand(broadcast_shapes(value.shape, predictor.shape))
        cuts = pad(cuts, [1, 1]).expand(*label.shape, -1)
        lower, upper = (cuts.gather(-1, label[..., None] + side)[..., 0] for side in (0, 1))
        has_lower, has_upper = label > 0, label < cuts.shape[-1] - 2
        gap = torch.where(has_lower & has_upper, upper - lower, torch.inf)
        above = torch.where(has_lower, logsigmoid(predictor - lower), 0)
        below = torch.where(has_upper, logsigmoid(upper - predictor), 0)
        return above + below + (-(-gap).expm1()).log()


class _ProjectedNormal(_DistributionProxy):
    """Computes the density by integrating the normal density along the ray through the value."""

    def log_prob(self, value: Tensor) -> Tensor:
        centre, dim = self.fn.concentration, value.shape[-1]
        along = (centre * value).sum(-1, keepdim=True)
        across = (centre - along * value).square().sum(-1)
        peak = dim**0.5 * (along.detach() / (2 * dim**0.5)).asinh().exp()
        width = (peak.square() + dim).rsqrt()
        nodes = torch.arange(_RAY_NODES, dtype=along.dtype, device=along.device)
        log_radius = peak.log() + width * (_RAY_START + _RAY_SPACING * nodes)
        terms = dim * log_radius - (log_radius.exp() - along).square() / 2
        ray = (terms + (width * _RAY_SPACING).log()).logsumexp(-1)
        return ray - across / 2 - dim / 2 * math.log(2 * math.pi)
