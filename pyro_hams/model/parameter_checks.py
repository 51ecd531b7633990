"""Check that a distribution's parameters satisfy their constraints, without branching.

Pyro's validation raises on an invalid parameter, and with validation off the density's formula
returns a meaningless number. A sampler needs the density to be zero there. So these checks return
boolean masks, and never branch on a value, which lets the compiler trace them.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.distributions.utils import lazy_property
from torch.utils.weak import WeakTensorKeyDictionary

from pyro_hams.model.distribution_utils import undo_expansion, unwrap_constraint

_ROUNDING_EPSILONS = (
    # A bound may be missed by this many machine epsilons, since a probability that rounds to just
    # above one is no fault of the model.
    8
)
# This is the relative tolerance for equalities, such as symmetry or a sum of one. Sums and inverses
# of float32 matrices miss them by far more than a few epsilons, and a mistake in a model misses
# them by far more than this.
_EQUALITY_TOLERANCE = 1e-2
_FEWEST_ENTRIES_TO_CACHE = 4096  # Fewer entries take no longer to check than to look up.
_MASK_CACHE = WeakTensorKeyDictionary()
_FACTORS = (
    type(constraints.lower_cholesky),
    type(constraints.corr_cholesky),
    type(dist.constraints.unit_lower_cholesky),
)
_ORDERED = (dist.constraints.ordered_vector, dist.constraints.positive_ordered_vector)


class Condition(NamedTuple):
    """A requirement that must hold for a site's density to be positive."""

    subject: str  # This names what is checked, which is usually a parameter.
    holds: Tensor  # This mask has an entry for each member of the batch.
    depends_on_latents: bool = False  # The subject depends on continuous latents.


def iter_parameter_conditions(fn: Any) -> Iterator[Condition]:
    """Yield the conditions on the parameters of ``fn`` and of the distributions inside it."""
    if not isinstance(fn, Distribution):
        return
    if isinstance(fn, dist.MaskedDistribution):
        if fn._mask is not False:
            for found in iter_parameter_conditions(fn.base_dist):
                yield found if fn._mask is True else found._replace(holds=found.holds | ~fn._mask)
        return
    checked = {}
    for inner in _get_inner_distributions(fn):
        for name, holds, depends_on_latents in iter_parameter_conditions(inner):
            checked[name] = vars(inner).get(name)
            yield Condition(name, _reduce_to_batch(fn, inner, holds), depends_on_latents)
    for name, constraint, parameter in _iter_parameters(fn):
        if checked.get(name) is not parameter:
            # A distribution with this attribute has factorized its matrix already, and its
            # constructor would have raised if the matrix were not positive definite.
            factorised = "_unbroadcasted_scale_tril" in vars(fn)
            compact = undo_expansion(parameter, len(fn.batch_shape))
            for holds in check_with_cache(
                partial(check_constraint, factorised=factorised), constraint, compact
            ):
                holds = all_over_last(holds, holds.dim() - len(fn.batch_shape))
                yield Condition(name, holds, parameter.requires_grad)


def check_with_cache(
    check: Callable[[Any, Tensor], Iterable[Tensor]], constraint: Any, x: Tensor
) -> Iterable[Tensor]:
    """Return ``check(constraint, x)``, and cache it if ``x`` is a large tensor of data.

    A model that runs in Python would otherwise check the same data at every step.
    """
    if x.requires_grad or x.numel() < _FEWEST_ENTRIES_TO_CACHE or x.layout != torch.strided:
        return check(constraint, x)
    bounds = tuple(vars(unwrap_constraint(constraint)).values())
    if x.is_inference() or not all(isinstance(bound, int | float) for bound in bounds):
        return check(constraint, x)
    owner = x if x._base is None else x._base
    kind = type(unwrap_constraint(constraint)), constraint.event_dim, bounds
    key = kind, x._version, x.shape, x.stride(), x.storage_offset()
    if (known := _MASK_CACHE.get(owner)) is None or known[0] != key:
        known = _MASK_CACHE[owner] = key, list(check(constraint, x))
    return known[1]


def clear_check_cache() -> None:
    """Clear the cache before a new run, since it cannot detect an edit made through NumPy."""
    _MASK_CACHE.clear()


def check_constraint(constraint: Any, x: Tensor, factorised: bool = False) -> Iterator[Tensor]:
    """Yield masks that are all true where ``x`` satisfies the constraint, up to rounding.

    Counts need not be integers, since models relax them on purpose, as with a binomial's number of
    trials. ``factorised`` says that a matrix is already known to have a Cholesky factor.
    """
    if isinstance(constraint, constraints.independent):
        for holds in check_constraint(constraint.base_constraint, x, factorised):
            yield all_over_last(holds, constraint.reinterpreted_batch_ndims)
    elif constraint is constraints.real:
        return
    elif hasattr(constraint, "lower_bound") or hasattr(constraint, "upper_bound"):
        yield from _check_bounds(constraint, x)
    elif constraint is constraints.simplex:
        yield (x >= -_get_rounding_tolerance(x)).all(-1) & (
            (x.sum(-1) - 1).abs() < _EQUALITY_TOLERANCE
        )
    elif constraint in _ORDERED:
        yield from _check_ordered(constraint, x)
    elif isinstance(constraint, _FACTORS):
        yield from _check_cholesky_factor(constraint, x)
    elif constraint in (constraints.positive_definite, dist.constraints.corr_matrix):
        yield from _check_positive_definite(constraint, x, factorised)
    else:
        yield from _check_other(constraint, x)


def _check_bounds(constraint: Any, x: Tensor) -> Iterator[Tensor]:
    if (lower := getattr(constraint, "lower_bound", None)) is not None:
        yield x >= lower - _get_rounding_tolerance(x) * abs(lower)
    if (upper := getattr(constraint, "upper_bound", None)) is not None:
        yield x <= upper + _get_rounding_tolerance(x) * abs(upper)


def _check_ordered(constraint: Any, x: Tensor) -> Iterator[Tensor]:
    yield (x[..., 1:] >= x[..., :-1]).all(-1)
    if constraint is dist.constraints.positive_ordered_vector:
        yield x[..., 0] >= 0


def _check_cholesky_factor(constraint: Any, x: Tensor) -> Iterator[Tensor]:
    yield all_over_last(x.triu(1) == 0, 2) & (x.diagonal(0, -2, -1) > 0).all(-1)
    if constraint is constraints.corr_cholesky:
        yield _are_ones(x.square().sum(-1))
    elif constraint is dist.constraints.unit_lower_cholesky:
        yield _are_ones(x.diagonal(0, -2, -1))


def _check_positive_definite(constraint: Any, x: Tensor, factorised: bool) -> Iterator[Tensor]:
    diagonal = x.diagonal(0, -2, -1)
    size = diagonal[..., None] + diagonal[..., None, :]
    yield all_over_last((x - x.mT).abs() <= _EQUALITY_TOLERANCE * size, 2)
    if not factorised:
        yield torch.linalg.cholesky_ex(x).info == 0
    if constraint is dist.constraints.corr_matrix:
        yield _are_ones(diagonal)


def _check_other(constraint: Any, x: Tensor) -> Iterator[Tensor]:
    """Use the constraint's own check, if it has one."""
    try:
        yield constraint.check(x)
    except NotImplementedError:
        return


def all_over_last(holds: Tensor, dims: int) -> Tensor:
    """Reduce a mask with ``all`` over its last ``dims`` dimensions, or as many as it has."""
    for _ in range(min(dims, holds.dim())):
        holds = holds.all(-1)
    return holds


def _iter_parameters(fn: Any) -> Iterator[tuple[str, Any, Tensor]]:
    """Yield the constrained parameters that torch's validation would check.

    These are attributes and properties, except lazy properties that have not been computed.
    """
    try:
        declared = fn.arg_constraints
    except NotImplementedError:
        return
    for name, constraint in declared.items():
        if unwrap_constraint(constraint) is constraints.real or constraints.is_dependent(
            constraint
        ):
            continue
        if name in vars(fn) or not isinstance(getattr(type(fn), name, None), lazy_property):
            parameter = getattr(fn, name, None)
            if isinstance(parameter, Tensor) and parameter.layout == torch.strided:
                yield name, constraint, parameter


def _get_inner_distributions(fn: Any) -> list[Any]:
    """Return the distributions that the user passed to ``fn``.

    Those in private attributes are skipped, since they only repeat the parameters of ``fn``.
    """
    if isinstance(fn, torch.distributions.MixtureSameFamily):
        return [fn.mixture_distribution, fn.component_distribution]
    return [p for name, p in vars(fn).items() if isinstance(p, Distribution) and name[0] != "_"]


def _reduce_to_batch(fn: Any, inner: Any, holds: Tensor) -> Tensor:
    """Convert a mask over the batch of ``inner`` to one over the batch of ``fn``."""
    if isinstance(fn, dist.MaskedMixture):
        return holds | (fn.mask if inner is fn.component0 else ~fn.mask)
    if isinstance(fn, dist.DiscreteHMM):
        return all_over_last(holds, 2)  # The last two dimensions are time and state.
    if isinstance(fn, torch.distributions.MixtureSameFamily):
        return all_over_last(holds, int(inner is fn.component_distribution))
    if inner.batch_shape[: len(fn.batch_shape)] == fn.batch_shape:
        return all_over_last(holds, len(inner.batch_shape) - len(fn.batch_shape))
    return holds if isinstance(fn, ExpandedDistribution) else holds.all()


def _get_rounding_tolerance(x: Tensor) -> float:
    return _ROUNDING_EPSILONS * torch.finfo(x.dtype).eps if x.is_floating_point() else 0.0


def _are_ones(x: Tensor) -> Tensor:
    return ((x - 1).abs() < _EQUALITY_TOLERANCE).all(-1)
