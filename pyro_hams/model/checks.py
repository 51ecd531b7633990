"""Say which site keeps a model from being sampled, and what to do about it."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import keystr, tree_leaves_with_path

from pyro_hams.errors import ModelError
from pyro_hams.model.density import (
    Call,
    Density,
    ModelDensity,
    Site,
    evaluating,
    gradient_of,
    log_prob,
    means_zero_density,
    scored_sites,
)
from pyro_hams.model.validity import OUTSIDE_SUPPORT

_REPEATS_IF_RANDOM = 30


def no_start_error(density: ModelDensity, positions: Sequence[Tensor]) -> ModelError:
    """Name the fault that spoils the most of these failed starting points."""
    faults = Counter(fault for position in positions for fault in _faults(density, position))
    message = faults.most_common(1)[0][0] if faults else "The density is not finite."
    return ModelError(f"Found no finite starting point. {message}{_non_finite_data(density.call)}")


def refuse_random_density(density: Density, position: Tensor) -> None:
    """Raise if the model's energy at ``position`` varies.

    It takes many runs: randomness may show only now and then, from a generator that we cannot see.
    """
    with evaluating(gradient=False):
        energy = density(position)[0]
        for _ in range(_REPEATS_IF_RANDOM):
            # The tolerance allows for sums in another order, as on a GPU.
            tolerance = 100 * torch.finfo(position.dtype).eps
            if not torch.isclose(density(position)[0], energy, rtol=tolerance, atol=tolerance):
                raise ModelError(
                    f"The density of {_varying_sites(density, position)} is random: it differs "
                    "between runs at the same latent values. Remove random subsampling, switch "
                    "dropout off with module.eval(), and draw any other noise with pyro.sample."
                )


def _varying_sites(density: Density, position: Tensor) -> str:
    if not isinstance(density, ModelDensity):
        return "potential_fn"
    runs = [
        {
            site["name"]: float(log_prob(site).sum())
            for site in scored_sites(density.run(position)[0])
        }
        for _ in range(_REPEATS_IF_RANDOM)
    ]
    every_name = {name for run in runs for name in run}
    names = sorted(name for name in every_name if len({run.get(name) for run in runs}) > 1)
    return "site " + ", ".join(map(repr, names)) if names else "the model"


def _faults(density: ModelDensity, position: Tensor) -> list[str]:
    with evaluating(gradient=True):
        position = position.clone().requires_grad_()
        try:
            sites = scored_sites(density.run(position)[0])
            return [fault for site in sites for fault in _site_faults(density, site, position)]
        except (RuntimeError, ValueError) as error:
            if not means_zero_density(error):
                raise
            return [factorisation_fault(error)]


def factorisation_fault(error: Exception) -> str:
    return (
        f"The model raises {type(error).__name__}: {str(error).splitlines()[0]} Add jitter to "
        "the diagonal of a covariance, use float64, or pass a valid point as initial_params."
    )


def _site_faults(density: ModelDensity, site: Site, position: Tensor) -> Iterator[str]:
    """Yield the first thing that is wrong with this site, if anything is."""
    name, kind = site["name"], type(site["fn"]).__name__
    broken = [subject for subject, holds in density.conditions(site) if not holds.all()]
    try:
        total = log_prob(site).sum()
    except (RuntimeError, ValueError) as error:
        if not means_zero_density(error):
            raise
        total = position.new_tensor(torch.nan)
    smooth = bool(gradient_of(total, position, retain_graph=True).isfinite().all())
    if not broken and total.isfinite() and smooth:
        return
    is_data = site["is_observed"] and not site["value"].requires_grad
    if is_data and not site["value"].isfinite().all():
        yield (
            f"The observations of site {name!r} hold NaN or infinite values, which spoil the "
            "gradient even under a mask. Drop them, or mask them and also replace them with a "
            "valid number, as torch.nan_to_num does."
        )
    elif OUTSIDE_SUPPORT in broken:
        yield (
            f"A value of site {name!r} lies outside the support of its {kind} distribution. "
            "Correct the data (class labels start at 0), or choose a distribution that can "
            "produce it. If the support "
            "depends on latents, pass initial_params at which it holds the data."
        )
    elif broken:
        yield (
            f"The parameter {broken[0]!r} of site {name!r} is NaN or outside its valid range. "
            "Check the data that it depends on and the priors of the latents, or pass a valid "
            "point as initial_params."
        )
    else:
        what = "gradient" if total.isfinite() else "log density"
        yield (
            f"The {what} of site {name!r} is not finite. Check the data that it depends on, and "
            "any log, sqrt or division (also in the unused arm of torch.where), or pass a valid "
            "point as initial_params."
        )


def _non_finite_data(call: Call) -> str:
    leaves = tree_leaves_with_path({"args": call.args, "kwargs": dict(call.kwargs)})
    names = [
        f"{path[0].key}{keystr(path[1:])}"  # type: ignore[attr-defined]
        for path, leaf in leaves
        if (isinstance(leaf, Tensor) and not leaf.isfinite().all())
        or (isinstance(leaf, np.ndarray) and leaf.dtype.kind == "f" and not np.isfinite(leaf).all())
    ]
    return f" The model's {', '.join(names)} holds NaN or infinite values." if names else ""
