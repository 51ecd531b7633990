"""Monotone transforms of single coordinates, which shorten their long tails.

A long tail beside a narrow bulk is slow to cross, since the bulk limits the step size. The chain
therefore samples u in place of such a coordinate x = f(u). ``TailTransform`` applies f to some
coordinates of a position, and each of its subclasses supplies one f, with its derivative and its
inverse. These transforms act only on coordinates that are in no latent field.

Checkpoints and tuned settings hold positions and mass matrices in u, so each f must stay as it is.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import log
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Dirichlet
from torch.nn.functional import softplus

from pyro_hams import thresholds
from pyro_hams.compiler.ir.rewriting import constant, evaluate_rows, gather
from pyro_hams.compiler.ir.sparse_program import concatenate, scatter
from pyro_hams.compiler.ir.values import Value
from pyro_hams.compiler.passes.autodiff import gradient
from pyro_hams.devices import find_median
from pyro_hams.model.density import ModelDensity, evaluation_mode, unwrap
from pyro_hams.target.target import Target


class TailTransform(ABC):
    """A bijection x = f(u) of each of the ``coordinates``, which leaves the others as they are."""

    __slots__ = ()
    coordinates: Tensor

    def fit(self, fitted: "ScaleTransform | None") -> np.ndarray:
        """Return the parameters of f, given what warm-up has fitted."""
        return np.zeros(0)

    def forward(self, position: Value, parameters: Value) -> tuple[Value, Value]:
        """Return the position with these coordinates mapped from u to x, and log |dx/du|."""
        indices = self.coordinates.cpu().numpy()
        x, log_derivatives = self._forward_entries(gather(position, indices), parameters)
        return scatter(position, indices, x), log_derivatives.reduce("sum")

    def inverse(self, position: Value, parameters: Value) -> Value:
        """Return the position with these coordinates mapped from x to u."""
        indices = self.coordinates.cpu().numpy()
        u = self._inverse_entries(gather(position, indices), parameters)
        return scatter(position, indices, u)

    @abstractmethod
    def _forward_entries(self, u: Value, parameters: Value) -> tuple[Value, Value]:
        """Return f(u) and log |f'(u)|, entry by entry."""

    @abstractmethod
    def _inverse_entries(self, x: Value, parameters: Value) -> Value:
        """Return the u at which f(u) = x, entry by entry."""


class ScaleTransform(NamedTuple):
    """The fitted numbers of a ``ScaleMap``, for those ``coordinates`` that it helps."""

    coordinates: Tensor
    # A sign of 1 marks a long lower tail, as a scale has, and -1 a long upper one, as a precision
    # has.
    signs: Tensor
    log_knees: Tensor
    rates: Tensor


@dataclass(frozen=True)
class ScaleMap(TailTransform):
    """The transform ``exp(sign * x) = knee * ((1 + exp(u))**rate - 1)``, which shortens one tail.

    Once the latent field is reparameterized, nothing but the prior keeps its scale away from zero,
    so the logarithm x of that scale has a long tail. In the bulk u is linear in ``log(scale +
    knee)``, and the whole tail lies within a few units of u = 0. Warm-up fits the parameters of
    each hyperparameter, and takes the median of the scale for the knee. A rate of one marks a
    coordinate that is left as it is.
    """

    coordinates: Tensor

    def fit(self, fitted: ScaleTransform | None) -> np.ndarray:
        own = self.coordinates.cpu().numpy()
        parameters = np.repeat([[1.0], [0.0], [1.0]], len(own), 1)
        if fitted is not None:
            coordinates, *numbers = (each.cpu().numpy() for each in fitted)
            _, places, chosen = np.intersect1d(own, coordinates, return_indices=True)
            parameters[:, places] = np.stack(numbers)[:, chosen]
        return parameters.ravel()

    def _forward_entries(self, u: Value, parameters: Value) -> tuple[Value, Value]:
        signs, log_knees, rates = _split_in_three(parameters)
        clamped = u.maximum(_find_linear_limit(u))
        exponent = rates * _softplus(clamped)
        log_fraction = (-(-exponent).apply("expm1")).apply("log")
        x = signs * (log_knees + exponent + log_fraction + (u - clamped))
        log_derivative = rates.apply("log") - _softplus(-clamped) - log_fraction
        return rates.eq(1).where(u, x), rates.eq(1).where(0, log_derivative)

    def _inverse_entries(self, x: Value, parameters: Value) -> Value:
        signs, log_knees, rates = _split_in_three(parameters)
        log_ratio = signs * x - log_knees
        clamped = log_ratio.maximum(_find_linear_limit(x) + rates.apply("log"))
        exponent = _softplus(clamped) / rates
        u = exponent + (-(-exponent).apply("expm1")).apply("log") + (log_ratio - clamped)
        return rates.eq(1).where(x, u)


def _split_in_three(vector: Value) -> list[Value]:
    return [vector.reshape((3, vector.size // 3)).select(0, k) for k in range(3)]


class _SinhFields(NamedTuple):
    coordinates: Tensor
    sites: dict[str, str]  # This describes each transformed site, as ``Stage.sites`` does.


class SinhTransform(_SinhFields, TailTransform):
    """The transform ``x = knee * sinh(u / knee)``, which shortens both tails.

    Under a Dirichlet prior of concentration c, the logit of an entry that no data support has an
    exponential tail of length 1/c, beside a sharply curved region of width one near zero. A learnt
    c turns that into a funnel. This transform is near the identity in the curved region and makes
    the tail logarithmic, so that a change of c only shifts it. It has nothing to fit.
    """

    __slots__ = ()

    @property
    def summary(self) -> tuple[str, str]:
        """The choice and the reason for it, as the decision log reports them."""
        choice = ", ".join(f"{site} {how}" for site, how in self.sites.items())
        return choice, f"the tails of {len(self.coordinates)} simplex coordinates are shortened"

    def _forward_entries(self, u: Value, parameters: Value) -> tuple[Value, Value]:
        knee = thresholds.SINH_TRANSFORM_KNEE
        growth = (u / knee).apply("exp")
        return knee / 2 * (growth - 1 / growth), ((growth + 1 / growth) / 2).apply("log")

    def _inverse_entries(self, x: Value, parameters: Value) -> Value:
        return thresholds.SINH_TRANSFORM_KNEE * (x / thresholds.SINH_TRANSFORM_KNEE).apply("asinh")


def fit_scale_transform(
    coordinates: Tensor,
    positions: Tensor,
    gradients: Tensor,
    old: ScaleTransform | None,
    effective: float,
) -> ScaleTransform | None:
    """Fit a transform for some ``coordinates``, or return None if it would help none of them.

    ``positions`` are draws in the sampler's coordinates, to which ``old`` is yet to be applied, and
    ``gradients`` are the energy's at them. ``effective`` is their effective sample size.
    """
    draws, slopes = _undo_scale_transform(coordinates, positions, gradients, old)
    # The error is that of the skewness of so many independent normal draws.
    widths, error = draws.std(0), (6 / effective) ** 0.5
    standard = (draws - draws.mean(0)) / widths
    skewness = (standard**3).mean(0)
    # The long tail is the one of lower curvature, which the gradients show even where the skewness
    # is unclear. By Stein's identities this is the covariance of the curvature with the coordinate.
    # Removing the gradient's linear part changes only its noise.
    residuals = slopes - standard * (slopes * standard).mean(0)
    terms = slopes * residuals * standard
    stiffening = terms.mean(0) / terms.std(0) * effective**0.5
    is_clearer = (skewness.abs() < 2 * error) & (stiffening.abs() > skewness.abs() / error)
    is_lower = torch.where(is_clearer, stiffening > 0, skewness < 0)
    signs = torch.where(is_lower, 1.0, -1.0).to(draws)
    # The transform changes the skewness by about the coordinate's width. If neither that nor the
    # skewness exceeds its standard error, the sign is a guess, and a wrong one lengthens the tail.
    is_resolved = torch.maximum(skewness.abs(), widths) > error
    log_knees = find_median(signs * draws)
    deviations = softplus(signs * draws - log_knees).std(0)
    rates = deviations / thresholds.SCALE_TRANSFORM_UNITS_PER_DEVIATION
    kept = is_resolved & (rates > 0) & (rates < 1)
    return (
        ScaleTransform(coordinates[kept], signs[kept], log_knees[kept], rates[kept])
        if kept.any()
        else None
    )


def is_nearer_gaussian(
    coordinates: Tensor,
    positions: Tensor,
    gradients: Tensor,
    old: ScaleTransform | None,
    new: ScaleTransform,
) -> bool:
    """Return whether ``new`` leaves the draws nearer to a Gaussian than ``old`` does.

    The other arguments are those of ``fit_scale_transform``. A transform of single coordinates
    can also harm, since it bends a straight ridge between them.
    """
    x, slopes = _undo_scale_transform(coordinates, positions, gradients, old)
    parameters, transform = ScaleMap(coordinates).fit(new), ScaleMap(torch.arange(x.shape[1]))

    def invert(row: Value) -> Value:
        return transform.inverse(row, constant(row.node.graph, parameters, row.dtype))

    u = x.new_tensor(evaluate_rows(invert, x))
    _, stretch, bend = _differentiate_scale_map(parameters, u)
    before = _measure_fisher_divergence(positions[:, coordinates], gradients[:, coordinates])
    return _measure_fisher_divergence(u, slopes * stretch - bend) < before


def _measure_fisher_divergence(draws: Tensor, gradients: Tensor) -> float:
    """Return half the Fisher divergence from a standard normal, after the best affine map."""
    draws, gradients = (t.cpu().double() - t.cpu().double().mean(0) for t in (draws, gradients))
    if not (draws.isfinite().all() and gradients.isfinite().all()):
        return torch.inf
    left, right = (torch.linalg.qr(each, mode="r").R for each in (draws, gradients))
    return float(torch.linalg.svdvals(left @ right.T).sum() - (draws * gradients).sum()) / len(
        draws
    )


def _undo_scale_transform(
    coordinates: Tensor, positions: Tensor, gradients: Tensor, old: ScaleTransform | None
) -> tuple[Tensor, Tensor]:
    """Return some coordinates of the draws, and the energy's slopes there, as x and not as u."""
    draws, slopes = positions[:, coordinates], gradients[:, coordinates]
    if old is None:
        return draws, slopes
    x, stretch, bend = _differentiate_scale_map(ScaleMap(coordinates).fit(old), draws)
    return x, (slopes + bend) / stretch


def _differentiate_scale_map(parameters: np.ndarray, draws: Tensor) -> tuple[Tensor, ...]:
    """Return x, dx/du and the derivative of log |dx/du|, for every column of the draws of u."""
    transform = ScaleMap(torch.arange(draws.shape[1]))

    def forward(u: Value) -> Value:
        x, log_det = transform.forward(u, constant(u.node.graph, parameters, u.dtype))
        return concatenate([x, *(gradient([(y, y.full(1, y.shape))], u) for y in (x, log_det))])

    return draws.new_tensor(evaluate_rows(forward, draws)).chunk(3, 1)


def find_sinh_transform(
    target: Target, point: Tensor, is_field: np.ndarray
) -> SinhTransform | None:
    """Return a transform for the Dirichlet sites whose concentration is learnt or below one.

    Coordinates in a latent field are left out. The result is None if no coordinate remains.
    """
    density, layout = target.density, target.layout
    # A simplex has fewer coordinates than entries, so equal sizes show that the model has none, and
    # it need not be run.
    if not isinstance(density, ModelDensity) or layout.sizes == layout.free_sizes:
        return None
    with evaluation_mode(gradient=True):
        trace = density.run(point.clone().requires_grad_())[0]
    priors = (unwrap(trace.nodes[name]["fn"]) for name in layout.shapes)
    is_sparse = [
        isinstance(fn, Dirichlet)
        and name not in density.call.transforms
        and (fn.concentration.requires_grad or bool((fn.concentration < 1).any()))
        for name, fn in zip(layout.shapes, priors, strict=True)
    ]
    is_selected = np.repeat(is_sparse, layout.free_sizes) & ~is_field
    sites = dict.fromkeys(layout.find_sites_at(point.new_tensor(is_selected).bool()), "by site")
    return SinhTransform(torch.from_numpy(np.flatnonzero(is_selected)), sites) if sites else None


def _find_linear_limit(like: Value) -> float:
    """Return the u below which a ``ScaleMap`` is a shift, to within rounding.

    It is computed as a shift there, because its formula would underflow further out.
    """
    return log(torch.finfo(like.dtype).eps)


def _softplus(x: Value) -> Value:
    return x.maximum(0) + (-abs(x)).apply("exp").apply("log1p")
