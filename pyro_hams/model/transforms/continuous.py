"""Transforms from unconstrained coordinates onto the support of a continuous site.

Most sites use torch's ``biject_to``, as in Pyro. This module adds transforms for spheres, angles
and covariance matrices, and substitutes the more precise ones of ``stable.py``.
"""

import math
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import (
    ComposeTransform,
    IndependentTransform,
    Transform,
    biject_to,
    constraints,
)
from torch.nn.functional import softplus

from pyro_hams.model.distribution_utils import get_components, unwrap, unwrap_constraint
from pyro_hams.model.transforms.stable import (
    StableExpTransform,
    StableStickBreakingTransform,
    make_wide_interval_transform,
)
from pyro_hams.model.transforms.supports import (
    find_enclosing_support,
    has_hidden_support,
    is_plain_transformed,
)

# These kinds of site get other unconstrained coordinates than Pyro's. A checkpoint stores the names
# of those that its run uses, so a new kind leaves the meaning of stored positions as it is.
CUSTOM_TRANSFORMS = frozenset({"angle", "transformed distribution", "wide interval"})

_ANGLES = (torch.distributions.VonMises, dist.SineBivariateVonMises, dist.SineSkewed)
_BOUNDED = (
    constraints.simplex,
    constraints.corr_cholesky,
    dist.constraints.corr_matrix,
    dist.constraints.sphere,
)
# The auxiliary radius of a direction has this many more degrees of freedom than the space has
# dimensions. With none, the point would be a standard normal vector, and a concentrated direction
# would make a funnel with its neck at the origin. With many, the mass would lie in a thin shell,
# which a chain is slow to go round.
_EXTRA_RADIAL_FREEDOM = 8


def make_transform(fn: Any, custom: frozenset[str]) -> Transform:
    """Return the transform that the sampler uses, or raise ``NotImplementedError``.

    ``custom`` is the part of ``CUSTOM_TRANSFORMS`` that the run uses.
    """
    return make_custom_transform(fn, custom) or make_pyro_transform(fn)


def make_pyro_transform(fn: Any) -> Transform:
    """Return a transform with Pyro's coordinates, or ours for a support that Pyro has none for."""
    support = find_enclosing_support(fn)
    inner = unwrap_constraint(support)
    if inner is dist.constraints.sphere:
        transform: Transform = DirectionTransform()
    elif inner is constraints.simplex:
        transform = StableStickBreakingTransform()
    elif isinstance(unwrap(fn), torch.distributions.Gamma):
        transform = StableExpTransform()
    elif is_covariance(fn):
        transform = CovarianceTransform()
    elif isinstance(inner, type(constraints.lower_cholesky)):
        transform = CovarianceFactorTransform()
    else:
        return biject_to(support)
    return _extend_to_event(transform, fn)


def make_custom_transform(fn: Any, custom: frozenset[str]) -> Transform | None:
    """Return a transform of a kind in ``custom``, or None if the site keeps Pyro's coordinates.

    Angles and wide intervals have one. So does a ``TransformedDistribution`` that overstates its
    support or whose base has one: it uses the coordinates of its base.
    """
    inner = unwrap(fn)
    if "angle" in custom and _is_angle(inner):
        return _extend_to_event(AngleTransform(), fn)
    if (
        "transformed distribution" in custom
        and is_plain_transformed(inner)
        and (has_hidden_support(inner) or make_custom_transform(inner.base_dist, custom))
    ):
        if not all(transform.bijective for transform in inner.transforms):
            return None
        try:
            base = make_transform(inner.base_dist, custom)
            return _extend_to_event(ComposeTransform([base, *inner.transforms]), fn)
        except NotImplementedError:
            return None
    if "wide interval" not in custom:
        return None
    wide = make_wide_interval_transform(unwrap_constraint(find_enclosing_support(fn)), fn)
    return wide and _extend_to_event(wide, fn)


def is_covariance(fn: Any) -> bool:
    support = unwrap_constraint(find_enclosing_support(fn))
    return support in (constraints.positive_definite, constraints.positive_semidefinite)


def is_bounded(fn: Any) -> bool:
    """Whether the support is bounded, so that a flat density on it is proper."""
    support = unwrap_constraint(find_enclosing_support(fn))
    is_interval = hasattr(support, "lower_bound") and hasattr(support, "upper_bound")
    return is_interval or support in _BOUNDED or _is_angle(unwrap(fn))


def _is_angle(fn: Any) -> bool:
    parts = get_components(fn).values()
    return all(_is_angle(unwrap(part)) for part in parts) if parts else isinstance(fn, _ANGLES)


def _extend_to_event(transform: Transform, fn: Any) -> Transform:
    """Wrap the transform so that it covers all the event dimensions of ``fn``."""
    extra_dims = len(fn.event_shape) - transform.codomain.event_dim
    return IndependentTransform(transform, extra_dims) if extra_dims > 0 else transform


class DirectionTransform(Transform):
    """Projects a point onto the unit sphere, which no continuous bijection can cover.

    The radius is an auxiliary variable with a chi distribution, and its density takes the place of
    a Jacobian. The inverse draws a radius from that distribution, so a chain stays exact when its
    direction is set from outside, as in a Gibbs sweep.
    """

    domain = constraints.real_vector
    codomain = dist.constraints.sphere

    def _call(self, x: Tensor) -> Tensor:
        return x * x.square().sum(-1, keepdim=True).rsqrt()

    def _inverse(self, y: Tensor) -> Tensor:
        normal = y.new_empty(*y.shape[:-1], y.shape[-1] + _EXTRA_RADIAL_FREEDOM).normal_()
        return self._call(y) * normal.square().sum(-1, keepdim=True).sqrt()

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        square = x.square().sum(-1)
        return (_EXTRA_RADIAL_FREEDOM * square.log() - square) / 2


class AngleTransform(DirectionTransform):
    """Maps a point in the plane to its angle, from -π to π, so that a chain can wrap around."""

    codomain = constraints.real

    def _call(self, x: Tensor) -> Tensor:
        return torch.atan2(x[..., 1], x[..., 0])

    def _inverse(self, y: Tensor) -> Tensor:
        return DirectionTransform().inv(torch.stack([y.cos(), y.sin()], -1))

    def forward_shape(self, shape: torch.Size) -> torch.Size:
        return torch.Size(shape[:-1])

    def inverse_shape(self, shape: torch.Size) -> torch.Size:
        return torch.Size((*shape, 2))


def compute_log_radial_mass(transform: Transform, free_shape: torch.Size) -> float:
    """Return the log integral of the densities of a site's auxiliary radii, or zero without any."""
    while isinstance(transform, IndependentTransform | ComposeTransform):
        is_chain = isinstance(transform, ComposeTransform)
        if is_chain and not transform.parts:  # type: ignore[union-attr]
            return 0.0
        transform = transform.parts[0] if is_chain else transform.base_transform  # type: ignore[union-attr]
    if not isinstance(transform, DirectionTransform):
        return 0.0
    half = (free_shape[-1] + _EXTRA_RADIAL_FREEDOM) / 2
    return free_shape[:-1].numel() * ((half - 1) * math.log(2) + math.lgamma(half))


class CovarianceFactorTransform(Transform):
    """Builds a Cholesky factor from log standard deviations and partial correlations.

    The log standard deviations come first. The inverse tanh of each partial correlation follows,
    row by row, times the square root of the matrix's size. The correlations' coordinates do not
    depend on the variables' units. All the coordinates have light tails, and under a Wishart
    distribution with a diagonal scale they are independent.
    """

    domain = constraints.real_vector
    codomain: Any = constraints.lower_cholesky
    bijective = True

    def _call(self, x: Tensor) -> Tensor:
        log_scale, z = _split_coordinates(x)
        log_sech = _log_sech(z)
        eye = torch.eye(z.shape[-1], dtype=x.dtype, device=x.device)
        return (z.tanh() + eye) * (log_scale[..., None] + log_sech.cumsum(-1) - log_sech).exp()

    def _inverse(self, y: Tensor) -> Tensor:
        size = y.shape[-1]
        remaining = y.square().flip(-1).cumsum(-1).flip(-1).sqrt()
        rows, columns = torch.tril_indices(size, size, -1, device="cpu")
        z = (y[..., rows, columns] / remaining[..., rows, columns + 1]).asinh()
        return torch.cat([remaining[..., 0].log(), z * size**0.5], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self._log_jacobian(x, squared=False)

    def _log_jacobian(self, x: Tensor, squared: bool) -> Tensor:
        """Return the log Jacobian of the map onto the factor L, or onto L Lᵀ if ``squared``."""
        log_scale, z = _split_coordinates(x)
        size = z.shape[-1]
        index = torch.arange(size, dtype=x.dtype, device=x.device)
        # A scale and a partial correlation stretch every later entry of their row of the factor,
        # and in the matrix those of their column as well.
        last = torch.full_like(index, size) if squared else index
        constant = squared * size * math.log(2) - size * (size - 1) / 4 * math.log(size)
        partials = ((last[:, None] - index) * _log_sech(z)).sum((-2, -1))
        return ((last + 1) * log_scale).sum(-1) + partials + constant

    def forward_shape(self, shape: torch.Size) -> torch.Size:
        return torch.Size(
            (*shape[:-1], _infer_matrix_size(shape[-1]), _infer_matrix_size(shape[-1]))
        )

    def inverse_shape(self, shape: torch.Size) -> torch.Size:
        return torch.Size((*shape[:-2], shape[-1] * (shape[-1] + 1) // 2))


class CovarianceTransform(CovarianceFactorTransform):
    """Builds a positive-definite matrix from the coordinates of its Cholesky factor."""

    codomain = constraints.positive_definite

    def _call(self, x: Tensor) -> Tensor:
        factor = super()._call(x)
        product = factor @ factor.mT
        return (product + product.mT) / 2

    def _inverse(self, y: Tensor) -> Tensor:
        return super()._inverse(torch.linalg.cholesky(y))

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self._log_jacobian(x, squared=True)


def _split_coordinates(x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log scales, and the partial correlations' atanh as a strict lower triangle."""
    size = _infer_matrix_size(x.shape[-1])
    index = [
        [size + i * (i - 1) // 2 + j if j < i else 0 for j in range(size)] for i in range(size)
    ]
    triangle = x[..., torch.tensor(index, device=x.device)].tril(-1)
    # Without this division, the usual initial points would make a large matrix numerically
    # singular.
    return x[..., :size], triangle / size**0.5


def _log_sech(z: Tensor) -> Tensor:
    return (math.log(2) - z - softplus(-2 * z)).tril(-1)


def _infer_matrix_size(count: int) -> int:
    """Return the size of a matrix whose lower triangle has ``count`` entries."""
    return (math.isqrt(8 * count + 1) - 1) // 2
