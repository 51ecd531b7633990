"""Read a location and a scale, in unconstrained coordinates, from a site's distribution."""

from math import log, pi
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import constraints

from pyro_hams.conditional.maps import Prior
from pyro_hams.model.density import Site

_LARGEST_FACTOR = 1024  # The map factors a matrix of this size at every step.
_LINKS = ([td.ExpTransform], [td.SigmoidTransform])  # Each is also its support's bijection.


def prior_of(site: Site) -> Prior | None:
    """None if the site has no such family, or if a mask or a weight changes its prior."""
    fn = _without_event_dims(site["fn"])
    is_weighted = isinstance(site["scale"], Tensor) or site["scale"] != 1
    if is_weighted or not (site["mask"] is None or site["mask"] is True):
        return None
    shape = site["fn"].shape()
    if isinstance(fn, td.MultivariateNormal):
        if (size := shape[-1]) > _LARGEST_FACTOR:
            return None
        factors = fn.scale_tril.expand(*shape, size).reshape(-1, size, size)
        return Prior(fn.loc.expand(shape).reshape(-1), factors)
    found = _location_and_scale(fn)
    return found and Prior(*(part.expand(shape).reshape(-1) for part in found))


def prior_by_moments(site: Site, bijection: td.Transform, centre: Tensor) -> Prior:
    """For a site that a Python branch has given another family.

    A map that jumped at the branch would keep the chain on one side of it.
    """
    try:
        mean, spread = (m.expand(site["fn"].shape()) for m in (site["fn"].mean, site["fn"].stddev))
    except NotImplementedError:
        return Prior(centre, torch.ones_like(centre))
    while isinstance(bijection, td.transforms.IndependentTransform):
        bijection = bijection.base_transform
    loc = bijection.inv(mean)
    scale = (spread / bijection.log_abs_det_jacobian(loc, mean).exp()).reshape(-1)
    is_known = scale.isfinite() & (scale > 0)
    return Prior(torch.where(is_known, loc.reshape(-1), centre), torch.where(is_known, scale, 1))


def standard_log_prob(site: Site, standardised: Tensor) -> Tensor | None:
    """The log density of the site's family at location 0 and scale 1, if that is known for sure."""
    fn = _without_event_dims(site["fn"])
    if isinstance(fn, td.LogNormal) and type(fn).log_prob is td.LogNormal.log_prob:
        fn = fn.base_dist
    log_prob, zero = type(fn).log_prob, standardised.new_zeros(())
    if log_prob in (td.Normal.log_prob, td.MultivariateNormal.log_prob):
        return -(standardised.square() + log(2 * pi)) / 2
    if log_prob is td.StudentT.log_prob:
        df = fn.df.expand(site["fn"].shape()).reshape(-1).to(zero)
        return td.StudentT(df, zero, zero + 1, validate_args=False).log_prob(standardised)
    for family in (td.Cauchy, td.Laplace):
        if log_prob is family.log_prob:
            return family(zero, zero + 1, validate_args=False).log_prob(standardised)
    return None


def _location_and_scale(fn: Any) -> tuple[Tensor, Tensor] | None:
    # The mode and the curvature there, of the logarithm and of the logit.
    if isinstance(fn, td.Gamma):
        return (fn.concentration / fn.rate).log(), fn.concentration.rsqrt()
    if isinstance(fn, td.Beta):
        successes, failures = fn.concentration1, fn.concentration0
        return (successes / failures).log(), (1 / successes + 1 / failures).sqrt()
    if isinstance(fn, td.TransformedDistribution) and [*map(type, fn.transforms)] in _LINKS:
        fn = _without_event_dims(fn.base_dist)
    parts = vars(fn).get("loc"), vars(fn).get("scale")
    if not (isinstance(parts[0], Tensor) and isinstance(parts[1], Tensor)):
        return None
    return (parts[0], parts[1]) if fn.support is constraints.real else None


def _without_event_dims(fn: Any) -> Any:
    while isinstance(fn, torch.distributions.Independent):
        fn = fn.base_dist
    return fn
