"""Turn a user's model and arguments into a checked target and starting points of finite energy.

As in Stan, a start is drawn uniformly from (-2, 2) in the unconstrained coordinates, and drawn
again until the energy and its gradient are finite. If that keeps failing, the search tries other
ranges and repairs the discrete values. The same runs of the model reveal its latent sites, and
which of the discrete ones can be marginalized.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from pyro_hams.errors import ModelError, SamplingWarning, raise_if_interruption, warn
from pyro_hams.mcmc.discrete.repair import repair_discrete_start
from pyro_hams.model.call import ModelCall
from pyro_hams.model.checks import (
    describe_piecewise_constant,
    describe_zero_density_error,
    make_no_start_error,
    refuse_random_density,
)
from pyro_hams.model.density import (
    FunctionDensity,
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
from pyro_hams.model.layout import Conventions, Latent, Layout
from pyro_hams.model.numerics.singularities import EVERY_GUARD, record_singularities
from pyro_hams.model.numerics.underflow import NoUnderflowMode
from pyro_hams.model.parameter_checks import clear_check_cache
from pyro_hams.model.potential import PythonPotential
from pyro_hams.model.recordings import Recordings
from pyro_hams.model.sites import Site, means_zero_density
from pyro_hams.target.compatibility import warn_if_corrections_fail, warn_if_recorder_is_broken
from pyro_hams.target.gibbs_blocks import GibbsBlocks, find_gibbs_blocks
from pyro_hams.target.model_potential import ModelPotential
from pyro_hams.target.target import Target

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


@dataclass(frozen=True)
class Source:
    """What the user gave a kernel to define the posterior."""

    model: Callable | None
    potential_fn: Callable | None
    init_strategy: Callable | None
    transforms: Mapping[str, Any] | None
    max_plate_nesting: int | None
    pyro_coordinates: bool = False  # See ``Conventions``.
    shifts_intervals: bool = True
    # This is off for a run that began before version 4 of the checkpoints. The check could change
    # which sites are marginalized, and a resumed run must keep its latent sites.
    checks_sums_in_graph: bool = True


def prepare(
    source: Source,
    args: tuple,
    kwargs: Mapping[str, Any],
    initial_params: list[Mapping[str, Tensor]] | None,
    count: int,
    traced: bool,
) -> tuple[Target, Tensor]:
    """Return the target and ``count`` starts, the first of them at any ``initial_params``.

    Randomness comes from torch's global generator, since that is what models use.
    """
    clear_check_cache()
    if traced:
        warn_if_recorder_is_broken()
    if source.model is None:
        target, starts = _prepare_function(source, initial_params)
    else:
        warn_if_corrections_fail()
        call = ModelCall(
            source.model,
            args,
            kwargs,
            source.transforms or {},
            Conventions(source.pyro_coordinates, shifts_intervals=source.shifts_intervals),
        )
        target, starts = _prepare_model(source, call, initial_params, count, traced)
    if traced:
        # The trace is checked at points near the starts. With discrete sites, one of them is near
        # the last start, which has other discrete values.
        far = starts[-1] if target.layout.has_discrete else starts[0]
        others = _perturb(target.layout, far, 1.0), _perturb(target.layout, starts[0], 0.01)
        target.model.try_tracing(torch.cat(others))
    try:
        starts = _add_starts(target, starts, count)
    except Exception as error:
        raise_if_interruption(error)
        if not initial_params:
            raise
    # This check comes last. It runs the model a varying number of times, which may advance the
    # generator and would otherwise change the starts.
    refuse_random_density(target.density, starts[0])
    if target.density.piecewise_constant:
        warn(describe_piecewise_constant(target.density.piecewise_constant), SamplingWarning)
    return target, starts


def _prepare_function(
    source: Source, initial_params: list[Mapping[str, Tensor]] | None
) -> tuple[Target, Tensor]:
    """Return the target for a ``potential_fn``, and the ``initial_params`` as starts."""
    assert source.potential_fn is not None
    if not initial_params or not initial_params[0]:
        raise ValueError(
            "potential_fn needs initial_params: pass a dict of tensors to the MCMC driver"
        )
    first = sorted(initial_params[0].items())
    for name, value in first:
        if not (isinstance(value, Tensor) and value.is_floating_point()):
            raise ValueError(f"initial_params[{name!r}] must be a floating-point tensor")
    latents = tuple(Latent(name, value.shape, value.shape, value.dtype) for name, value in first)
    layout = Layout(latents, first[0][1].device)
    starts = torch.stack([layout.join(params).detach() for params in initial_params])
    target = Target(ModelPotential(FunctionDensity(source.potential_fn, layout), starts[0]))
    if not is_finite(*target(starts)).all():
        raise ModelError(
            "potential_fn or its gradient is not finite at initial_params. Start at a point "
            "where the density is positive."
        )
    return target, starts


def _prepare_model(
    source: Source,
    call: ModelCall,
    initial_params: list[Mapping[str, Tensor]] | None,
    count: int,
    traced: bool,
) -> tuple[Target, Tensor]:
    """Return the target for a Pyro model, and the starts that need their own runs of the model."""
    # Without an ``init_strategy`` one start is enough here, since ``_add_starts`` can draw the
    # others without running the model for each chain.
    givens = initial_params or [{}] * (count if source.init_strategy else 1)
    search = _StartSearch(source, traced)
    first = search.start_marginalized(call, givens[0])
    density, layout = first.density, first.density.layout
    refuse_unknown_sites(givens[0], layout)
    for name in first.weighted_sampled:
        raise ModelError(
            f"The discrete site {name!r} cannot be summed out, so its weight (poutine.scale) "
            "cannot stand for repeated rows, which would each need a value of their own. Repeat "
            "the rows in the data, or take the site out of that scale."
        )
    if layout.has_discrete and not initial_params:
        givens = [{}] * max(len(givens), min(count, DISCRETE_STARTS))
    if any(latent.period for latent in layout.latents) and not source.init_strategy:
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
    return Target(ModelPotential(density, first.position)), torch.stack(
        [each.position for each in found]
    )


def _refuse_unreadable_weights(density: ModelDensity, position: Tensor) -> None:
    """Raise if variable elimination cannot account for the weights on the discrete sites."""
    with evaluation_mode(gradient=False):
        eliminate(density.factors(density.run(position)[0]), check=True)


class _EnumerationFailed(Exception):
    """The model cannot run with its discrete sites enumerated.

    The argument is the ``Discovery`` from a run in which those sites had concrete values.
    """


class _StartSearch:
    """A search for starts of positive density. It caches the Gibbs blocks that repairs need."""

    def __init__(self, source: Source, may_compile: bool) -> None:
        self._source, self._may_compile = source, may_compile
        self.init_strategy = source.init_strategy
        self._gibbs_blocks: dict[Layout, GibbsBlocks] = {}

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
                self._source.max_plate_nesting,
            )
            if can_enumerate(trial) and self._is_right_sum(trial):
                found = trial
        return found

    def _is_right_sum(self, found: Discovery) -> bool:
        return is_marginalization_valid(
            found.density, found.position, self._source.checks_sums_in_graph
        )

    def start(
        self, call: ModelCall, given: Mapping[str, Tensor], tries_sum: bool = False
    ) -> Discovery:
        """Return a start of positive density with the ``given`` values, or raise an error.

        With ``tries_sum``, raise ``_EnumerationFailed`` if the discrete sites cannot be enumerated.
        """
        source, density, failures, last_error = self._source, None, list[Tensor](), None
        for attempt in range(_ATTEMPTS):
            # An ``init_strategy`` that keeps failing is dropped in favour of random draws.
            strategy = self.init_strategy if attempt < _ATTEMPTS / 4 else None
            try:
                found = discover(
                    call, partial(_draw, attempt), strategy, given, source.max_plate_nesting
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
        """Change the discrete values, to try to reach a point of positive density."""
        layout = found.density.layout
        if layout not in self._gibbs_blocks:
            self._gibbs_blocks[layout] = find_gibbs_blocks(
                layout, Recordings(found.density, found.position).try_energy()
            )
        if (gibbs_blocks := self._gibbs_blocks[layout]).terms is None:
            return found
        if not self._may_compile:
            gibbs_blocks.terms.interpret()
        return found._replace(position=repair_discrete_start(gibbs_blocks, found.position))


def _init_to_prior_median(site: Site) -> Tensor | None:
    """Start a real-valued site at the median of a few prior draws, and leave other sites alone.

    This is the default for models that sample labels. A mixture's assignments lock onto the initial
    means and then hold them in place, so the means must start at plausible values.
    """
    if unwrap_constraint(site["fn"].support) is not constraints.real:
        return None
    return site["fn"].sample((_PRIOR_DRAWS,)).median(0).values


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


def _perturb(layout: Layout, position: Tensor, distance: float) -> Tensor:
    """Return one row: ``position`` with Gaussian noise added to its continuous coordinates."""
    return (position + distance * torch.randn_like(position) * ~layout.is_discrete)[None]


def _add_starts(target: Target, starts: Tensor, count: int) -> Tensor:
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
        candidates = torch.where(target.layout.is_discrete, in_turn, candidates)
        starts = torch.cat([starts, candidates[is_finite(*target(candidates))]])
    return torch.cat([starts, first.expand(count - len(starts), -1)])


def is_finite(energy: Tensor, gradient: Tensor) -> Tensor:
    """Return, for each row, whether the energy and the whole gradient are finite."""
    return energy.isfinite() & gradient.isfinite().all(-1)
