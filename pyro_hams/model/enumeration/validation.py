"""Validate marginalization: one enumerated run must agree with the runs at concrete values.

They agree only if the model broadcasts over the enumerated dimensions, and never mixes entries
along them. Two checks look for a violation. The traced graph shows mixing even where it has no
effect at the current point (``cross_dependence.py``). What no graph shows, such as a branch that
Python did not take, is left to numerical comparisons with concrete runs, at the initial point and
at draws of the chain.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any
from zlib import crc32

import numpy as np
import torch
from torch import Tensor

from pyro_hams import tolerances
from pyro_hams.errors import raise_if_interruption
from pyro_hams.model.call import LatentHandler
from pyro_hams.model.density import Density, ModelDensity, evaluation_mode
from pyro_hams.model.dependents import find_dependents
from pyro_hams.model.distribution_utils import unwrap
from pyro_hams.model.enumeration.cross_dependence import has_cross_dependence
from pyro_hams.model.enumeration.variable_elimination import IMPOSSIBLE, Factor
from pyro_hams.model.layout import Layout
from pyro_hams.model.sites import Site, is_marginalized, iter_sample_sites, means_zero_density

Choose = Callable[[Site, int], np.ndarray | int]
"""A function of a discrete site and its support's size that gives each entry's index into it."""
RUNS_PER_DRAW = 4
"""``is_marginalization_valid_at_draws`` runs the model this many times for each draw."""


def is_marginalization_valid(
    density: ModelDensity, position: Tensor, in_graph: bool = True
) -> bool:
    """Whether enumeration agrees with concrete runs near the start, and passes the graph check.

    The runs are compared at ``position`` and at its reflection through the origin, where a latent
    of the other sign may activate other terms. ``in_graph`` enables the check of the graph.
    """
    # A maximum or a minimum over a plate is nearly constant under random values. It changes only if
    # all the rows take the first or the last value, so those are tried too.
    agrees = all(
        _is_valid_at(density, point, (choose_index(end), _choose_at_random(seed=-end)))
        for point, end in _iter_test_points(density.layout, position)
    )
    return agrees and not (in_graph and _is_invalid_in_graph(density, position))


def is_marginalization_valid_at_draws(density: Density, positions: Tensor) -> bool:
    """Whether enumeration agrees with concrete runs at each of these draws.

    Each draw tries its own random values of the discrete sites, and then the values at the same
    places in the reversed support. A few rows may all draw the same value, which would hide any
    mixing of rows, so values that differ from row to row are tried too.
    """
    if not isinstance(density, ModelDensity) or not density.discrete:
        return True
    choices = (_choose_at_random(seed=crc32(row.tobytes())) for row in positions.cpu().numpy())
    return all(
        _is_valid_at(density, position, (choose, _choose_opposite(choose), _choose_in_turn))
        for position, choose in zip(positions, choices, strict=True)
    )


@evaluation_mode(gradient=False)
def _is_invalid_in_graph(density: ModelDensity, position: Tensor) -> bool:
    """Whether the model mixes a site's values or its rows, or a latent changes its support."""
    try:
        run, _ = density.run(position)
        if has_cross_dependence(density, run, density.plate_nesting):
            return True
        frames = (f for name in density.discrete for f in run.nodes[name]["cond_indep_stack"])
        has_rows = any(frame.vectorized and frame.size > 1 for frame in frames)
        has_trials = any(_get_trials(site) is not None for site in iter_sample_sites(run))
        if not (has_rows or has_trials):
            return False
        values = {name: run.nodes[name]["value"] for name in density.layout.shapes}
        run = density.call.trace(ConcreteValuesHandler(values, _choose_in_turn))
        if has_trials and find_dependents(density, run, _get_trials):
            return True
        return has_rows and has_cross_dependence(density, run, None)
    except (RuntimeError, TypeError, ValueError) as error:
        raise_if_interruption(error)
        # The model cannot be recorded, or has no density at these concrete values.
        return False


def _get_trials(site: Site) -> Tensor | None:
    """Return the number of trials of a marginalized binomial, which determines its support."""
    trials = getattr(unwrap(site["fn"]), "total_count", None)
    return trials if is_marginalized(site) and isinstance(trials, Tensor) else None


@evaluation_mode(gradient=False)
def _is_valid_at(density: ModelDensity, point: Tensor, choices: Iterable[Choose]) -> bool:
    try:
        trace, _ = density.run(point)
        factors = density.factors(trace)
    except Exception as error:
        raise_if_interruption(error)
        # A failure here proves nothing, since no chain need ever come near a reflected point.
        return True
    if not all(factor.terms.amax() > IMPOSSIBLE for factor in factors if factor.terms.numel()):
        return True
    values = {name: trace.nodes[name]["value"] for name in density.layout.shapes}
    return not any(any(_find_mismatches(density, values, factors, choose)) for choose in choices)


def _iter_test_points(layout: Layout, position: Tensor) -> Iterator[tuple[Tensor, int]]:
    """Yield the points to compare at, each with the first (0) or last (-1) index of a support.

    A sampled discrete site at zero may also cancel terms, so such entries are tried at one as well.
    """
    is_discrete = layout.is_discrete
    is_off = is_discrete & (position == 0)
    for point in [position, position + is_off][: 1 + bool(is_off.any())]:
        yield from ((point, 0), (torch.where(is_discrete, point, -point), -1))


def choose_index(index: int) -> Choose:
    """Return a ``Choose`` that gives every entry the value at ``index`` of its support."""
    return lambda _, count: index % count


class ConcreteValuesHandler(LatentHandler):
    """Gives the sampled sites their ``values``, and the marginalized ones what ``choose`` picks.

    ``indices`` records the chosen index into each marginalized site's support.
    """

    def __init__(self, values: Mapping[str, Tensor], choose: Choose) -> None:
        super().__init__(lambda site: values[site["name"]])
        self.indices: dict[str, Tensor] = {}
        self._choose_index = choose

    def _pyro_sample(self, site: Site) -> None:
        if site["value"] is None and is_marginalized(site):
            fn = site["fn"]
            support = fn.enumerate_support(expand=False).reshape(-1, *fn.event_shape)
            index = torch.as_tensor(self._choose_index(site, len(support)), device=support.device)
            self.indices[site["name"]] = index = index.expand(fn.batch_shape)
            site["value"] = support[index.reshape(-1)].reshape(fn.shape())
        super()._pyro_sample(site)


def _choose_at_random(seed: int) -> Choose:
    def choose(site: Site, count: int) -> np.ndarray:
        generator = np.random.default_rng([seed, *site["name"].encode()])
        return generator.integers(count, size=tuple(site["fn"].batch_shape))

    return choose


def _choose_in_turn(site: Site, count: int) -> np.ndarray:
    """Cycle through the support, so that the rows together take all of its values.

    The graph's analysis follows an index only to the entry that it points at in this run.
    """
    shape = site["fn"].batch_shape
    return np.asarray(np.arange(shape.numel()).reshape(shape) % count)


def _choose_opposite(choose: Choose) -> Choose:
    """Return a ``Choose`` that counts the same indices from the other end of the support."""
    return lambda site, count: count - 1 - choose(site, count)


def _find_mismatches(
    density: ModelDensity, values: Mapping[str, Tensor], factors: list[Factor], choose: Choose
) -> Iterator[str]:
    """Yield the sites whose ``factors`` at the chosen values differ from a concrete run's."""
    try:
        concrete = density.call.trace(handler := ConcreteValuesHandler(values, choose))
        for site in iter_sample_sites(concrete):
            site["is_observed"] |= site["name"] in handler.indices
        expected = {factor.site: factor.apply_weight() for factor in density.factors(concrete)}
    except Exception as error:
        if means_zero_density(error):
            return
        raise
    indices = {factor.own_variable: handler.indices.get(factor.site) for factor in factors}
    for factor in factors:
        if (wanted := expected.pop(factor.site, None)) is None:
            continue
        found, wanted = (
            t.detach().clamp(min=IMPOSSIBLE) for t in (_evaluate_factor(factor, indices), wanted)
        )
        if found.numel() == wanted.numel():
            found, wanted = found.flatten(), wanted.flatten()
        else:
            found, wanted = found.sum(), wanted.sum()
        if not tolerances.ENUMERATION.are_close(found, wanted):
            yield factor.site
    yield from expected  # These sites exist only at some values of the discrete sites.


def _evaluate_factor(factor: Factor, indices: Mapping[int | None, Any]) -> Tensor:
    """Return the factor's weighted terms at these indices of its variables."""
    terms = factor.terms
    for variable in factor.variables:
        index = indices[variable].to(terms.device)
        terms = terms.take_along_dim(index[(None,) * (terms.dim() - index.dim())], 0)[0]
    return factor._replace(terms=terms).apply_weight()
