"""Whiten a site given the coordinates that come before it.

The site's energy is taken to be a sum of quadratics that are diagonal in one basis, and whose
weights follow the model's scales. Their sum has a mean and a precision, and the map is
``x = mean + z / √precision``. Neither depends on the site itself or on a later one, so the map
is a bijection with a triangular Jacobian, however badly the quadratics were fitted.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from pyro_hams.conditional.basis import Basis
from pyro_hams.conditional.warp import Warp

# A fitted polynomial may dip below zero, where the map would lose part of the posterior.
_LEAST_SHARE = 1e-6


class Scales(NamedTuple):
    """Coordinates whose powers weigh parts of the energy."""

    coordinates: Tensor
    bounded: Tensor  # Where true the coordinate is the scale's logit, and elsewhere its logarithm.
    reference: Tensor  # The logarithms at which every weight is one

    def log_ratios(self, position: Tensor) -> Tensor:
        chosen = position[self.coordinates]
        return torch.where(self.bounded, logsigmoid(chosen), chosen) - self.reference


class Shapes(NamedTuple):
    """Coordinates, such as an autoregression's coefficients, in which a prior is quadratic."""

    coordinates: Tensor
    rates: Tensor  # See ``shape_parameter``.
    reference: Tensor

    def monomials(self, position: Tensor) -> Tensor:
        """Every product of two of: one, and the parameters' offsets. The first is one."""
        offsets = shape_parameter(position[self.coordinates], self.rates) - self.reference
        factors = torch.cat([torch.ones_like(offsets[:1]), offsets])
        return (factors[:, None] * factors).flatten()


class Quadratic(NamedTuple):
    """Part of a site's energy, by its curvature and by its gradient at the site's centre.

    With ``shapes``, the next three fields have a first dimension more, over their monomials.
    """

    shares: Tensor  # (weights, size): how much of each entry follows each weight
    shapes: Shapes | None
    curvature: Tensor
    gradient: Tensor
    coupling: Tensor  # (given, size): how the gradient moves with the given coordinates


class Block(NamedTuple):
    """The map of one site. With ``by_site``, the site's own prior is one more quadratic."""

    site: str
    by_site: bool
    centre: Tensor
    given: tuple[str, ...]
    given_centre: Tensor
    powers: Tensor  # (weights, scales). The first row is zero: it weighs what follows no scale.
    quadratics: tuple[Quadratic, ...]
    basis: Basis | None
    # The powers of the scales by which the model multiplies a site that its author non-centred.
    # The quadratics, and the later blocks, then see the product.
    stretch: Tensor | None = None

    def factor(self, scales: Scales, position: Tensor) -> Tensor:
        assert self.stretch is not None
        return (self.stretch * scales.log_ratios(position)).sum().exp()


class Whitening(NamedTuple):
    """Blocks in the order in which they are applied: those by precision, then those by site."""

    sites: tuple[tuple[str, int], ...]  # Every latent site, with its number of coordinates
    scales: Scales
    blocks: tuple[Block, ...]
    warp: Warp | None = None  # Comes before them all.

    def describe(self) -> dict[str, str]:
        return {block.site: "by site" if block.by_site else "by precision" for block in self.blocks}


class Prior(NamedTuple):
    """A site's location and scale in one run of the model, over its flat coordinates."""

    loc: Tensor
    scale: Tensor  # (size,), or (groups, k, k) Cholesky factors

    @property
    def is_multivariate(self) -> bool:
        return self.scale.dim() > 1

    @property
    def widths(self) -> Tensor:
        """Each entry's scale given the entries before it."""
        return self.scale.diagonal(0, 1, 2).flatten() if self.is_multivariate else self.scale


def shape_parameter(coordinate: Tensor, rate: Tensor) -> Tensor:
    """The coordinate itself at a rate of 0, its logistic function at 1, and its tanh at 2."""
    return torch.where(rate > 0, (rate * coordinate).sigmoid(), coordinate)


class Mapped(NamedTuple):
    """A site's coordinates after the map, and the terms of log |dx/dz|."""

    result: Tensor
    log_dets: Tensor
    standardised: Tensor | None = None  # (x - loc) / scale, free of the rounding of x


def apply(
    block: Block,
    scales: Scales,
    position: Tensor,
    known: Mapping[str, Tensor],
    prior: Prior | None,
    source: Tensor,
    inverse: bool,
) -> Mapped:
    """Map whitened entries to the model's, or back.

    Only coordinates that no block maps are read from ``position``.
    """
    curvature, gradient = _summed(block, scales, position, known)
    if prior is None:
        return _by_precision(block, curvature, gradient, source, inverse)
    gradient = gradient + curvature * (prior.loc - block.centre)
    if block.stretch is not None:
        factor = block.factor(scales, position)
        curvature, gradient = factor.square() * curvature, factor * gradient
    by_site = _by_factor if prior.is_multivariate else _by_scale
    return by_site(prior, curvature, gradient, source, inverse)


def _summed(
    block: Block, scales: Scales, position: Tensor, known: Mapping[str, Tensor]
) -> tuple[Tensor, Tensor]:
    weights = (block.powers * scales.log_ratios(position)).sum(1, keepdim=True).exp()
    if block.given:
        offsets = torch.cat([known[site] for site in block.given]) - block.given_centre
    curvatures, gradients = [], []
    for shares, shapes, curvature, gradient, coupling in block.quadratics:
        gradient = gradient + offsets @ coupling if block.given else gradient
        if shapes is not None:
            monomials = shapes.monomials(position)
            curvature = torch.maximum(monomials @ curvature, _LEAST_SHARE * curvature.abs().amax(0))
            gradient = monomials @ gradient
        weight = (weights * shares).sum(0)
        curvatures.append(weight * curvature)
        gradients.append(weight * gradient)
    return sum(curvatures[1:], curvatures[0]), sum(gradients[1:], gradients[0])


def _by_scale(
    prior: Prior, curvature: Tensor, gradient: Tensor, source: Tensor, inverse: bool
) -> Mapped:
    """Non-centred where the curvature is zero, and centred where it is large."""
    shrinkage = (1 + curvature * prior.scale.square()).rsqrt()
    width = prior.scale * shrinkage
    if inverse:
        return Mapped((source - prior.loc) / width + width * gradient, width.log())
    standardised = shrinkage * (source - width * gradient)
    return Mapped(prior.loc + prior.scale * standardised, width.log(), standardised)


def _by_factor(
    prior: Prior, curvature: Tensor, gradient: Tensor, source: Tensor, inverse: bool
) -> Mapped:
    """The same for x = loc + L u, where u has the precision R Rᵀ."""
    lower, solve = prior.scale, torch.linalg.solve_triangular
    columns = (*lower.shape[:2], 1)
    identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
    root = torch.linalg.cholesky(identity + lower.mT @ (curvature.view(columns) * lower))
    shift = solve(root, lower.mT @ gradient.view(columns), upper=False)
    log_dets = (prior.widths / root.diagonal(0, 1, 2).flatten()).log()
    if inverse:
        standardised = solve(lower, (source - prior.loc).view(columns), upper=False)
        return Mapped((root.mT @ standardised + shift).flatten(), log_dets)
    standardised = solve(root.mT, source.view(columns) - shift, upper=True)
    return Mapped(prior.loc + (lower @ standardised).flatten(), log_dets, standardised.flatten())


def _by_precision(
    block: Block, curvature: Tensor, gradient: Tensor, source: Tensor, inverse: bool
) -> Mapped:
    width, basis = curvature.rsqrt(), block.basis
    log_dets = width.log() if basis is None else width.log() + basis.log_det / len(width)
    if inverse:
        offsets = source - block.centre
        modes = offsets if basis is None else basis.inverse(offsets[None])[0]
        return Mapped(modes / width + width * gradient, log_dets)
    modes = width * (source - width * gradient)
    return Mapped(block.centre + (modes if basis is None else basis.forward(modes)), log_dets)
