"""Find a Pyro model's density, and starting points at which its energy is finite.

As in Stan, a start is drawn uniformly from (-2, 2) in the unconstrained coordinates, and drawn
again until the energy and its gradient are finite. If that keeps failing, the search tries other
ranges and repairs the discrete values. The same runs of the model reveal its latent sites, and
which of the discrete ones can be marginalized.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor
from torch.distributions import constraints

from pyro_hams.devices import find_median
from pyro_hams.errors import ModelError
from pyro_hams.model.call import ModelCall
from pyro_hams.model.checks import (
    describe_zero_density_error,
    make_no_start_error,
)
from pyro_hams.model.density import (
    ModelDensity,
    evaluation_mode,
    make_structure_error,
)
from pyro_hams.model.discovery import Discovery, discover, refuse_unknown_sites
from pyro_hams.model.distribution_utils import unwrap_constraint
from pyro_hams.model.enumeration.feasibility import can_enumerate, group_by_name_pattern
from pyro_hams.model.enumeration.validation import is_marginalization_valid
from pyro_hams.model.enumeration.variable_elimination import eliminate
from pyro_hams.model.graph_analysis import analyze_structure
from pyro_hams.model.layout import Layout
from pyro_hams.model.numerics.singularities import EVERY_GUARD, record_singularities
from pyro_hams.model.numerics.underflow import NoUnderflowMode
from pyro_hams.model.potential import PythonPotential, is_finite
from pyro_hams.model.sites import Site, means_zero_density

# The search for one start gives up after this many attempts.
_ATTEMPTS = 120
# The first attempts stay within two of zero in every coordinate.
_NEAR_ATTEMPTS = 10
# At most this many starts get discrete values of their own, since each takes runs of the model and
# a separate optimization. Further chains reuse those values.
DISCRETE_STARTS = 4
# Only these attempts try to repair the discrete values. A repair that fails is expensive, and
# usually fails again.
_REPAIR_ATTEMPTS = (0, 5, 20)
# The median of this many prior draws varies enough for R-hat, and stays out of a heavy tail.
_PRIOR_DRAWS = 5
# Families of discrete sites are tried one by one only if there are at most this many. Finding out
# whether one can be marginalized takes about ten runs of the model.
_MOST_FAMILIES = 16


def find_density_and_starts(
    search: "StartSearch",
    call: ModelCall,
    initial_params: list[Mapping[str, Tensor]] | None,
    chains: int,
    count: int,
) -> tuple[ModelDensity, Tensor]:
    """Return the density, and those of ``count`` starts that need their own runs of the model.

    The user's ``init_strategy``, which may be slow, makes only the starts of the ``chains``.
    """
    # Without an ``init_strategy`` one start is enough here, since ``add_starts`` can draw the
    # others without running the model for each chain.
    givens = initial_params or [{}] * (chains if search.init_strategy else 1)
    first = search.start_marginalized(call, givens[0])
    density, layout = first.density, first.density.layout
    refuse_unknown_sites(givens[0], layout)
    for name in first.weighted_sampled:
        raise ModelError(
            f"The discrete site {name!r} cannot be marginalized, so its weight (poutine.scale) "
            "cannot stand for repeated rows, which would each need a value of their own. Repeat "
            "the rows in the data, or take the site out of that scale."
        )
    if layout.has_discrete and not initial_params and not search.init_strategy:
        givens = [{}] * max(len(givens), min(count, DISCRETE_STARTS))
    if any(latent.period for latent in layout.latents) and not search.init_strategy:
        search.init_strategy = _init_to_prior_median
        first = search.start(density.call, givens[0])
    found = [first, *(search.start(density.call, given) for given in givens[1:])]
    for other in found[1:]:
        for latent in set(other.density.layout.latents) ^ set(layout.latents):
            raise make_structure_error(latent.name, "appears in some runs of the model only")
    guarded = frozenset().union(*(each.density.call.conventions.guarded for each in found))
    density = _add_guards(density, guarded)
    if first.has_weighted_discrete:
        _refuse_unreadable_weights(density, first.position)
    if first.has_masked_latents or first.may_be_piecewise_constant:
        density = analyze_structure(density, first.position)
    return density, torch.stack([each.position for each in found])


def _refuse_unreadable_weights(density: ModelDensity, position: Tensor) -> None:
    """Raise if variable elimination cannot account for the weights on the discrete sites."""
    with evaluation_mode(gradient=False):
        eliminate(density.factors(density.run(position)[0]), check=True)


class _EnumerationFailed(Exception):
    """The model cannot run with its discrete sites enumerated.

    The argument is the ``Discovery`` from a run in which those sites had concrete values.
    """


@dataclass
class StartSearch:
    """A search for starts of positive density.

    ``repair`` is given a start of zero density, and returns it with other discrete values.
    """

    init_strategy: Callable | None
    max_plate_nesting: int | None
    checks_sums_in_graph: bool
    repair: Callable[[ModelDensity, Tensor], Tensor]

    def start_marginalized(self, call: ModelCall, given: Mapping[str, Tensor]) -> Discovery:
        """Find a start, with as many of the discrete sites marginalized as possible.

        If marginalizing all of them fails or gives a wrong sum, all are marked as sampled. Each
        family of sites is then marginalized in turn, and stays so if the sum is right.
        """
        try:
            found = self.start(call, given, tries_sum=True)
            if not found.density.discrete or self._is_right_sum(found):
                return found
        except _EnumerationFailed as failure:
            (found,) = failure.args
        candidates = group_by_name_pattern(found.density.discrete)
        found = self.start(_change_sampled_sites(found, add=found.density.discrete), given)
        with evaluation_mode(gradient=False):
            values = found.density.layout.split_values(found.density(found.position)[1])
        for family in candidates if 1 < len(candidates) <= _MOST_FAMILIES else ():
            trial = discover(
                _change_sampled_sites(found, remove=family),
                torch.zeros_like,
                lambda site: values[site["name"]],
                {},
                self.max_plate_nesting,
            )
            if can_enumerate(trial) and self._is_right_sum(trial):
                found = trial
        return found

    def _is_right_sum(self, found: Discovery) -> bool:
        return is_marginalization_valid(found.density, found.position, self.checks_sums_in_graph)

    def start(
        self, call: ModelCall, given: Mapping[str, Tensor], tries_sum: bool = False
    ) -> Discovery:
        """Return a start of positive density with the ``given`` values, or raise an error.

        With ``tries_sum``, raise ``_EnumerationFailed`` if the discrete sites cannot be enumerated.
        """
        density, failures, last_error = None, list[Tensor](), None
        for attempt in range(_ATTEMPTS):
            # An ``init_strategy`` that keeps failing is dropped in favour of random draws.
            strategy = self.init_strategy if attempt < _ATTEMPTS / 4 else None
            try:
                found = discover(
                    call, partial(_draw, attempt), strategy, given, self.max_plate_nesting
                )
            except Exception as error:
                if not means_zero_density(error):
                    raise
                last_error = error
                continue
            density, call = found.density, found.density.call
            if tries_sum and not failures and not can_enumerate(found):
                raise _EnumerationFailed(found)
            found, is_usable = _guard_where_needed(found)
            # A later attempt may lie so far out that its energy is finite only because a value
            # underflowed. Such a point is refused.
            if is_usable and (attempt < _NEAR_ATTEMPTS or not _is_finite_by_underflow(found)):
                return found
            density = found.density
            failures.append(found.position)
            if given.keys() >= density.layout.shapes.keys():
                fault = str(make_no_start_error(density, failures))
                raise ModelError(
                    f"initial_params, which are unconstrained, have zero density. {fault}"
                )
            may_repair = density.layout.has_discrete and attempt in _REPAIR_ATTEMPTS
            if may_repair and _has_finite_energy(found := self._repair(found)):
                return found
        if density is None:
            assert last_error is not None
            fault = describe_zero_density_error(last_error)
            raise ModelError(f"Found no finite starting point. {fault}") from last_error
        raise make_no_start_error(density, failures[:: max(1, len(failures) // 8)])

    def _repair(self, found: Discovery) -> Discovery:
        return found._replace(position=self.repair(found.density, found.position))


def _init_to_prior_median(site: Site) -> Tensor | None:
    """Start a real-valued site at the median of a few prior draws, and leave other sites alone.

    This is the default for models that sample labels. A mixture's assignments lock onto the initial
    means and then hold them in place, so the means must start at plausible values.
    """
    if unwrap_constraint(site["fn"].support) is not constraints.real:
        return None
    return find_median(site["fn"].sample((_PRIOR_DRAWS,)))


def _has_finite_energy(found: Discovery) -> bool:
    """Return whether the energy and its gradient are finite at this start."""
    return bool(is_finite(*PythonPotential(found.density)(found.position[None])))


def _is_finite_by_underflow(found: Discovery) -> bool:
    """Return whether the density here is positive only because some value underflowed."""
    with NoUnderflowMode():
        return not _has_finite_energy(found)


def _guard_where_needed(found: Discovery) -> tuple[Discovery, bool]:
    """Guard the singular points that this start meets, and say whether it is then finite.

    A guard replaces an expression such as 0 log 0 by its limit. See
    ``model/numerics/singularities.py``.
    """
    if _has_finite_energy(found):
        return found, True
    with record_singularities() as met:
        PythonPotential(_add_guards(found.density, EVERY_GUARD)).energy(found.position[None])
    found = found._replace(density=_add_guards(found.density, frozenset(met)))
    return found, bool(met) and _has_finite_energy(found)


def _add_guards(density: ModelDensity, names: frozenset[str]) -> ModelDensity:
    """Return the density with the guards for these operations and families turned on as well."""
    conventions = density.call.conventions
    if names <= conventions.guarded:
        return density
    conventions = replace(conventions, guarded=conventions.guarded | names)
    return replace(
        density,
        call=replace(density.call, conventions=conventions),
        layout=replace(density.layout, conventions=conventions),
    )


def _change_sampled_sites(
    found: Discovery, add: frozenset[str] = frozenset(), remove: frozenset[str] = frozenset()
) -> ModelCall:
    """Return the call with a changed set of discrete sites to sample and not marginalize."""
    call = found.density.call
    sampled = (call.conventions.sampled | add) - remove
    return replace(call, conventions=replace(call.conventions, sampled=sampled))


def _draw(attempt: int, like: Tensor) -> Tensor:
    """Draw unconstrained values for one site, uniformly on (-2, 2) in the first attempts.

    Later attempts take turns to narrow the range, widen it, and shift the whole site, each by more
    than the last time.
    """
    noise = 2 * torch.rand_like(like) - 1
    if attempt < _NEAR_ATTEMPTS:
        return 2 * noise
    reach = 2 ** ((attempt - _NEAR_ATTEMPTS) / 8)
    match attempt % 4:
        case 0:
            return noise / reach
        case 1:
            return noise * reach
        case _:
            return 0.1 * noise + reach * torch.randn((), dtype=like.dtype, device=like.device)


def add_starts(
    potential: Callable[[Tensor], tuple[Tensor, Tensor]], layout: Layout, starts: Tensor, count: int
) -> Tensor:
    """Add dispersed starts until there are ``count``.

    If few candidates have finite energy, later ones are drawn ever closer to the first start, and
    in the end are copies of it. New starts take their discrete values from the given ones in turn.
    """
    first, found = starts[0], len(starts)
    for attempt in range(30):
        if len(starts) >= count:
            break
        # The candidates form a Latin hypercube on (-2, 2). Independent draws might all fall on one
        # side by chance, and so miss a mode.
        like = first.expand(count - len(starts), -1)
        spread = 4 * (torch.rand_like(like).argsort(0) + torch.rand_like(like)) / len(like) - 2
        candidates = spread if attempt < 5 else first + spread * 0.5 ** (attempt - 5)
        in_turn = starts[torch.arange(len(starts), count, device=starts.device) % found]
        candidates = torch.where(layout.is_discrete, in_turn, candidates)
        starts = torch.cat([starts, candidates[is_finite(*potential(candidates))]])
    return torch.cat([starts, first.expand(count - len(starts), -1)])
