"""The expected reparameterization of each kind of model, and helpers that build it with no run."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from unittest import mock

import hierarchies as h
import latent_field_models as m
import numpy as np
import pyro.distributions as dist
import torch

from pyro_hams.adaptation.mass_matrix.selection import step_work
from pyro_hams.compiler import estimate_size, record_trace
from pyro_hams.reparam.stages import find_stages
from pyro_hams.reparam.target import Reparameterization, fit_parameters, make_transforms
from pyro_hams.run.preparation import Source, prepare


class Kind(NamedTuple):
    model: Callable
    hyperparameters: str  # This names the sites that have a coordinate in no latent field.
    is_gaussian: bool = True  # This says whether the field is Gaussian given the hyperparameters.


def groups(family, is_gaussian=False):
    return Kind(partial(h.groups, family), "noise spread", is_gaussian)


_SHAPED = "negative binomial, gamma-poisson, zero-inflated, gamma, beta, student, laplace"
_PLAIN = "logits probabilities probit binomial poisson softplus"
_MATRICES = "scale_tril", "covariance_matrix", "precision_matrix"
_SERIES, _PROCESS = "memory noise step", "noise reach spread"

KINDS = {
    "funnel": Kind(h.funnel, "log_variance"),
    "normal prior": groups(dist.Normal, is_gaussian=True),
    "student prior": groups(partial(dist.StudentT, 4.0)),
    "cauchy prior": groups(dist.Cauchy),
    "laplace prior": groups(dist.Laplace),
    "gumbel prior": groups(dist.Gumbel),
    "log-normal prior": groups(dist.LogNormal),
    "logit-normal prior": groups(m.logit_normal),
    "gamma prior": groups(lambda loc, scale: dist.Gamma(scale**-2, loc.exp())),
    "inverse gamma prior": groups(lambda loc, scale: dist.InverseGamma(scale**-2, loc.exp())),
    "beta prior": Kind(h.rates, "mean size", False),
    "chained gammas": Kind(m.chained_rates, "shape", False),
    "chained log-normals": Kind(m.chained_log_normals, "spreads", False),
    "two-level funnel": Kind(m.two_level_funnel, "v", False),
    "curved": Kind(h.curved, "a"),
    "nested": Kind(m.three_levels, "noise spreads"),
    "nested, non-centred": Kind(partial(m.three_levels, centred=False), "noise spreads"),
    "crossed": Kind(h.crossed, "spreads"),
    "crossed, non-centred": Kind(h.non_centred, "precision spread"),
    **{
        f"slopes by {form}": Kind(partial(m.varying_slopes, form), "noise root spreads")
        for form in ("matmul", "einsum", *_MATRICES)
    },
    "six slopes": Kind(partial(m.varying_slopes, "scale_tril", 3, 6), "noise root spreads"),
    "group-level predictor": Kind(m.group_level_predictor, "noise spread"),
    "design matrix": Kind(m.design_matrix, "spread"),
    "treated only": Kind(m.treated_only, "spread"),
    "ridge": Kind(m.ridge, "noise spread"),
    "dense ridge": Kind(partial(m.ridge, 70, 45), "noise spread"),
    "site for each group": Kind(m.site_for_each_group, "noise spread"),
    "offset for each group": Kind(partial(m.site_for_each_group, centred=False), "noise spread"),
    "noise for each group": Kind(m.noise_for_each_group, "spread variation"),
    "sum to zero": Kind(m.sum_to_zero, "spread"),
    "reference level": Kind(m.reference_level, "spread"),
    **{f: Kind(partial(m.with_likelihood, f), "spread", False) for f in _PLAIN.split()},
    **{f: Kind(partial(m.with_likelihood, f), "shape spread", False) for f in _SHAPED.split(", ")},
    "log-normal": Kind(partial(m.with_likelihood, "log-normal"), "shape spread"),
    "ordered": Kind(partial(m.with_likelihood, "ordered"), "cuts spread", False),
    "categorical": Kind(m.categorical, "spread", False),
    **{
        f"padded, {f}": Kind(partial(m.padded, f), "noise spread") for f in ("index", "nan", "mask")
    },
    "weighted": Kind(m.weighted, "spread"),
    "enumerated": Kind(h.with_a_mixture, "spread", False),
    "flat potential": Kind(m.flat_potential, "all"),
    **{
        f"{form} horseshoe": Kind(partial(m.horseshoe, form), "local overall")
        for form in ("centred", "chained", "non-centred")
    },
    "network": Kind(m.network, "spreads", False),
    "items": Kind(m.two_parameter_items, "spreads", False),
    "many items": Kind(partial(m.two_parameter_items, 40, 25), "spreads", False),
    "measurement error": Kind(m.measurement_error, "noise slope spread"),
    **{
        f"lattice, {f}": Kind(partial(m.on_a_lattice, f, 6), "precision")
        for f in ("pairs", "image")
    },
    **{
        f"lattice, {form}": Kind(partial(m.on_a_lattice, form), "precision share")
        for form in ("site", "dense", "sparse", "index_add")
    },
    "counts on a ring": Kind(h.field, "smoothness spread", False),
    "centred process": Kind(partial(m.process, "centred", 44, slice(0, None, 2)), _PROCESS),
    "process": Kind(partial(m.process, "non-centred", 44, torch.arange(90) % 44), _PROCESS),
    "process with gaps": Kind(partial(m.process, "non-centred", 13, slice(0, None, 3)), _PROCESS),
    "basis functions": Kind(m.basis_functions, "reach spread"),
    **{f"known {form}": Kind(partial(m.known_matrix, form), "spread") for form in _MATRICES},
    "differences": Kind(h.walk, "noise step"),
    "second differences": Kind(partial(h.walk, 30, 2), "noise step"),
    "autoregression": Kind(h.autoregression, "memory precision"),
    "cumsum": Kind(m.summed_walk, "noise step"),
    "cumsum twice": Kind(partial(m.summed_walk, order=2), "noise step"),
    "cumsum with gaps": Kind(partial(m.summed_walk, seen=slice(4, None, 7)), "noise step"),
    "trend": Kind(partial(m.local_trend, 20), "noise spreads"),
    "trend in a loop": Kind(partial(m.local_trend, 20, loop=True), "noise spreads"),
    "recursion": Kind(partial(m.recursion, 15), _SERIES),
    "recursion in place": Kind(partial(m.recursion, 15, 2, in_place=True, bounded=False), _SERIES),
    "site for each step": Kind(partial(m.site_for_each_step, 15), _SERIES),
    "innovation for each step": Kind(partial(m.site_for_each_step, 15, centred=False), _SERIES),
    "transformed walk": Kind(m.walk_as_a_site, "noise step"),
    **{
        f"{form} vectors": Kind(partial(m.walk_in_several_dimensions, form, 10), "root spreads")
        for form in ("centred", "summed")
    },
    "vector autoregression": Kind(
        partial(m.walk_in_several_dimensions, "loop", 10), "root spreads transition"
    ),
    "short series": Kind(m.short_series, "noise spread step"),
    **{
        f"season, {form}": Kind(partial(m.seasonal, form, 20), "noise spread step")
        for form in ("fixed", "drifting", "sums", "loop")
    },
    "volatility": Kind(partial(m.volatility, 20), "memory step", False),
    "drifting coefficients": Kind(m.drifting_coefficients, "noise spreads"),
    "robust walk": Kind(m.robust_walk, "noise step", False),
    "walk with ties": Kind(m.walk_with_ties, "step"),
    "trend filter": Kind(m.trend_filter, "step", False),
    "drifting step": Kind(m.walk_with_drifting_step, "spread"),
    "moving average": Kind(m.moving_average, "echo step"),
}


def prepare_model(model, traced=False):
    """Return the model's own target, and eight positions."""
    if model is m.flat_potential:
        source, given = (
            Source(None, model, None, None, None),
            [{"all": x} for x in torch.randn(8, 9)],
        )
    else:
        source, given = Source(model, None, None, None, None), None
    target, starts = prepare(source, (), {}, given, 8, traced)
    return target, 0.3 * starts


def plan_stages(target, points):
    """Find the stages, with the costs of a compiled model whichever back end the target uses.

    Warm-up would only log an error in the search. Here it is raised, and fails the test.
    """
    work = estimate_size(record_trace(target.model.python.evaluate_one, [points[0]])).work
    with mock.patch("pyro_hams.reparam.stages.raise_if_interruption", _reraise):
        return find_stages(target, points[:2], step_work(work, target.layout.dim))


def _reraise(error):
    raise error


def reparameterize(target, stages, points, mirrored=None):
    """Return the reparameterized target, fitted between ``points`` and ``mirrored``."""
    mirrored = points + 0.1 * torch.randn_like(points) if mirrored is None else mirrored
    reparam = Reparameterization((), torch.stack([points, mirrored]))
    transforms = make_transforms(target.layout, stages)
    return target.with_transforms(transforms, fit_parameters(target.layout, transforms, reparam))


def name_hyperparameters(target, stages):
    names = np.repeat([latent.name for latent in target.layout.latents], target.layout.free_sizes)
    return " ".join(sorted(set(names[~stages[-1].is_mapped])))
