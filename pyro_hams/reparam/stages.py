"""Find the latent fields of a model, and plan a transform for each.

The first stage takes the largest field. Its hyperparameters may have a learnt prior themselves, as
local scales do, so each later stage looks for a field among the coordinates that are left.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams import thresholds
from pyro_hams.compiler import SPARSE_TERM_WORK, Untraceable, summarize_error
from pyro_hams.compiler.ir.supernodes import WORK_WITH_ADJOINT
from pyro_hams.errors import raise_if_interruption
from pyro_hams.reparam.affine import TooLarge
from pyro_hams.reparam.block_loss import estimate_block_loss
from pyro_hams.reparam.factor_plan import (
    FactorPlan,
    is_effect,
    label_components,
    plan_factorization,
    select_columns,
)
from pyro_hams.reparam.latent_field import find_field
from pyro_hams.reparam.monomials import number_pairs
from pyro_hams.reparam.quadratic_form import QuadraticForm, read_quadratic_form
from pyro_hams.reparam.surrogate import Surrogate, record_surrogate
from pyro_hams.target.target import Target


class Stage(NamedTuple):
    """One latent field, with the plan for its transform."""

    plan: FactorPlan
    # This marks the field, and the fields whose transforms are applied after this one.
    is_mapped: np.ndarray
    sites: dict[str, str]  # This describes each site of the field as "by site" or "by precision".
    heavy_tailed: np.ndarray  # These columns are effects whose prior has polynomial tails.

    @property
    def summary(self) -> tuple[str, str]:
        """The choice and the figures behind it, as the decision log reports them."""
        plan, order = self.plan, self.plan.elimination
        widest = order.pattern.widths.max()
        in_series = (plan.form.basis.coordinates > len(order.place)).sum()
        notes = {
            f"a latent field of {len(order.place)} coordinates": True,
            f"{in_series} of them values of a series": in_series,
            "Gaussian given the hyperparameters": not plan.form.fitted,
            f"blocks {plan.dropped} dropped": plan.dropped,
            f"{order.pattern.num_below_diagonal} entries below the factor's diagonal": True,
            f"dense blocks up to {widest} wide": widest > 1,
            f"about {plan.work:,.0f} multiplications a step": True,
        }
        choice = ", ".join(f"{site} {how}" for site, how in self.sites.items())
        return choice, ", ".join(text for text, applies in notes.items() if applies)


def find_stages(target: Target, probes: Tensor, step_work: float) -> tuple[list[Stage], str]:
    """Return the stages, and the reason why there are no more.

    From the sampler's coordinates to the model's, the stages apply in reverse order. ``probes`` are
    valid positions, and ``step_work`` counts the multiplications of a step without a transform.
    """
    layout, stages, is_mapped = target.layout, list[Stage](), np.zeros(target.layout.dim, bool)
    site_of = np.repeat(np.arange(len(layout.latents)), layout.free_sizes)
    is_continuous = ~layout.is_discrete.cpu().numpy()
    # A product with a matrix that depends on the hyperparameters, as in a network's layer, has a
    # weight for each multiplication. Its weights are read if the product's work is negligible, or
    # if they cost less than a step.
    max_weights = max(
        thresholds.NEGLIGIBLE_WORK, step_work / (WORK_WITH_ADJOINT * SPARSE_TERM_WORK)
    )
    try:
        surrogate = record_surrogate(target)
        probes = probes.to(layout.energy_dtype)
        while (
            len(stages) < thresholds.MAX_REPARAM_STAGES
            and (field := find_field(surrogate, is_continuous & ~is_mapped)).any()
        ):
            num_hyperparameters = max((is_continuous & ~is_mapped & ~field).sum(), 1)
            form = read_quadratic_form(surrogate, field, is_mapped, probes, max_weights)
            kept = form.coordinates[select_columns(form, site_of[form.coordinates])]
            if not len(kept):
                break
            if len(kept) < field.sum():
                field = np.isin(np.arange(layout.dim), kept)
                form = read_quadratic_form(surrogate, field, is_mapped, probes, max_weights)
            sites = site_of[form.coordinates]
            max_work = _compute_max_work(target, step_work, len(kept) / num_hyperparameters)
            loss = partial(estimate_block_loss, torch.zeros_like(probes[0]))
            plan = plan_factorization(form, sites, step_work, max_work, target.is_native, loss)
            if plan is None:
                return stages, f"a factor would take over {max_work:,.0f} multiplications a step"
            is_mapped = is_mapped | field
            described = _describe_sites(target, surrogate, form, sites)
            heavy_tailed = _find_heavy_tails(target, surrogate, form, sites, described)
            stages.append(Stage(plan, is_mapped, described, heavy_tailed))
    except Untraceable as reason:
        return stages, f"the model cannot be recorded: {reason}"
    except TooLarge:
        return stages, "the latent field's terms have too many entries"
    except Exception as error:
        raise_if_interruption(error)
        # A failure of the analysis is not fatal, since the model can be sampled as it is written.
        return stages, f"reading the graph raised {summarize_error(error)}"
    return stages, "no other coordinates have widths that depend on a hyperparameter"


def _compute_max_work(target: Target, step_work: float, size_per_hyperparameter: float) -> float:
    """Return the most work that the transform of a latent field may add to a step."""
    # A transform does not help discrete sites to mix, so its factorization may cost only as much as
    # one step.
    if target.layout.has_discrete:
        return WORK_WITH_ADJOINT * (step_work + target.discrete_work)
    steps_saved = min(
        thresholds.STEPS_SAVED_PER_FIELD_COORDINATE * size_per_hyperparameter,
        thresholds.MAX_STEPS_SAVED_BY_REPARAM,
    )
    return max(steps_saved * step_work, thresholds.NEGLIGIBLE_WORK)


def _describe_sites(
    target: Target, surrogate: Surrogate, form: QuadraticForm, sites: np.ndarray
) -> dict[str, str]:
    """Describe each site of effects in the field, for the user's report.

    A site is "by precision" if it states no prior, or if its prior connects its entries in a chain
    or a graph. Any other is "by site".
    """
    found, rows = {}, form.find_pattern(form.is_prior).tocoo()
    # Each row ties only those of its columns that are in the same site.
    labels = label_components(number_pairs(rows.row, sites[rows.col])[2], rows.col, len(sites))
    graphs = set(sites[np.bincount(labels)[labels] > thresholds.MAX_EFFECTS_PER_GROUP])
    for site in np.unique(sites[is_effect(sites)]):
        name = target.layout.latents[site].name
        found[name] = (
            "by site" if name in surrogate.scored and site not in graphs else "by precision"
        )
    return found


def _find_heavy_tails(
    target: Target,
    surrogate: Surrogate,
    form: QuadraticForm,
    sites: np.ndarray,
    described: dict[str, str],
) -> np.ndarray:
    """Return the columns of heavy-tailed effects that have a whitened coordinate to themselves.

    An innovation of a series has none, since it is a difference of several.
    """
    is_heavy = np.array(
        [
            latent.name in surrogate.heavy_tailed and described.get(latent.name) == "by site"
            for latent in target.layout.latents
        ]
    )
    return np.flatnonzero(is_heavy[sites] & (form.basis.coordinates <= len(sites)))
