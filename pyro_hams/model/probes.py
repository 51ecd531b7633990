"""Check that a density is the one that another process, or an earlier run, evaluated.

A probe stores the density at a few positions, in the model's own unconstrained coordinates. Each
site is compared on its own, since the rounding error of a large likelihood would hide a changed
prior. A few points can show that two densities differ, but never that they are equal, so a probe is
used only to refuse a model and never to infer its structure.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams import tolerances
from pyro_hams.errors import ModelError
from pyro_hams.model.density import Density, evaluation_mode
from pyro_hams.model.sites import means_zero_density

WHOLE = "the whole density"
_VALUES = " (values)"
# The two extra points are offset on these scales: one stays near, and one lands in a tail.
_DISTANCES = (0.3, 1.5)
# A term's sensitivity is the largest of this many changes. Each reruns the model at every point.
_PERTURBATIONS = 4


class Probe(NamedTuple):
    """Each site's log density, a checksum of its values, and the whole density at a few points."""

    positions: np.ndarray  # The shape is (points, dim).
    terms: Mapping[str, np.ndarray]  # Each has shape (points,), and is NaN where not finite.
    # The terms may have this absolute error, besides rounding.
    slack: float = tolerances.NEGLIGIBLE_LOG_DENSITY


def probe_around(density: Density, positions: Tensor) -> Probe:
    """Probe the density at the first and last of ``positions``, and at an offset from each."""
    given = positions.detach().cpu().numpy()[[0, -1]]
    offsets = np.random.default_rng(0).standard_normal(given.shape) * np.c_[list(_DISTANCES)]
    # Discrete coordinates are not offset, since other values may be impossible.
    offsets[:, density.layout.is_discrete.cpu().numpy()] = 0
    points = np.concatenate([given, given + offsets.astype(given.dtype)])
    return Probe(points, _evaluate_terms(density, points))


def describe_differences(density: Density, probe: Probe) -> str:
    """Describe what differs from the probe by more than rounding, or return an empty string."""
    layout, points = density.layout, probe.positions
    if points.shape[1] != layout.dim:
        return "the shapes of the latent sites"
    found, missing = _evaluate_terms(density, points), np.full(len(points), np.nan)
    # Python's numbers become tensors of the default dtype, so its rounding counts too.
    epsilon = max(torch.finfo(torch.get_default_dtype()).eps, layout.epsilon)
    rounding = tolerances.ULPS_BETWEEN_MACHINES * epsilon
    names = [WHOLE] if set(probe.terms) == {WHOLE} else list({**probe.terms, **found})

    def differs(name: str, change: np.ndarray | float) -> bool:
        now, then = found.get(name, missing), probe.terms.get(name, missing)
        close = np.abs(now - then) <= probe.slack + rounding * np.abs(then) + change
        return not (close | (np.isnan(now) & np.isnan(then))).all()

    if differing := [name for name in names if differs(name, 0.0)]:
        changes = _estimate_sensitivity(density, points, found, rounding)
        differing = [name for name in differing if differs(name, changes.get(name, 0.0))]
    if sites := sorted({repr(name.removesuffix(_VALUES)) for name in differing if name != WHOLE}):
        return f"the density of {', '.join(sites[:6])}{' and others' * (len(sites) > 6)}"
    return "the density" if differing else ""


def refuse_another_copy(density: Density, callers_probe: Probe) -> None:
    """Raise in a worker, before its first step, if its model differs from the caller's."""
    if changed := describe_differences(density, callers_probe):
        raise ModelError(
            f"A worker's copy of the model is not the caller's: {changed} differs. A worker "
            "imports the model's module afresh, and so misses any global that was set at run "
            "time. Pass such values as arguments of the model, and give every worker the same "
            "code and files."
        )


def _estimate_sensitivity(
    density: Density, points: np.ndarray, found: Mapping[str, np.ndarray], rounding: float
) -> dict[str, np.ndarray]:
    """Estimate how far each term moves if its inputs are off by a relative ``rounding``.

    Cancellation and ill-conditioned solves can make that far more than a few ulps. Unlike in an
    estimate of rounding noise, the smooth change counts too, since another machine may round a
    site's value the other way at every nearby point.
    """
    perturbations = np.random.default_rng(1).standard_normal((_PERTURBATIONS, *points.shape))
    perturbed = points + (rounding * (1 + np.abs(points)) * perturbations).astype(points.dtype)
    others = [_evaluate_terms(density, near) for near in perturbed]
    return {
        name: tolerances.ULPS_BETWEEN_MACHINES
        * np.nan_to_num([abs(other.get(name, at) - at) for other in others]).max(0)
        for name, at in found.items()
    }


def _evaluate_terms(density: Density, points: np.ndarray) -> dict[str, np.ndarray]:
    layout = density.layout
    rows = [
        _evaluate_terms_at(density, torch.from_numpy(p).to(layout.device, layout.dtype))
        for p in points
    ]
    table = {name: np.array([row.get(name, np.nan) for row in rows]) for r in rows for name in r}
    return {name: np.where(np.isfinite(terms), terms, np.nan) for name, terms in table.items()}


def _evaluate_terms_at(density: Density, position: Tensor) -> dict[str, float]:
    try:
        with evaluation_mode(gradient=False):
            terms = {
                name: float(term) for name, term in density.log_density_by_site(position).items()
            }
            values = density.layout.split_values(density(position)[1].cpu())
    except Exception as error:
        if not means_zero_density(error):
            raise
        return {WHOLE: np.nan}
    # Moving a bound changes a site's values, but not its density in unconstrained coordinates.
    sizes = {
        name + _VALUES: float(v[v != 0].double().abs().log().sum()) for name, v in values.items()
    }
    return {**terms, **sizes, WHOLE: sum(terms.values())}
