"""Marginalize discrete sites by variable elimination, and sample them from their posterior.

Each site's log density is a factor over the enumerated variables. Variables are eliminated one at a
time, innermost plates first: the factors that involve a variable are added, and a logsumexp removes
it. This is tensor variable elimination (Obermeyer et al., 2019, "Tensor Variable Elimination for
Plated Factor Graphs"). Going through the steps in reverse samples the sites, as in forward
filtering and backward sampling.

Weights (``poutine.scale``) are treated differently from Pyro's own contraction, which applies every
weight inside the sum. A weight that a discrete site has in common with its observations stands for
repeated rows, each with its own value of the site, and so belongs outside the sum. Here a term
enters a site's sum with its weight divided by the site's.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache, reduce
from heapq import heappop, heappush
from typing import NamedTuple

import torch
from pyro.distributions.util import is_identically_one
from torch import Tensor

from pyro_hams import tolerances
from pyro_hams.errors import ModelError
from pyro_hams.model.distribution_utils import broadcast_shapes
from pyro_hams.model.sites import Site, is_marginalized

Weight = Tensor | float
Plates = frozenset[tuple[str, int]]
"""A set of plates, each given by its name and its dimension."""

# Terms are clamped at ``FLOOR``, and a result below ``IMPOSSIBLE`` means zero density. Minus
# infinity would give NaN gradients wherever a whole sum is impossible, as for a state that a Markov
# chain cannot reach. No real log density comes near either number.
FLOOR, IMPOSSIBLE = -1e30, -1e20


class Factor(NamedTuple):
    """A log density, with a dimension for each of its ``variables`` and then those of plates."""

    site: str
    terms: Tensor
    variables: tuple[int, ...]  # These are Pyro's IDs of enumerated sites, in descending order.
    plates: Plates
    weight: Weight
    own_variable: int | None = None  # This is the site's own variable, if the site is marginalized.

    def apply_weight(self) -> Tensor:
        return self.terms if is_identically_one(self.weight) else self.terms * self.weight


class EliminationStep(NamedTuple):
    """The factor of an eliminated site (``source``), and the sum of all that involve it."""

    source: Factor
    joint: Factor


def make_factors(sites: Sequence[Site], terms: Tensor, plate_nesting: int) -> list[Factor]:
    """Build the factors of sites that are alike, as ``stacking.py`` groups them.

    ``terms`` holds their unweighted log densities in an enumerated trace, one site after another
    along its first dimension.
    """
    site, count = sites[0], len(sites)
    weight, ids = site["scale"], site["infer"].get("_dim_to_id", {})
    rank = max(terms.dim() - 1, plate_nesting, getattr(weight, "ndim", 0))
    terms = terms[(slice(None), *[None] * (rank + 1 - terms.dim()))]
    if isinstance(weight, Tensor) and (extra := weight.dim() - plate_nesting) > 0:
        if weight.shape[:extra].numel() == 1:
            weight = weight.reshape(weight.shape[extra:])
        elif is_marginalized(site):
            raise ModelError(
                f"The discrete site {site['name']!r} has a weight (poutine.scale) that depends on "
                "another discrete site, or has a dimension outside any plate. It cannot be summed "
                "out: take it out of that scale."
            )
        else:
            terms, weight = terms * weight, 1.0
    in_plates = terms.shape[terms.dim() - plate_nesting :]
    dims = [dim for dim in range(-rank, -plate_nesting) if terms.shape[dim] > 1]
    frames = [frame for frame in site["cond_indep_stack"] if frame.vectorized and frame.size > 1]
    plates = frozenset((frame.name, frame.dim) for frame in frames)
    shape = broadcast_shapes(in_plates, getattr(weight, "shape", ()))
    unplated = {d for d, size in enumerate(shape, -len(shape)) if size > 1} - {d for _, d in plates}
    if not ids.keys() >= set(dims) or (dims and unplated):
        raise make_unplated_error(site["name"], broadcast_shapes(terms.shape[1:], shape))
    terms = terms.reshape(count, *(terms.shape[dim] for dim in dims), *in_plates)
    if dims:
        order = sorted(range(1, 1 + len(dims)), key=lambda axis: -ids[dims[axis - 1]])
        terms = terms.permute(0, *order, *range(1 + len(dims), terms.dim())).clamp(min=FLOOR)

    def make(member: Site, own_terms: Tensor) -> Factor:
        ids = member["infer"].get("_dim_to_id", {})
        variables = tuple(sorted((ids[dim] for dim in dims), reverse=True))
        own = ids[member["infer"]["_enumerate_dim"]] if is_marginalized(member) else None
        own = own if own in variables else None
        return Factor(member["name"], own_terms, variables, plates, weight, own)

    return list(map(make, sites, terms.unbind()))


def eliminate(
    factors: Sequence[Factor], check: bool = False
) -> tuple[list[Factor], list[EliminationStep]]:
    """Eliminate every variable. Return the remaining factors, and the steps that were taken.

    Each remaining factor is named after its site or, if elimination merged several, after one of
    their discrete sites. With ``check``, the weights' values are read, and weights that cannot
    stand for repeated rows are refused.
    """
    sources = {factor.own_variable: factor for factor in factors if factor.own_variable is not None}
    order = _find_elimination_order(
        tuple(factor.variables for factor in factors),
        tuple((v, f.terms.shape[f.variables.index(v)], _get_depth(f)) for v, f in sources.items()),
    )
    rank = {variable: index for index, variable in enumerate(order)}
    buckets: dict[int | None, list[Factor]] = defaultdict(list)

    def add_to_bucket(factor: Factor) -> None:
        buckets[min(factor.variables, key=rank.__getitem__, default=None)].append(factor)

    for factor in factors:
        add_to_bucket(factor)
    steps = []
    for variable in order:
        source, involved = sources[variable], buckets.pop(variable)
        scope = tuple(sorted({v for factor in involved for v in factor.variables}, reverse=True))
        _refuse_intractable_plates(source, involved, [sources[v] for v in scope])
        if check:
            _refuse_inconsistent_weights(source, involved)
        terms = reduce(torch.add, (_align_terms(source, factor, scope) for factor in involved))
        joint = Factor(source.site, terms, scope, source.plates, source.weight)
        steps.append(EliminationStep(source, joint))
        rest = tuple(v for v in scope if v != variable)
        add_to_bucket(joint._replace(terms=terms.logsumexp(scope.index(variable)), variables=rest))
    return buckets[None], steps


def sum_factor(factor: Factor) -> Tensor:
    """Return the total log density of a factor that has no variables left."""
    terms = factor.apply_weight()
    return terms.masked_fill(terms < IMPOSSIBLE, -torch.inf).sum()


def draw(steps: Sequence[EliminationStep], uniforms: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Sample the marginalized sites from their joint posterior, as indices into their supports.

    Each site is drawn given those that were eliminated after it, by inverting its CDF at its
    ``uniforms``, which lie in [0, 1).
    """
    drawn: dict[int | None, Tensor] = {}
    for source, joint in reversed(steps):
        logits = joint.terms
        for axis, variable in reversed(list(enumerate(joint.variables))):
            if variable != source.own_variable:
                index = drawn[variable][(None,) * (logits.dim() - drawn[variable].dim())]
                logits = logits.take_along_dim(index, axis).squeeze(axis)
        mass = (logits - logits.amax(0)).exp().cumsum(0)
        drawn[source.own_variable] = (mass[:-1] <= uniforms[source.site] * mass[-1]).sum(0)
    return {source.site: drawn[source.own_variable] for source, _ in steps}


def make_unplated_error(name: str, shape: Iterable[int]) -> ModelError:
    return ModelError(
        f"Site {name!r} has batch shape {tuple(shape)} with a dimension outside any plate, in a "
        "model whose discrete sites are marginalized. Put it in a pyro.plate, or declare the "
        "dimension with .to_event(1). In a chain, it may look further back than pyro.markov's "
        "history."
    )


def _align_terms(source: Factor, factor: Factor, scope: tuple[int, ...]) -> Tensor:
    """Return the terms of ``factor`` as they enter the sum over the site of ``source``.

    They are weighted relative to that site, summed over any plates that it is not in, and given a
    dimension for each variable in ``scope``.
    """
    terms = factor._replace(weight=_divide_weights(factor.weight, source.weight)).apply_weight()
    if inner := sorted(dim for _, dim in factor.plates - source.plates):
        terms = terms.sum(inner, keepdim=True)
    if factor.variables == scope:
        return terms
    return terms[tuple(slice(None) if v in factor.variables else None for v in scope)]


def _divide_weights(weight: Weight, outer: Weight) -> Weight:
    if weight is outer:
        return 1.0
    if is_identically_one(outer):
        return weight
    if not isinstance(outer, Tensor):
        return weight / outer
    # A row of weight zero is dropped outside the sum, whatever happens inside.
    return torch.where(outer == 0, 1.0, weight / torch.where(outer == 0, 1.0, outer))


def _get_depth(source: Factor) -> int:
    """Return the nesting depth of a site. Deeper sites are eliminated first.

    A weight adds half as much depth as a plate, since it acts as a plate of repeated rows.
    """
    return 2 * len(source.plates) + (not is_identically_one(source.weight))


@lru_cache(maxsize=16)
def _find_elimination_order(
    scopes: tuple[tuple[int, ...], ...], variables: tuple[tuple[int, int, int], ...]
) -> tuple[int, ...]:
    """Order the variables greedily: among the deepest, take the one with the smallest joint factor.

    ``scopes`` holds each factor's variables, and ``variables`` holds (ID, size, depth) triples.
    """
    sizes = {variable: size for variable, size, _ in variables}
    depths = {variable: depth for variable, _, depth in variables}
    neighbours: dict[int, set[int]] = {variable: set() for variable in sizes}
    for scope in scopes:
        for variable in scope:
            neighbours[variable].update(scope)

    def cost(variable: int) -> tuple[int, int, int]:
        return -depths[variable], math.prod(sizes[v] for v in neighbours[variable]), variable

    costs, order = {variable: cost(variable) for variable in sizes}, []
    queue = sorted(costs.values())
    while costs:
        cheapest = (entry := heappop(queue))[-1]
        if costs.get(cheapest) != entry:  # The cost has changed since this entry was queued.
            continue
        order.append(cheapest)
        del costs[cheapest]
        for other in neighbours[cheapest] - {cheapest}:
            neighbours[other] = (neighbours[other] | neighbours[cheapest]) - {cheapest}
            costs[other] = cost(other)
            heappush(queue, costs[other])
    return tuple(order)


def _refuse_intractable_plates(
    source: Factor, involved: list[Factor], neighbours: list[Factor]
) -> None:
    """Raise if the plates are arranged so that the site cannot be marginalized row by row."""
    for factor in involved:
        if outside := source.plates - factor.plates:
            raise ModelError(
                f"Site {factor.site!r} depends on the discrete site {source.site!r} from outside "
                f"its plate {min(outside)[0]!r}, so that site cannot be marginalized row by row. "
                "Move the dependent site into the plate, or make the plate a Python loop."
            )
    for other in neighbours:
        if not other.plates <= source.plates:
            raise ModelError(
                f"The discrete sites {source.site!r} and {other.site!r} lie in crossed plates and "
                "act on the same site, so they cannot be marginalized row by row. Make one of the "
                "plates a Python loop, if it is short."
            )


def _refuse_inconsistent_weights(source: Factor, involved: list[Factor]) -> None:
    """Raise unless each repeat of a weighted site has a whole number of each of its dependents."""
    if is_identically_one(source.weight):
        return
    outer = torch.as_tensor(source.weight).cpu()
    for factor in involved:
        ratio = torch.as_tensor(_divide_weights(factor.weight, source.weight)).cpu()
        is_whole = torch.isclose(ratio, ratio.round(), rtol=tolerances.WHOLE_RATIO, atol=0)
        is_whole &= not is_identically_one(factor.weight)
        is_dropped_alike = (outer != 0) | (torch.as_tensor(factor.weight).cpu() == 0)
        if not ((outer == 1) | (is_whole & is_dropped_alike)).all():
            raise ModelError(
                f"The discrete site {source.site!r} is marginalized, and has a weight "
                f"(poutine.scale) that {factor.site!r}, which shares its sum, does not have. To "
                "repeat rows, put both sites under the same scale; to weight the observations "
                "alone, take the discrete site out of it."
            )
