"""Fit the blocks to the energy's second-order expansion about a few points.

Sites are integrated out of that Gaussian from the last to the first, so that each is whitened
given the earlier ones, whatever the later ones do. What remains of a site's energy is split into
its prior and the rest, and each part is made diagonal about the site's conditional mean. The mean
is then exact at the reference scales, even along the ridge that crossed effects leave.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.conditional.basis import FittedBasis, fit_basis, segment_length
from pyro_hams.conditional.curvature import (
    Part,
    Probes,
    bandwidth_of,
    measure,
    measure_priors,
    positive_definite,
)
from pyro_hams.conditional.maps import Block, Quadratic, Scales, Shapes, Whitening
from pyro_hams.conditional.plan import Plan, site_priors, size_of, slices_of
from pyro_hams.conditional.weights import Weight, measure_weights
from pyro_hams.engine.target import Target
from pyro_hams.model.density import ModelDensity, evaluating
from pyro_hams.preconditioners.linalg import on_host, placed_like

# Sites are probed in full, and so can be conditioned on, while their columns of the Hessian have
# this many entries in all. That bounds both the fit's cost and what the couplings add to a step.
_PROBED_ENTRIES = 2**18
_FEWEST_PROBED = 16
_WEAK_COUPLING = 1e-3  # As a correlation. Weaker ones are errors of the differences.


class _Conditional(NamedTuple):
    """A site's energy once the later sites are gone, and the mean that it has given the earlier."""

    total: Part
    mean: np.ndarray  # (size, 1 + probed): the offset from the centre, then its slopes
    variance: np.ndarray | None


def fit_whitening(plan: Plan, target: Target, points: Tensor, scale: Tensor) -> Whitening | None:
    """``scale`` holds rough conditional widths. Return None if no site could be fitted."""
    slices = slices_of(target.layout)
    is_held = plan.is_scale.clone()
    for site in plan.sites:
        is_held[slices[site]] = False
    points = torch.where(is_held, points.median(0).values, points)
    centre = points.mean(0)
    probes = _probes(plan, target, centre, scale, is_held.cpu().numpy())
    sites = [s for s in plan.sites if s in plan.by_site or _has_basis(s, probes)]
    if not sites:
        return None

    coordinates = {s.coordinate: s.bounded for s in (*plan.scalings, *plan.stretches)}
    measured = measure(target, points, probes, sites)
    scalings = [scaling for scaling in plan.scalings if scaling.site in sites]
    priors = {}
    if plan.by_site:
        assert isinstance(target.density, ModelDensity)
        priors = measure_priors(target.density, points, probes, plan.by_site)
    # Differences of gradients resolve no smaller share of a curvature than this.
    resolution = 1e-4 if all(s.dtype == torch.float64 for s in target.layout.latents) else 1e-2

    remaining, blocks = dict(measured), []
    is_given = ~plan.is_scale.cpu().numpy()[probes.probed]
    for site in reversed(sites):
        is_given &= ~np.isin(probes.probed, np.r_[slices[site]])
        conditional = _integrate_out(site, remaining, probes, is_given)
        weights = measure_weights(target, centre, probes, scalings, list(coordinates), site)
        found = measured[site], conditional, weights, is_given, resolution
        if site in priors:
            quadratics, basis = _by_site(priors[site], *found), None
        else:
            quadratics, basis = _by_precision(probes.bandwidths.get(site), *found)
        powers = np.array([np.zeros(len(coordinates)), *(w.powers for w in weights)])
        given = _given_sites(conditional, probes, is_given)
        block = _block(site, site in priors, centre, probes, given, powers, quadratics, basis)
        if stretch := {s.coordinate: s.power for s in plan.stretches if s.site == site}:
            block = block._replace(
                stretch=centre.new_tensor([stretch.get(c, 0) for c in coordinates])
            )
        blocks.append(block)

    index = torch.tensor([*coordinates], dtype=torch.int64, device="cpu")
    bounded = torch.tensor([*coordinates.values()], dtype=torch.bool, device="cpu")
    scales = Scales(index, bounded, on_host(centre).new_zeros(len(index)))
    scales = scales._replace(reference=scales.log_ratios(on_host(centre)))
    sizes = tuple((name, size_of(entries)) for name, entries in slices.items())
    return placed_like(Whitening(sizes, scales, tuple(reversed(blocks))), centre)


def _probes(plan: Plan, target: Target, centre: Tensor, scale: Tensor, held: np.ndarray) -> Probes:
    slices = slices_of(target.layout)
    probed: list[int] = []
    room, bandwidths = max(_PROBED_ENTRIES // len(centre), _FEWEST_PROBED), {}
    for site in sorted(slices, key=lambda name: size_of(slices[name])):
        entries = np.r_[slices[site]][~held[slices[site]]].tolist()
        is_long_field = site in plan.by_precision and segment_length(len(entries), 1) != 0
        if len(probed) + len(entries) <= room and not is_long_field:
            probed += entries
        elif site in plan.by_precision:
            bandwidths[site] = bandwidth_of(target, centre, scale, slices[site])
        elif site in plan.by_site:
            with evaluating(gradient=True):
                prior = site_priors(target.density, centre.clone().requires_grad_())[site][1]
            bandwidths[site] = prior.scale.shape[-1] - 1 if prior.is_multivariate else 0
    return Probes(scale, np.array(sorted(probed), dtype=np.int64), slices, bandwidths)


def _has_basis(site: str, probes: Probes) -> bool:
    bandwidth = probes.bandwidths.get(site)
    return not bandwidth or segment_length(size_of(probes.slices[site]), bandwidth) is not None


def _integrate_out(
    site: str, remaining: dict[str, Part], probes: Probes, is_given: np.ndarray
) -> _Conditional:
    """Remove a site from ``remaining``, and pass what it knows on to the others."""
    part = remaining.pop(site)
    hessian, solve = positive_definite(part.hessian, probes.bandwidths.get(site, 0))
    solved = -solve(np.column_stack([part.gradient, part.coupling]))
    own_columns = np.isin(probes.probed, np.r_[probes.slices[site]])
    for name, other in remaining.items():
        columns = np.isin(probes.probed, np.r_[probes.slices[name]])
        if columns.any():
            change = part.coupling[:, columns].T @ solved
            new_hessian = other.hessian + change[:, 1:][:, columns]
        elif own_columns.any():
            change, new_hessian = other.coupling[:, own_columns] @ solved, other.hessian
        else:
            continue
        remaining[name] = Part(
            other.gradient + change[:, 0], other.coupling + change[:, 1:], new_hessian
        )
    is_dense = isinstance(hessian, np.ndarray)
    variance = solve(np.eye(len(solved))).diagonal() if is_dense else None
    return _Conditional(part._replace(hessian=hessian), solved * np.r_[True, is_given], variance)


def _by_site(
    prior: Part,
    measured: Part,
    conditional: _Conditional,
    weights: list[Weight],
    is_given: np.ndarray,
    resolution: float,
) -> list[Quadratic]:
    rest, own = conditional.total.minus(prior), prior.hessian.diagonal()
    curvature = rest.hessian.diagonal()
    if conditional.variance is not None and _is_diagonal(prior.hessian):
        # Where the data tie entries together, the prior holds more than the diagonal shows.
        curvature = 1 / conditional.variance - own
    curvature = np.where(curvature > resolution * np.abs(own), curvature, 0)
    parts = [weight.part.hessian.diagonal() for weight in weights]
    shares = _shares(parts, measured.hessian.diagonal() - own)
    pull = _pull(rest, conditional.mean, is_given) - curvature[:, None] * conditional.mean
    return [_quadratic(shares, None, curvature, pull * (curvature > 0)[:, None])]


def _by_precision(
    bandwidth: int | None,
    measured: Part,
    conditional: _Conditional,
    weights: list[Weight],
    is_given: np.ndarray,
    resolution: float,
) -> tuple[list[Quadratic], FittedBasis | None]:
    total, mean = conditional.total, conditional.mean
    fields = [w.part.hessian for w in weights if not _is_diagonal(w.part.hessian)]
    basis, modes = None, mean
    if fields or not _is_diagonal(total.hessian):
        # Unequal factors keep the modes of two priors apart.
        parts = fields or [weight.part.hessian for weight in weights]
        prior = sum(part / (1 + k) for k, part in enumerate(parts))
        basis = fit_basis(prior, total.hessian, bandwidth or len(mean))
        modes = basis.basis.inverse(torch.from_numpy(mean.T)).numpy().T

    def diagonal(part: Part) -> np.ndarray:
        return part.hessian.diagonal() if basis is None else basis.diagonal_of(part.hessian)

    def diagonalised(part: Part) -> tuple[np.ndarray, np.ndarray]:
        curvature, pull = diagonal(part), _pull(part, mean, is_given)
        pull = pull if basis is None else basis.transpose(pull)
        return curvature, pull - curvature[:, None] * modes

    def quadratic(
        shares: np.ndarray, parts: list[Part], least: float, weight: Weight | None = None
    ) -> Quadratic:
        curvatures, pulls = map(np.array, zip(*map(diagonalised, parts), strict=True))
        # A pull with no curvature to stop it would grow without bound with the scale.
        is_felt = curvatures.max(0) > least * diagonal(total)
        curvatures, pulls = curvatures * is_felt, pulls * is_felt[:, None]
        if weight is None or weight.shapes is None:
            return _quadratic(shares, None, curvatures[0], pulls[0])
        polynomials = (np.tensordot(weight.interpolation, a, 1) for a in (curvatures, pulls))
        return _quadratic(shares, weight.shapes, *polynomials)

    quadratics, rest, shared = [], total, []
    for row, weight in enumerate(weights, start=1):
        shared.append(diagonal(weight.part) * (not weight.is_exclusive))
        if weight.is_exclusive:
            shares = np.eye(1 + len(weights))[:, [row]]
            quadratics.append(quadratic(shares, weight.parts, resolution**2, weight))
            rest, measured = rest.minus(weight.part), measured.minus(weight.part)
    return [*quadratics, quadratic(_shares(shared, diagonal(measured)), [rest], resolution)], basis


def _pull(part: Part, mean: np.ndarray, is_given: np.ndarray) -> np.ndarray:
    """The part's gradient at the conditional mean, and then its slopes."""
    return np.column_stack([part.gradient, part.coupling * is_given]) + part.hessian @ mean


def _quadratic(
    shares: np.ndarray, shapes: Shapes | None, curvature: np.ndarray, pull: np.ndarray
) -> Quadratic:
    columns = torch.from_numpy(pull).mT
    gradient, coupling = columns[..., 0, :], columns[..., 1:, :]
    return Quadratic(
        torch.from_numpy(shares), shapes, torch.from_numpy(curvature), gradient, coupling
    )


def _shares(parts: list[np.ndarray], whole: np.ndarray) -> np.ndarray:
    """Rows that sum to one: the share of ``whole`` that is in no part, then that in each."""
    if not parts:
        return np.ones((1, 1))
    sizes = np.clip(parts, 0, None)
    shares = sizes / np.maximum(np.maximum(whole, sizes.sum(0)), 1e-300)
    return np.vstack([np.clip(1 - shares.sum(0), 0, None), shares])


def _is_diagonal(matrix: Any) -> bool:
    diagonal = np.abs(matrix.diagonal()).sum()
    return bool(abs(matrix).sum() - diagonal <= _WEAK_COUPLING * diagonal)


def _given_sites(conditional: _Conditional, probes: Probes, is_given: np.ndarray) -> list[str]:
    total = conditional.total
    widths = on_host(probes.scale).numpy()[probes.probed]
    correlations = np.abs(total.coupling) * widths / np.sqrt(total.hessian.diagonal())[:, None]
    coupled = probes.probed[is_given & (correlations.max(0) > _WEAK_COUPLING)]
    return [
        site for site, entries in probes.slices.items() if np.isin(np.r_[entries], coupled).any()
    ]


def _block(
    site: str,
    by_site: bool,
    centre: Tensor,
    probes: Probes,
    given: list[str],
    powers: np.ndarray,
    quadratics: list[Quadratic],
    basis: FittedBasis | None,
) -> Block:
    """Lay the couplings out over the whole of the given sites."""
    index = _entries_of(given, probes.slices)
    placement = torch.from_numpy(index[:, None] == probes.probed).double()

    def laid_out(quadratic: Quadratic) -> Quadratic:
        return quadratic._replace(coupling=placement @ quadratic.coupling)

    return Block(
        site=site,
        by_site=by_site,
        centre=centre[probes.slices[site]],
        given=tuple(given),
        given_centre=centre[index],
        powers=torch.from_numpy(powers),
        quadratics=tuple(map(laid_out, quadratics)),
        basis=None if basis is None else basis.basis,
    )


def _entries_of(sites: list[str], slices: Mapping[str, slice]) -> np.ndarray:
    return np.concatenate([np.zeros(0, dtype=np.int64), *(np.r_[slices[site]] for site in sites)])
