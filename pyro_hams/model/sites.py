"""Classify the sites of a Pyro trace, and compute their log densities."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any

import pyro.distributions as dist
import pyro.ops.integrator
import torch
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyro_hams.errors import ModelError
from pyro_hams.model.distribution_utils import broadcast_shapes, find_widest_parameter, unwrap
from pyro_hams.model.numerics.corrections import (
    RestrictedToSupport,
    allow_zero_rates,
    avoid_cancellation,
    correct_log_prob,
)
from pyro_hams.model.numerics.dtype_promotion import widen
from pyro_hams.model.numerics.mode import (
    DifferentiatesAProbability,
    StableNumericsMode,
    can_skip_stable_mode,
)
from pyro_hams.model.numerics.singularities import guard_families, guard_operations
from pyro_hams.model.transforms.supports import in_support

Site = dict[str, Any]
SAMPLED = "is_sampled"
"""If a model has sampled discrete sites, every site has this key, and it is true for those."""
GUARDED = "guarded"
"""If a model has singularity guards, every site holds ``Conventions.guarded`` under this key."""

# Torch's error for an invalid parameter or value begins with one of these.
_REFUSALS = ("Expected parameter", "Expected value argument", "Value of df=", "The parameter ")
# These are the (site, family, dtype) triples whose data a density refused in their own dtype. Later
# runs cast such data first, because the compiler cannot trace an attempt that fails.
_NEEDING_A_CAST: set[tuple[str, type, torch.dtype | None]] = set()


def iter_sample_sites(trace: Any, with_plates: bool = False) -> Iterator[Site]:
    """Yield the trace's sample sites. The sites that plates create are left out by default."""
    for site in trace.nodes.values():
        if site["type"] == "sample" and (with_plates or not site_is_subsample(site)):
            yield site


def iter_scored_sites(trace: Any) -> Iterator[Site]:
    """Yield the sites that contribute to the density: not deterministic ones, nor flat priors."""
    return filter(is_scored, iter_sample_sites(trace))


def is_scored(site: Site) -> bool:
    return site["mask"] is not False and getattr(site["fn"], "_mask", True) is not False


def is_enumerable(site: Site) -> bool:
    return bool(getattr(site["fn"], "has_enumerate_support", False)) and not site.get(SAMPLED)


def is_marginalized(site: Site) -> bool:
    """Whether the site is a discrete latent that is marginalized by enumeration."""
    return not site["is_observed"] and is_enumerable(site)


def is_discrete(site: Site) -> bool:
    try:
        return bool(site["fn"].support.is_discrete)
    except (AttributeError, NotImplementedError):
        return False


def find_masked_entries(site: Site, inside_events: bool = True) -> Tensor | None:
    """Return the entries of a latent site that a tensor mask leaves without a prior, or None.

    The result has the site's leading dimensions: those of the batch and, with ``inside_events``,
    any that ``to_event`` took from a masked distribution.
    """
    fn = site["fn"]
    masks = [(site["mask"], fn.batch_shape)]
    while fn is not unwrap(fn):
        masks.append((getattr(fn, "_mask", None), fn.batch_shape))
        if not inside_events:
            break
        fn = fn.base_dist
    shape = site["value"].shape[: site["value"].dim() - len(fn.event_shape)]
    found = [
        ~mask.bool()[(..., *[None] * (len(fn.batch_shape) - len(batch_shape)))]
        for mask, batch_shape in masks
        if isinstance(mask, Tensor)
    ]
    if not found or broadcast_shapes(shape, *(mask.shape for mask in found)) != shape:
        return None
    return reduce(torch.logical_or, found).expand(shape)


def log_prob(site: Site) -> Tensor:
    """Return the site's log density, masked and scaled, but not summed over its batch."""
    return dist.util.scale_and_mask(unweighted_log_prob(site), site["scale"], site["mask"])


def unweighted_log_prob(site: Site, restrict_to_support: bool = False) -> Tensor:
    """Return the site's log density, neither masked nor scaled.

    With ``restrict_to_support``, it is minus infinity outside the support, and its gradient there
    is finite.
    """
    fn, value, guarded = site["fn"], widen(site["value"]), site.get(GUARDED, frozenset())
    cast_key = site["name"], type(unwrap(fn)), getattr(value, "dtype", None)
    if cast_key in _NEEDING_A_CAST and (like := find_widest_parameter(fn)) is not None:
        value = value.to(like)

    def score() -> Tensor:
        own, at = (fn, value) if site["is_observed"] else avoid_cancellation(fn, value)
        own = allow_zero_rates(own) if SAMPLED in site else own
        own = guard_families(own, guarded)
        scorer = RestrictedToSupport(own) if restrict_to_support else correct_log_prob(own)
        return scorer.log_prob(at, *site["args"], **site["kwargs"])

    try:
        if can_skip_stable_mode(fn, value):
            return score()
        with torch.enable_grad():  # A normalizing flow's density may take derivatives.
            return _score_in_stable_mode(score, guarded)
    except (RuntimeError, ValueError, IndexError) as error:
        # A value outside the support can fail in other ways: a label beyond the last class, for
        # example, fails as an index.
        if (inside := in_support(fn, value)) is not None and not inside.all():
            raise ValueError(
                f"Expected value argument of {site['name']!r} in its support"
            ) from error
        like = find_widest_parameter(fn)
        if like is None or like.dtype == value.dtype or means_zero_density(error):
            error.add_note(f"Raised by the density of site {site['name']!r}.")
            raise
        # The data are integer, boolean or of another precision, so retry in the parameters' dtype.
        terms = unweighted_log_prob({**site, "value": value.to(like)}, restrict_to_support)
        _NEEDING_A_CAST.add(cast_key)
        return terms


def _score_in_stable_mode(score: Callable[[], Tensor], guarded: frozenset[str]) -> Tensor:
    """Call ``score`` in ``StableNumericsMode``, without exact logarithms if they break autograd."""
    try:
        with guard_operations(guarded), StableNumericsMode():
            return score()
    except DifferentiatesAProbability:
        with guard_operations(guarded), StableNumericsMode(exact_logs=False):
            return score()


@contextmanager
def ignore_singular_sample_warning() -> Iterator[None]:
    """Silence the false warning of a singular sample that torch's Wishart gives on valid draws."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Singular sample detected")
        yield


def means_zero_density(error: Exception) -> bool:
    """Whether an error marks a point that the posterior excludes, and not a fault in the model.

    Such errors are a failed factorization, a distribution that refuses its parameters or its value,
    and whatever was declared with ``pyro.ops.integrator.register_exception_handler``.
    """
    if isinstance(error, ModelError):
        return False
    if isinstance(error, ValueError) and str(error).startswith(_REFUSALS):
        return True
    declared = getattr(pyro.ops.integrator, "_EXCEPTION_HANDLERS", {}).values()
    return isinstance(error, torch.linalg.LinAlgError) or any(claims(error) for claims in declared)
