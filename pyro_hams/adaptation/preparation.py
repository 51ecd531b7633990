"""From a user's model and arguments to a checked target and finite starting points."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from pyro_hams.compiler import CompilationFailed
from pyro_hams.errors import ModelError, SamplingWarning, raise_if_interruption, warn
from pyro_hams.mcmc.discrete.repair import repaired
from pyro_hams.model.call import Call
from pyro_hams.model.checks import (
    no_start_error,
    raised_fault,
    refuse_random_density,
    staircase_advice,
)
from pyro_hams.model.density import FunctionDensity, ModelDensity, evaluating, structure_changed
from pyro_hams.model.discovery import Found, discover, refuse_unknown_sites
from pyro_hams.model.distribution_utils import elementwise
from pyro_hams.model.enumeration.feasibility import can_enumerate, families
from pyro_hams.model.enumeration.validation import is_right_sum
from pyro_hams.model.enumeration.variable_elimination import eliminate
from pyro_hams.model.graph_analysis import with_structure
from pyro_hams.model.layout import Conventions, Latent, Layout
from pyro_hams.model.numerics.singularities import EVERY_GUARD, noting_singularities
from pyro_hams.model.numerics.underflow import WithoutUnderflow
from pyro_hams.model.parameter_checks import forget_data
from pyro_hams.model.sites import Site, means_zero_density
from pyro_hams.target.compatibility import warn_if_corrections_fail, warn_if_recorder_is_broken
from pyro_hams.target.gibbs_blocks import GibbsBlocks, find_gibbs_blocks
from pyro_hams.target.target import PythonPotential, Target, graph_of

_ATTEMPTS = 120
_NEAR_ATTEMPTS = 10  # These stay within two of zero in every coordinate.
DISCRETE_STARTS = 4
"""Each takes runs of the model and a climb of its own. Further chains share their values."""
_REPAIRED_ATTEMPTS = (0, 5, 20)  # A repair that fails is dear, and mostly fails again.
_PRIOR_DRAWS = 5  # Their median varies enough for R-hat, and keeps out of a heavy tail.
_MOST_FAMILIES = 16  # Finding out whether one can be summed out takes some ten runs of the model.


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
    # Off for a run that began before checkpoints of version 4, which must keep its latent sites.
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
    forget_data()
    if traced:
        warn_if_recorder_is_broken()
    if source.model is None:
        target, starts = _prepare_function(source, initial_params)
    else:
        warn_if_corrections_fail()
        call = Call(
            source.model,
            args,
            kwargs,
            source.transforms or {},
            Conventions(source.pyro_coordinates, shifts_intervals=source.shifts_intervals),
        )
        target, starts = _prepare_model(source, call, initial_params, count, traced)
    if traced:
        far = starts[-1] if target.layout.has_discrete else starts[0]  # With other discrete values
        others = _near(target.layout, far, 1.0), _near(target.layout, starts[0], 0.01)
        target.try_tracing(torch.cat([starts[:1], *others]))
    try:
        starts = _filled_up(target, starts, count)
    except Exception as error:
        raise_if_interruption(error)
        if not initial_params:
            raise
        # A user who says where to start need not have written the model for anywhere else.
    # This comes last, since the number of its runs varies, and they may use the generator.
    refuse_random_density(target.density, starts[0])
    if target.density.staircase:
        warn(staircase_advice(target.density.staircase), SamplingWarning)
    return target, starts


def _prepare_function(
    source: Source, initial_params: list[Mapping[str, Tensor]] | None
) -> tuple[Target, Tensor]:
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
    target = Target(FunctionDensity(source.potential_fn, layout))
    starts = torch.stack([layout.join(params).detach() for params in initial_params])
    if not is_finite(*target(starts)).all():
        raise ModelError(
            "potential_fn or its gradient is not finite at initial_params. Start at a point "
            "where the density is positive."
        )
    return target, starts


def _prepare_model(
    source: Source,
    call: Call,
    initial_params: list[Mapping[str, Tensor]] | None,
    count: int,
    traced: bool,
) -> tuple[Target, Tensor]:
    # The default strategy needs no run of the model for each chain.
    givens = initial_params or [{}] * (count if source.init_strategy else 1)
    search = _Search(source, traced)
    first = search.with_every_possible_sum(call, givens[0])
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
        search.init_strategy = _where_the_prior_puts_it
        first = search.start(density.call, givens[0])
    found = [first, *(search.start(density.call, given) for given in givens[1:])]
    for other in found[1:]:
        for latent in set(other.density.layout.latents) ^ set(layout.latents):
            raise structure_changed(latent.name, "appears in some runs of the model only")
    guarded = frozenset().union(*(each.density.call.conventions.guarded for each in found))
    density = _with_guards(density, guarded)
    if first.has_weighted_discrete:
        _refuse_unreadable_weights(density, first.position)
    if first.has_masked_latents or first.may_be_stepped:
        density = with_structure(density, first.position)
    return Target(density, first.position), torch.stack([each.position for each in found])


def _refuse_unreadable_weights(density: ModelDensity, position: Tensor) -> None:
    with evaluating(gradient=False):
        eliminate(density.factors(density.run(position)[0]), check=True)


class _NoSum(Exception):
    """The model cannot run with its sums. The argument is what was found at concrete values."""


class _Search:
    """For points of positive density. It keeps the terms that repairs need."""

    def __init__(self, source: Source, may_compile: bool) -> None:
        self._source, self._may_compile = source, may_compile
        self.init_strategy = source.init_strategy
        self._scans: dict[Layout, GibbsBlocks] = {}

    def with_every_possible_sum(self, call: Call, given: Mapping[str, Tensor]) -> Found:
        """If the sum over all discrete sites fails, sample them all, and then sum what can be."""
        try:
            found = self.start(call, given, tries_sum=True)
            if not found.density.discrete or self._is_right_sum(found):
                return found
        except _NoSum as failure:
            (found,) = failure.args
        candidates = families(found.density.discrete)
        found = self.start(_sampling(found, add=found.density.discrete), given)
        with evaluating(gradient=False):
            values = found.density.layout.split_values(found.density(found.position)[1])
        for family in candidates if 1 < len(candidates) <= _MOST_FAMILIES else ():
            trial = discover(
                _sampling(found, remove=family),
                torch.zeros_like,
                lambda site: values[site["name"]],
                {},
                self._source.max_plate_nesting,
            )
            if can_enumerate(trial) and self._is_right_sum(trial):
                found = trial
        return found

    def _is_right_sum(self, found: Found) -> bool:
        return is_right_sum(found.density, found.position, self._source.checks_sums_in_graph)

    def start(self, call: Call, given: Mapping[str, Tensor], tries_sum: bool = False) -> Found:
        source, density, failures, last_error = self._source, None, list[Tensor](), None
        for attempt in range(_ATTEMPTS):
            # A strategy that keeps failing gives way to the search.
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
                raise _NoSum(found)
            found, has_mass = _guard_where_needed(found)
            if has_mass and (attempt < _NEAR_ATTEMPTS or not _rests_on_underflow(found)):
                return found
            density = found.density
            failures.append(found.position)
            if given.keys() >= density.layout.shapes.keys():
                fault = str(no_start_error(density, failures))
                raise ModelError(
                    f"initial_params, which are unconstrained, have zero density. {fault}"
                )
            may_repair = density.layout.has_discrete and attempt in _REPAIRED_ATTEMPTS
            if may_repair and _has_mass(found := self._repaired(found)):
                return found
        if density is None:
            assert last_error is not None
            fault = raised_fault(last_error)
            raise ModelError(f"Found no finite starting point. {fault}") from last_error
        raise no_start_error(density, failures[:: max(1, len(failures) // 8)])

    def _repaired(self, found: Found) -> Found:
        layout = found.density.layout
        if layout not in self._scans:
            self._scans[layout] = find_gibbs_blocks(layout, graph_of(found.density, found.position))
        if (gibbs_blocks := self._scans[layout]).terms is None:
            return found
        if not self._may_compile:
            gibbs_blocks.terms.interpret()
        try:
            return found._replace(position=repaired(gibbs_blocks, found.position))
        except CompilationFailed:
            self._may_compile = False
            return self._repaired(found)


def _where_the_prior_puts_it(site: Site) -> Tensor | None:
    """For a location. Labels settle on the means that they start with, and then hold them there."""
    if elementwise(site["fn"].support) is not constraints.real:
        return None
    return site["fn"].sample((_PRIOR_DRAWS,)).median(0).values


def _has_mass(found: Found) -> bool:
    return bool(is_finite(*PythonPotential(found.density)(found.position[None])))


def _rests_on_underflow(found: Found) -> bool:
    with WithoutUnderflow():
        return not _has_mass(found)


def _guard_where_needed(found: Found) -> tuple[Found, bool]:
    """Guard any singular points that spoil this position, and say whether it then has mass."""
    if _has_mass(found):
        return found, True
    with noting_singularities() as met:
        PythonPotential(_with_guards(found.density, EVERY_GUARD)).energy(found.position[None])
    found = found._replace(density=_with_guards(found.density, frozenset(met)))
    return found, bool(met) and _has_mass(found)


def _with_guards(density: ModelDensity, names: frozenset[str]) -> ModelDensity:
    conventions = density.call.conventions
    if names <= conventions.guarded:
        return density
    conventions = replace(conventions, guarded=conventions.guarded | names)
    return replace(
        density,
        call=replace(density.call, conventions=conventions),
        layout=replace(density.layout, conventions=conventions),
    )


def _sampling(
    found: Found, add: frozenset[str] = frozenset(), remove: frozenset[str] = frozenset()
) -> Call:
    call = found.density.call
    sampled = (call.conventions.sampled | add) - remove
    return replace(call, conventions=replace(call.conventions, sampled=sampled))


def _draw(attempt: int, like: Tensor) -> Tensor:
    """Uniform on (-2, 2) at first. Later attempts shrink, widen and move whole sites."""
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


def _near(layout: Layout, position: Tensor, distance: float) -> Tensor:
    return (position + distance * torch.randn_like(position) * ~layout.is_discrete)[None]


def _filled_up(target: Target, starts: Tensor, count: int) -> Tensor:
    """Add dispersed starts. Where few points are valid, close in on the first start."""
    first, found = starts[0], len(starts)
    for attempt in range(30):
        if len(starts) >= count:
            break
        # A Latin hypercube: by chance, all might fall on one side, and so miss a mode.
        like = first.expand(count - len(starts), -1)
        spread = 4 * (torch.rand_like(like).argsort(0) + torch.rand_like(like)) / len(like) - 2
        candidates = spread if attempt < 5 else first + spread * 0.5 ** (attempt - 5)
        in_turn = starts[torch.arange(len(starts), count, device=starts.device) % found]
        candidates = torch.where(target.layout.is_discrete, in_turn, candidates)
        starts = torch.cat([starts, candidates[is_finite(*target(candidates))]])
    return torch.cat([starts, first.expand(count - len(starts), -1)])


def is_finite(energy: Tensor, gradient: Tensor) -> Tensor:
    return energy.isfinite() & gradient.isfinite().all(-1)
