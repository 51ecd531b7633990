"""Diagnose a model that cannot be sampled: name the site at fault, and suggest a fix."""

import random
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_hams.errors import ModelError
from pyro_hams.model.call import ModelCall
from pyro_hams.model.density import (
    OUTSIDE_SUPPORT,
    Density,
    ModelDensity,
    compute_gradient,
    evaluation_mode,
)
from pyro_hams.model.randomness import find_random_sites
from pyro_hams.model.sites import Site, is_discrete, iter_scored_sites, log_prob, means_zero_density

# The density is evaluated this many more times at one point. Randomness that shows in one run of
# five then goes unnoticed about once in a thousand times.
_REPEATS_IF_RANDOM = 30
# A slow model gets fewer repeats, unless it is seen to draw from a global generator.
_FEWEST_REPEATS, _SECONDS_FOR_REPEATS = 3, 0.1


def make_no_start_error(density: ModelDensity, positions: Sequence[Tensor]) -> ModelError:
    """Return an error that names the most common fault among these failed initial points."""
    faults = Counter(fault for position in positions for fault in _find_faults(density, position))
    message = faults.most_common(1)[0][0] if faults else "The density is not finite."
    return ModelError(
        f"Found no finite starting point. {message}{_describe_non_finite_data(density.call)}"
    )


def refuse_random_density(density: Density, position: Tensor) -> None:
    """Raise if any site's density differs between evaluations at ``position``.

    The check takes many runs, because randomness may show only now and then, and may come from a
    private generator whose state we cannot inspect.
    """
    # The tolerance allows for sums whose order varies between runs, as on a GPU.
    tolerance = 100 * density.layout.epsilon
    deadline = time.thread_time() + _SECONDS_FOR_REPEATS
    with evaluation_mode(gradient=False):
        before = _get_global_rng_states()
        first = _as_numbers(density.log_density_by_site(position))
        uses_global_rng = _get_global_rng_states() != before
        if uses_global_rng and (names := find_random_sites(density, position)):
            raise _make_random_density_error(density, names)
        for repeat in range(_REPEATS_IF_RANDOM):
            if repeat >= _FEWEST_REPEATS and not uses_global_rng and time.thread_time() > deadline:
                return
            rerun = _as_numbers(density.log_density_by_site(position))
            if names := sorted(
                name
                for name in first.keys() | rerun.keys()
                if not abs(first.get(name, np.nan) - rerun.get(name, np.nan))
                <= tolerance * (1 + abs(first.get(name, 0)))
            ):
                raise _make_random_density_error(density, names)


def _make_random_density_error(density: Density, names: Sequence[str]) -> ModelError:
    sites = "site " + ", ".join(map(repr, names))
    return ModelError(
        f"The density of {sites if isinstance(density, ModelDensity) else names[0]} is random: it "
        "differs between runs at the same latent values. Remove random subsampling, switch "
        "dropout off with module.eval(), and draw any other noise with pyro.sample."
    )


def _as_numbers(log_densities: Mapping[str, Tensor]) -> dict[str, float]:
    return {name: float(value) for name, value in log_densities.items()}


def _get_global_rng_states() -> tuple:
    _, keys, place, *_ = np.random.get_state()
    return torch.get_rng_state().numpy().tobytes(), bytes(keys), place, random.getstate()  # type: ignore[arg-type]


def describe_piecewise_constant(names: Sequence[str]) -> str:
    """Return the warning for sites in which the likelihood is piecewise constant."""
    return (
        f"The density of {', '.join(map(repr, names))} is piecewise constant: the observations "
        "depend on it only through comparisons or rounding, so it has no gradient to follow, and "
        "may mix slowly or miss a step. Make it discrete, so that it is marginalized exactly: for "
        "a change point among n rows, "
        f"pyro.sample({names[0]!r}, dist.Categorical(torch.ones(n))) outside "
        "the rows' plate. to_arviz(mcmc, discrete=True) then gives its draws."
    )


def _find_faults(density: ModelDensity, position: Tensor) -> list[str]:
    """Return a message for each site whose density or gradient is invalid at ``position``."""
    with evaluation_mode(gradient=True):
        position = position.clone().requires_grad_()
        try:
            sites = iter_scored_sites(density.run(position)[0])
            return [fault for site in sites for fault in _find_site_faults(density, site, position)]
        except Exception as error:
            if not means_zero_density(error):
                raise
            return [describe_zero_density_error(error)]


def describe_zero_density_error(error: Exception) -> str:
    """Describe an exception that means zero density, and suggest a remedy."""
    first_line = str(error).partition("\n")[0]
    is_matrix = isinstance(error, torch.linalg.LinAlgError)
    remedy = (
        "Add jitter to the diagonal of a covariance, use float64, or pass" if is_matrix else "Pass"
    )
    return (
        f"The model raises {type(error).__name__}: {first_line.rstrip('.')}. "
        f"{remedy} a valid point as initial_params."
    )


def _find_site_faults(density: ModelDensity, site: Site, position: Tensor) -> Iterator[str]:
    """Yield the first thing that is wrong with this site, if anything is."""
    name, kind = site["name"], type(site["fn"]).__name__
    violated = [subject for subject, holds, _ in density.conditions(site) if not holds.all()]
    try:
        terms = log_prob(site)
    except Exception as error:
        if not means_zero_density(error):
            raise
        terms = position.new_tensor(torch.nan)
    total = terms.sum()
    has_finite_gradient = bool(
        compute_gradient(total, position, retain_graph=True).isfinite().all()
    )
    if not violated and total.isfinite() and has_finite_gradient:
        return
    is_data = site["is_observed"] and not site["value"].requires_grad
    if is_data and _holds_non_finite(site["value"]):
        yield (
            f"The observations of site {name!r} hold NaN or infinite values, which spoil the "
            "gradient even under a mask. Drop them, or mask them and also replace them with a "
            "valid number, as torch.nan_to_num does."
        )
    elif OUTSIDE_SUPPORT in violated:
        yield (
            f"A value of site {name!r} lies outside the support of its {kind} distribution. "
            "Correct the data (class labels start at 0), or choose a distribution that can "
            "produce it. If the support "
            "depends on latents, pass initial_params at which it holds the data."
        )
    elif violated:
        yield (
            f"The parameter {violated[0]!r} of site {name!r} is NaN or outside its valid range. "
            "Check the data that it depends on and the priors of the latents, or pass a valid "
            "point as initial_params."
        )
    elif is_data and is_discrete(site) and total == -torch.inf:
        yield (
            f"The log density of site {name!r} is not finite: some of its observations have "
            "probability zero, as a positive count has at an exposure of zero. Correct or mask "
            "those rows, or give them a positive rate or probability."
        )
    else:
        what = "gradient" if total.isfinite() else "log density"
        yield (
            f"The {what} of site {name!r} is not finite. Check the data that it depends on, and "
            "any log, sqrt or division (also in the unused arm of torch.where), or pass a valid "
            "point as initial_params."
        )


def _describe_non_finite_data(call: ModelCall) -> str:
    arguments = [*_iter_named_leaves(call.args, "args"), *_iter_named_leaves(call.kwargs, "kwargs")]
    names = [name for name, leaf in arguments if _holds_non_finite(leaf)]
    return f" The model's {', '.join(names)} holds NaN or infinite values." if names else ""


def _iter_named_leaves(tree: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Yield each leaf of nested containers with its path, such as ``args[0]['x']``."""
    if isinstance(tree, Mapping | tuple | list):
        for key, branch in tree.items() if isinstance(tree, Mapping) else enumerate(tree):
            yield from _iter_named_leaves(branch, f"{name}[{key!r}]")
    else:
        yield name, tree


def _holds_non_finite(data: Any) -> bool:
    if isinstance(data, Tensor):
        if data.layout != torch.strided:
            data = data.detach().to_sparse_coo().coalesce().values()
        return not data.isfinite().all()
    if hasattr(data, "isna"):  # This is a pandas object.
        return bool(np.any(data.isna()) or np.any(data.isin([np.inf, -np.inf])))
    return isinstance(data, np.ndarray) and data.dtype.kind == "f" and not np.isfinite(data).all()
