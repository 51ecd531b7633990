"""Find the fields of a model: the largest first, and then any among that one's globals."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from pyro_hams.compiler import Untraceable
from pyro_hams.conditional.affine import TooLarge
from pyro_hams.conditional.field import find_field
from pyro_hams.conditional.outline import outline_of
from pyro_hams.conditional.plan import Plan, plan_for, shaped_columns
from pyro_hams.conditional.terms import Terms, read_terms
from pyro_hams.engine.target import Target
from pyro_hams.model.density import ModelDensity

_MOST_STAGES = 3  # Effects, their local scales, and the scales of those
# What a map may cost, in plain steps. Its gain grows with the entries that hold each global in.
_GAIN_PER_ENTRY, _LARGEST_GAIN = 0.5, 100
_ALWAYS_AFFORDABLE = 3e5  # In multiplications a step. A whole run then spends a second or two.
_SMALLEST_LISTED = 3  # Smaller sites are means and slopes, which only ride along.
_LARGEST_GROUP = 12  # Entries that share terms, in a site that is still whitened "by site"


class Stage(NamedTuple):
    plan: Plan
    hidden: np.ndarray  # Its field, and those that are mapped after it
    sites: dict[str, str]  # How each is whitened

    @property
    def summary(self) -> tuple[str, str]:
        """What was chosen, and from which figures."""
        plan, order = self.plan, self.plan.elimination
        notes = {
            f"a field of {len(order.place)} coordinates": True,
            f"{len(plan.terms.basis.replaced)} of them values of a series": len(
                plan.terms.basis.replaced
            ),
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
    layout, stages = target.layout, list[Stage]()
    try:
        outline = outline_of(target, probes[0])
    except Untraceable as reason:
        return stages, f"the model cannot be recorded: {reason}"
    probes, hidden = probes.to(layout.energy_dtype), np.zeros(layout.dim, bool)
    site_of = np.repeat(np.arange(len(layout.latents)), layout.free_sizes)
    while len(stages) < _MOST_STAGES and (field := find_field(outline, ~hidden)).any():
        try:
            terms = read_terms(outline, field, hidden, probes)
            shaped, tied = shaped_columns(terms)
            if tied.any() and not tied.all():
                field = np.isin(np.arange(layout.dim), _coordinates(terms)[tied])
                terms = read_terms(outline, field, hidden, probes)
                shaped, tied = shaped_columns(terms)
        except TooLarge:
            return stages, "the field's terms have too many entries"
        if not shaped.any():
            break
        sites = site_of[_coordinates(terms)]
        gain = min(_GAIN_PER_ENTRY * len(sites) / (~hidden & ~field).sum(), _LARGEST_GAIN)
        most_work = max(gain * step_work, _ALWAYS_AFFORDABLE)
        if (plan := plan_for(terms, sites, step_work, most_work)) is None:
            return stages, f"a factor would take over {most_work:,.0f} multiplications a step"
        hidden = hidden | field
        stages.append(Stage(plan, hidden, _described(target, plan, sites, shaped)))
    return stages, "no other coordinates have widths that follow a global"


def _coordinates(terms: Terms) -> np.ndarray:
    """For each column, the model's coordinate that it is, or whose place it took."""
    size, basis = len(terms.field), terms.basis
    return terms.field[np.r_[basis.coordinates[basis.coordinates <= size], basis.replaced] - 1]


def _described(target: Target, plan: Plan, sites: np.ndarray, shaped: np.ndarray) -> dict[str, str]:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    order, sizes = plan.elimination, np.bincount(sites[shaped])
    site_at = sites[np.argsort(order.place)]
    inside = (site_at[order.rows] == site_at[order.columns]) & (
        order.rows < len(sites) - _LARGEST_GROUP
    )
    ties = coo_array(
        (inside[inside], (order.rows[inside], order.columns[inside])), (len(sites),) * 2
    )
    labels = connected_components(ties, directed=False)[1]
    is_tied = np.bincount(labels)[labels] > _LARGEST_GROUP
    is_tied[order.sparse :] |= bool(len(plan.wide))
    is_model = isinstance(target.density, ModelDensity)
    return {
        target.layout.latents[site].name: (
            "by site" if is_model and not is_tied[site_at == site].any() else "by precision"
        )
        for site in (sizes >= min(_SMALLEST_LISTED, sizes.max())).nonzero()[0]
    }
