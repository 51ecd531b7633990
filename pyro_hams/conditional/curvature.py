"""Measure the parts of the energy that the fit needs, as NumPy arrays in float64.

A site's own block of the Hessian is a dense array if the site is small, and a sparse band if not.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.conditional.maps import Prior
from pyro_hams.conditional.plan import site_priors, size_of
from pyro_hams.dynamics.step import Potential
from pyro_hams.model.density import ModelDensity, Site, evaluating, gradient_of
from pyro_hams.preconditioners.hessian import hessian_products
from pyro_hams.preconditioners.linalg import on_host

_FEWEST_COLOURS = 8  # So that what lies outside a band is spread thin
_SAMPLED_COLUMNS = 12
_ROWS_IN_A_LOOP = 64  # A batched derivative makes torch import SymPy, in a quarter of a second.
_DAMPINGS = (0.0, 1e-6, 1e-4, 1e-2, 0.1, 1.0, 10.0, 1e3)


class Part(NamedTuple):
    """A part of the energy, to second order, as one site feels it."""

    gradient: np.ndarray
    coupling: np.ndarray  # (size, probed coordinates)
    hessian: Any

    def minus(self, other: "Part") -> "Part":
        return Part(*(mine - theirs for mine, theirs in zip(self, other, strict=True)))

    def times(self, factor: float) -> "Part":
        return Part(*(factor * piece for piece in self))


class Probes(NamedTuple):
    """Where to measure: whole columns at ``probed``, and a band for each site outside them."""

    scale: Tensor
    probed: np.ndarray
    slices: Mapping[str, slice]
    bandwidths: Mapping[str, int]


def measure(
    potential: Potential, points: Tensor, probes: Probes, sites: list[str]
) -> dict[str, Part]:
    """The whole energy, averaged over ``points``."""
    scale, probed = probes.scale, probes.probed
    gradient = _array(potential(points)[1].nanmean(0))
    columns = _columns(potential, points, scale, probed)
    parts = {}
    for site in sites:
        entries = probes.slices[site]
        if site in probes.bandwidths:
            hessian = _band(potential, points, scale, entries, probes.bandwidths[site])
        else:
            hessian = columns[entries][:, np.searchsorted(probed, np.r_[entries])]
        parts[site] = Part(gradient[entries], columns[entries], (hessian + hessian.T) / 2)
    return parts


def measure_priors(
    density: ModelDensity, points: Tensor, probes: Probes, sites: tuple[str, ...]
) -> dict[str, Part]:
    """Each site's own prior, averaged over ``points``. Its scale is taken as fixed."""
    totals: dict[str, list[Any]] = {site: [0, 0, 0] for site in sites}
    for point in points:
        with evaluating(gradient=True):
            position = point.clone().requires_grad_()
            found = site_priors(density, position)
            slopes = _slopes([found[site][1].loc for site in sites], position, probes.probed)
            for site, slope in zip(sites, slopes, strict=True):
                free = point[probes.slices[site]]
                gradient, precision = _own_prior(density, *found[site], free)
                coupling = -(precision @ slope.unflatten(0, precision.shape[:2])).flatten(0, 1)
                pieces = zip(totals[site], (gradient, coupling, precision), strict=True)
                totals[site] = [total + piece / len(points) for total, piece in pieces]
    return {
        site: Part(gradient.numpy(), coupling.numpy(), _diagonal(blocks, site in probes.bandwidths))
        for site, (gradient, coupling, blocks) in totals.items()
    }


def bandwidth_of(potential: Potential, point: Tensor, scale: Tensor, entries: slice) -> int:
    """The reach of a site's entries on each other, judged from a few of them."""
    # Neighbouring columns are among them, so that a stride cannot hide a kind of entry.
    chosen = np.linspace(entries.start, entries.stop - 2, _SAMPLED_COLUMNS // 2).astype(int)
    chosen = np.union1d(chosen, chosen + 1)
    sizes = np.abs(_columns(potential, point[None], scale, chosen) * _array(scale)[:, None])
    rows, columns = (sizes[entries] > 1e-3 * sizes[entries].max(0)).nonzero()
    return int(np.abs(rows + entries.start - chosen[columns]).max(initial=0))


def positive_definite(matrix: Any, bandwidth: int) -> tuple[Any, Any]:
    """The matrix, with its diagonal raised if need be, and a function that solves with it."""
    diagonal = matrix.diagonal()
    size = np.abs(diagonal) + 1e-12 * np.abs(diagonal).max()
    is_dense = isinstance(matrix, np.ndarray)
    for damping in _DAMPINGS:
        raised = torch.from_numpy(size - diagonal + damping * size)
        damped = matrix + _diagonal(raised[:, None, None], not is_dense)
        try:
            return damped, _dense_solver(damped) if is_dense else _band_solver(damped, bandwidth)
        except (np.linalg.LinAlgError, torch.linalg.LinAlgError):
            continue
    raise np.linalg.LinAlgError("no damping made the Hessian positive definite")


def _dense_solver(matrix: np.ndarray) -> Any:
    lower = torch.linalg.cholesky(torch.from_numpy(matrix))
    return lambda columns: torch.cholesky_solve(torch.from_numpy(columns), lower).numpy()


def _band_solver(matrix: Any, bandwidth: int) -> Any:
    from scipy.linalg import cho_solve_banded, cholesky_banded

    bands = [np.pad(matrix.diagonal(k), (0, k)) for k in range(bandwidth + 1)]
    factor = cholesky_banded(np.array(bands), lower=True, check_finite=False)
    return lambda columns: cho_solve_banded((factor, True), columns, check_finite=False)


def _own_prior(
    density: ModelDensity, site: Site, prior: Prior, free: Tensor
) -> tuple[Tensor, Tensor]:
    """The prior's gradient in the site's coordinates, and its Hessian as (groups, k, k) blocks."""
    if prior.is_multivariate:
        precision = torch.cholesky_inverse(on_host(prior.scale))
        offsets = on_host(free - prior.loc).view(len(precision), -1, 1)
        return (precision @ offsets).flatten(), precision
    free = free.to(site["value"]).reshape(site["value"].shape).clone().requires_grad_()
    bijection = density.call.bijection(site)
    value = bijection(free)
    log_density = (
        site["fn"].log_prob(value).sum() + bijection.log_abs_det_jacobian(free, value).sum()
    )
    (gradient,) = torch.autograd.grad(-log_density, free, create_graph=True)
    (curvature,) = torch.autograd.grad(gradient.sum(), free, materialize_grads=True)
    return on_host(gradient).flatten(), on_host(curvature).reshape(-1, 1, 1)


def _slopes(locs: list[Tensor], position: Tensor, probed: np.ndarray) -> tuple[Tensor, ...]:
    """The derivatives of each location by the probed coordinates."""
    joined = torch.cat([loc.to(position) for loc in locs])
    slopes = on_host(joined).new_zeros(len(joined), len(probed))
    if joined.requires_grad:
        # A product with the transposed Jacobian is linear, so its derivative is the Jacobian.
        weights = joined.new_tensor(np.random.default_rng(0).uniform(1, 2, len(joined)))
        total = joined @ weights.requires_grad_()
        (pulled,) = torch.autograd.grad(total, position, create_graph=True, materialize_grads=True)
        used = np.flatnonzero(_array(pulled)[probed])
        if len(used):
            slopes[:, used] = on_host(_jacobian(pulled[probed[used]], weights)).T
    return slopes.split([len(loc) for loc in locs])


def _jacobian(outputs: Tensor, inputs: Tensor) -> Tensor:
    if len(outputs) <= _ROWS_IN_A_LOOP:
        return torch.stack([gradient_of(row, inputs, retain_graph=True) for row in outputs])
    picks = torch.eye(len(outputs), dtype=outputs.dtype, device=outputs.device)
    return torch.autograd.grad(outputs, inputs, picks, is_grads_batched=True)[0]


def _columns(potential: Potential, points: Tensor, scale: Tensor, index: np.ndarray) -> np.ndarray:
    if not len(index):
        return np.zeros((len(scale), 0))
    directions = scale.new_zeros(len(index), len(scale))
    directions[np.arange(len(index)), index] = scale[index]
    return _array(hessian_products(potential, points, directions) / scale[index, None]).T


def _band(
    potential: Potential, points: Tensor, scale: Tensor, entries: slice, bandwidth: int
) -> Any:
    """Probe together the entries that share no neighbour."""
    from scipy.sparse import diags_array

    size = size_of(entries)
    colours = min(max(2 * bandwidth + 1, _FEWEST_COLOURS), size)
    place = np.arange(size)
    lengths = _array(scale[entries]) * np.random.default_rng(0).choice([-1, 1], size)
    directions = scale.new_zeros(colours, len(scale))
    directions[place % colours, place + entries.start] = scale.new_tensor(lengths)
    products = _array(hessian_products(potential, points, directions)[:, entries])
    offsets = range(-bandwidth, bandwidth + 1)
    columns = [place[max(k, 0) : size + min(k, 0)] for k in offsets]
    bands = [
        products[j % colours, j - k] / lengths[j] for k, j in zip(offsets, columns, strict=True)
    ]
    return diags_array(bands, offsets=list(offsets), format="csr")


def _diagonal(blocks: Tensor, sparse: bool) -> Any:
    """The block-diagonal matrix of (groups, k, k) blocks."""
    index = np.arange(blocks.shape[0] * blocks.shape[1]).reshape(blocks.shape[:2])
    rows, columns = (a.flatten() for a in np.broadcast_arrays(index[:, :, None], index[:, None]))
    if sparse:
        from scipy.sparse import csr_array

        return csr_array((blocks.numpy().flatten(), (rows, columns)))
    matrix = np.zeros((index.size, index.size))
    matrix[rows, columns] = blocks.numpy().flatten()
    return matrix


def _array(tensor: Tensor) -> np.ndarray:
    return on_host(tensor).numpy()
