"""Find the fields of a model: the largest first, and then any among that one's globals."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from pyro_hams.compiler import Untraceable, summary_of
from pyro_hams.errors import raise_if_interruption
from pyro_hams.reparam.affine import TooLarge
from pyro_hams.reparam.factor_plan import (
    TERM_WORK,
    FactorPlan,
    select_columns,
    label_components,
    is_effect,
    plan_factorization,
)
from pyro_hams.reparam.latent_field import find_field
from pyro_hams.reparam.monomials import number_pairs
from pyro_hams.reparam.quadratic_form import QuadraticForm, read_quadratic_form
from pyro_hams.reparam.surrogate import Surrogate, record_surrogate
from pyro_hams.target.target import Target

_MAX_STAGES = 3  # Effects, their local scales, and the scales of those
# What a map may cost, in plain steps. Its gain grows with the entries that hold each global in.
_GAIN_PER_ENTRY, _MAX_GAIN = 0.5, 100
_ALWAYS_AFFORDABLE = 3e5  # In multiplications a step. A whole run then spends a second or two.
# A product with a matrix that follows the globals, as in a network's layer, has a weight for each
# multiplication. This many take 200 MB to read. More are read only if they cost less than a step.
_WEIGHTS_ALWAYS_READ = 2**19
_MAX_GROUP_SIZE = 12  # Entries that share terms, in a site that is still whitened "by site"


class Stage(NamedTuple):
    plan: FactorPlan
    hidden: np.ndarray  # Its field, and those that are mapped after it
    sites: dict[str, str]  # How each is whitened

    @property
    def summary(self) -> tuple[str, str]:
        """What was chosen, and from which figures."""
        plan, order = self.plan, self.plan.elimination
        in_series = (plan.terms.basis.coordinates > len(order.place)).sum()
        notes = {
            f"a field of {len(order.place)} coordinates": True,
            f"{in_series} of them values of a series": in_series,
            "Gaussian given the globals": not plan.terms.fitted,
            f"blocks {plan.dropped} dropped": plan.dropped,
            f"{len(order.rows)} entries below the factor's diagonal": True,
            f"a dense corner of {order.dense}": order.dense,
            f"about {plan.work:,.0f} multiplications a step": True,
        }
        choice = ", ".join(f"{site} {how}" for site, how in self.sites.items())
        return choice, ", ".join(text for text, applies in notes.items() if applies)


def find_stages(target: Target, probes: Tensor, step_work: float) -> tuple[list[Stage], str]:
    """The stages, last applied first, and why there are no more."""
    layout, stages, hidden = target.layout, list[Stage](), np.zeros(target.layout.dim, bool)
    site_of = np.repeat(np.arange(len(layout.latents)), layout.free_sizes)
    is_continuous = ~layout.is_discrete.cpu().numpy()
    max_weights = max(_WEIGHTS_ALWAYS_READ, step_work / TERM_WORK)
    try:
        surrogate = record_surrogate(target, probes[0])
        probes = probes.to(layout.energy_dtype)
        while (
            len(stages) < _MAX_STAGES and (field := find_field(surrogate, is_continuous & ~hidden)).any()
        ):
            gain_per_entry = _GAIN_PER_ENTRY / max((is_continuous & ~hidden & ~field).sum(), 1)
            terms = read_quadratic_form(surrogate, field, hidden, probes, max_weights)
            kept = terms.coordinates[select_columns(terms, site_of[terms.coordinates])]
            if not len(kept):
                break
            if len(kept) < field.sum():
                field = np.isin(np.arange(layout.dim), kept)
                terms = read_quadratic_form(surrogate, field, hidden, probes, max_weights)
            sites, gain = site_of[terms.coordinates], min(gain_per_entry * len(kept), _MAX_GAIN)
            max_work = max(gain * step_work, _ALWAYS_AFFORDABLE)
            if layout.has_discrete:  # No map hastens those, so it may cost only one step.
                max_work = step_work + target.discrete_work
            if (plan := plan_factorization(terms, sites, step_work, max_work, target.is_native)) is None:
                return stages, f"a factor would take over {max_work:,.0f} multiplications a step"
            hidden = hidden | field
            stages.append(Stage(plan, hidden, _describe_sites(target, surrogate, terms, sites)))
    except Untraceable as reason:
        return stages, f"the model cannot be recorded: {reason}"
    except TooLarge:
        return stages, "the field's terms have too many entries"
    except Exception as error:
        raise_if_interruption(error)
        # The model runs, and can be sampled as it is written.
        return stages, f"reading the graph raised {summary_of(error)}"
    return stages, "no other coordinates have widths that follow a global"


def _describe_sites(
    target: Target, surrogate: Surrogate, terms: QuadraticForm, sites: np.ndarray
) -> dict[str, str]:
    """A site is "by precision" if it has no prior, or its entries form a chain or a graph."""
    found, rows = {}, terms.find_pattern(terms.is_prior).tocoo()
    # Each row ties only those of its columns that are in the same site.
    labels = label_components(number_pairs(rows.row, sites[rows.col])[2], rows.col, len(sites))
    graphs = set(sites[np.bincount(labels)[labels] > _MAX_GROUP_SIZE])
    for site in np.unique(sites[is_effect(sites)]):
        name = target.layout.latents[site].name
        found[name] = "by site" if name in surrogate.scored and site not in graphs else "by precision"
    return found
