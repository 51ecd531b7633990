"""Maps from unconstrained coordinates onto the values of a site."""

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

from pyro_hams.model.distribution_utils import elementwise, get_components, unwrapped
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

_ANGLES = (torch.distributions.VonMises, dist.SineBivariateVonMises, dist.SineSkewed)
_BOUNDED = (
    constraints.simplex,
    constraints.corr_cholesky,
    dist.constraints.corr_matrix,
    dist.constraints.sphere,
)
# With none, the radius would be a normal vector's, and a well-known direction would make a funnel
# with its neck at the origin. With many, the shell would be thin and a chain slow to go round it.
_EXTRA_RADIAL_FREEDOM = 8


def make_transform(fn: Any, shifts_intervals: bool = True) -> Transform:
    """The map that the sampler uses. Raises ``NotImplementedError`` if there is none."""
    return make_custom_transform(fn, shifts_intervals) or make_pyro_transform(fn)


def make_pyro_transform(fn: Any) -> Transform:
    """Pyro's own map, or one onto a support for which it has none."""
    support = find_enclosing_support(fn)
    inner = elementwise(support)
    if inner is dist.constraints.sphere:
        transform: Transform = DirectionTransform()
    elif inner is constraints.simplex:
        transform = StableStickBreakingTransform()
    elif isinstance(unwrapped(fn), torch.distributions.Gamma):
        transform = StableExpTransform()
    elif is_covariance(fn):
        transform = CovarianceTransform()
    elif isinstance(inner, type(constraints.lower_cholesky)):
        transform = CovarianceFactorTransform()
    else:
        return biject_to(support)
    return _extend_to_event(transform, fn)


def make_custom_transform(fn: Any, shifts_intervals: bool = True) -> Transform | None:
    """A map with other coordinates than Pyro's: for angles, chains and wide intervals."""
    inner = unwrapped(fn)
    if _is_angle(inner):
        return _extend_to_event(AngleTransform(), fn)
    if is_plain_transformed(inner) and (
        has_hidden_support(inner) or make_custom_transform(inner.base_dist, shifts_intervals)
    ):
        if not all(transform.bijective for transform in inner.transforms):
            return None
        try:
            base = make_transform(inner.base_dist, shifts_intervals)
            return _extend_to_event(ComposeTransform([base, *inner.transforms]), fn)
        except NotImplementedError:
            return None
    wide = (
        make_wide_interval_transform(elementwise(find_enclosing_support(fn)), fn)
        if shifts_intervals
        else None
    )
    return wide and _extend_to_event(wide, fn)


def is_covariance(fn: Any) -> bool:
    support = elementwise(find_enclosing_support(fn))
    return support in (constraints.positive_definite, constraints.positive_semidefinite)


def is_bounded(fn: Any) -> bool:
    """Whether a flat density is proper."""
    support = elementwise(find_enclosing_support(fn))
    is_interval = hasattr(support, "lower_bound") and hasattr(support, "upper_bound")
    return is_interval or support in _BOUNDED or _is_angle(unwrapped(fn))


def _is_angle(fn: Any) -> bool:
    parts = get_components(fn).values()
    return all(_is_angle(unwrapped(part)) for part in parts) if parts else isinstance(fn, _ANGLES)


def _extend_to_event(transform: Transform, fn: Any) -> Transform:
    extra_dims = len(fn.event_shape) - transform.codomain.event_dim
    return IndependentTransform(transform, extra_dims) if extra_dims > 0 else transform


class DirectionTransform(Transform):
    """Projects a point onto the unit sphere, which no one-to-one map covers without a seam.

    The radius is an auxiliary variable with a chi distribution, and its density takes the place of
    a Jacobian. The inverse draws a radius, so that setting a direction keeps a chain exact.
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
    """The direction of a point in the plane, from -π to π."""

    codomain = constraints.real

    def _call(self, x: Tensor) -> Tensor:
        return torch.atan2(x[..., 1], x[..., 0])

    def _inverse(self, y: Tensor) -> Tensor:
        return DirectionTransform().inv(torch.stack([y.cos(), y.sin()], -1))

    def forward_shape(self, shape: torch.Size) -> torch.Size:
        return torch.Size(shape[:-1])

    def inverse_shape(self, shape: torch.Size) -> torch.Size:
        return torch.Size((*shape, 2))


class CovarianceFactorTransform(Transform):
    """A Cholesky factor from the log standard deviations, then the partial correlations by row.

    These coordinates ignore the variables' units and have light tails, and under a Wishart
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
    """A positive-definite matrix, in the coordinates of its factor."""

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
    """The log scales, and a strictly lower triangle of the inverse tanh of partial correlations."""
    size = _infer_matrix_size(x.shape[-1])
    index = [
        [size + i * (i - 1) // 2 + j if j < i else 0 for j in range(size)] for i in range(size)
    ]
    triangle = x[..., torch.tensor(index, device=x.device)].tril(-1)
    # Without the factor, the usual starts would make a large matrix singular.
    return x[..., :size], triangle / size**0.5


def _log_sech(z: Tensor) -> Tensor:
    return (math.log(2) - z - softplus(-2 * z)).tril(-1)


def _infer_matrix_size(count: int) -> int:
    return (math.isqrt(8 * count + 1) - 1) // 2
