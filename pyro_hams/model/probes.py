"""Whether a density is the one that another process, or an earlier run, evaluated.

Each site is compared on its own, since the rounding of a large likelihood would hide a changed
prior. Positions are the model's own unconstrained coordinates.
A few points can only refute that two densities are the same. Nothing about the model is built on
what they show.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.errors import ModelError
from pyro_hams.model.density import Density, evaluating
from pyro_hams.model.sites import means_zero_density

WHOLE = "the whole density"
_VALUES = " (values)"
_DISTANCES = (0.3, 1.5)  # Of the extra points: one near the given ones, and one in a tail
_NEGLIGIBLE = 1e-6  # No posterior shows a change this small in its log density.
_ULPS = 4  # Another machine's elementary functions and sums round this much differently.
_PERTURBATIONS = 4


class Probe(NamedTuple):
    """At a few points: each site's log density and values in brief, and the whole density."""

    positions: np.ndarray  # (points, dim)
    terms: Mapping[str, np.ndarray]  # (points,) each, and NaN wherever not finite
    slack: float = _NEGLIGIBLE  # The error that they may have, besides rounding


def probe_around(density: Density, positions: Tensor) -> Probe:
    """Probe at the first and the last of ``positions``, and some way off each."""
    given = positions.detach().cpu().numpy()[[0, -1]]
    offsets = np.random.default_rng(0).standard_normal(given.shape) * np.c_[list(_DISTANCES)]
    offsets[:, density.layout.is_discrete.cpu().numpy()] = 0  # Other values may be impossible.
    points = np.concatenate([given, given + offsets.astype(given.dtype)])
    return Probe(points, _evaluate_terms(density, points))


def differences(density: Density, probe: Probe) -> str:
    """Name what differs by more than rounding, or return an empty string."""
    layout, points = density.layout, probe.positions
    if points.shape[1] != layout.dim:
        return "the shapes of the latent sites"
    found, missing = _evaluate_terms(density, points), np.full(len(points), np.nan)
    # Python's numbers become tensors of the default dtype, so its rounding counts too.
    rounding = _ULPS * max(torch.finfo(torch.get_default_dtype()).eps, layout.epsilon)
    names = [WHOLE] if set(probe.terms) == {WHOLE} else list({**probe.terms, **found})

    def differs(name: str, noise: np.ndarray | float) -> bool:
        now, then = found.get(name, missing), probe.terms.get(name, missing)
        close = np.abs(now - then) <= probe.slack + rounding * np.abs(then) + noise
        return not (close | (np.isnan(now) & np.isnan(then))).all()

    if differing := [name for name in names if differs(name, 0.0)]:
        noise = _estimate_rounding_noise(density, points, found, rounding)
        differing = [name for name in differing if differs(name, noise.get(name, 0.0))]
    if sites := sorted({repr(name.removesuffix(_VALUES)) for name in differing if name != WHOLE}):
        return f"the density of {', '.join(sites[:6])}{' and others' * (len(sites) > 6)}"
    return "the density" if differing else ""


def refuse_another_copy(density: Density, callers_probe: Probe) -> None:
    """For a worker, before its first step."""
    if changed := differences(density, callers_probe):
        raise ModelError(
            f"A worker's copy of the model is not the caller's: {changed} differs. A worker "
            "imports the model's module afresh, and so misses any global that was set at run "
            "time. Pass such values as arguments of the model, and give every worker the same "
            "code and files."
        )


def _estimate_rounding_noise(
    density: Density, points: np.ndarray, found: Mapping[str, np.ndarray], rounding: float
) -> dict[str, np.ndarray]:
    """Cancellation and ill-conditioned solves magnify rounding. Tiny nudges show how much."""
    perturbations = np.random.default_rng(1).standard_normal((_PERTURBATIONS, *points.shape))
    perturbed = points + (rounding * (1 + np.abs(points)) * perturbations).astype(points.dtype)
    others = [_evaluate_terms(density, near) for near in perturbed]
    return {
        name: _ULPS * np.nan_to_num([abs(other.get(name, at) - at) for other in others]).max(0)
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
        with evaluating(gradient=False):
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
