"""Find in a model's graph that it mixes the values of a discrete site, so that its sum is wrong.

A comparison of values misses a term that is switched off where it is made, as by ``relu(a)``. The
graph has that term at every value of the latents. Only links that the graph really shows count,
since a false alarm would have a site sampled that could be summed out.
"""

from collections.abc import Mapping, Sequence
from math import prod
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from torch import Tensor

from pyro_hams.compiler import Untraceable, size_of, trace_of
from pyro_hams.compiler.analysis.dependence import find_visible_dependence
from pyro_hams.compiler.ir.graph import Shape
from pyro_hams.model.call import LatentHandler
from pyro_hams.model.density import ModelDensity
from pyro_hams.model.sites import Site, is_discrete_latent, log_prob, scored_sites

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# To follow each entry of a larger tensor would take seconds, and hundreds of megabytes.
_MOST_ENTRIES = 2**22


class _Entries(NamedTuple):
    """The values of a discrete site, or the terms of any site."""

    batch_shape: Shape
    event_size: int
    variables: Mapping[int, int]  # For each enumerated dimension, Pyro's number for its site


class SubstitutionHandler(LatentHandler):
    """Gives all latent sites these values, even those that Pyro has just enumerated."""

    def __init__(self, values: Mapping[str, Tensor]) -> None:
        super().__init__(lambda site: values[site["name"]])
        self._values = values

    def _pyro_sample(self, site: Site) -> None:
        if is_discrete_latent(site):
            site["value"] = self._values[site["name"]]
        super()._pyro_sample(site)


def has_cross_dependence(density: ModelDensity, run: Any, plate_nesting: int | None) -> bool:
    """Whether a term depends on an entry of a summed site that does not broadcast to it.

    ``run`` is Pyro's trace of a run. If that enumerates, with ``plate_nesting``, such an entry is
    another of the site's values. If it has concrete values, the entry is another row's.
    """
    marginalized = sorted(density.discrete)
    # The sampled sites are inputs too, or a factor that happens to be zero would cut a link.
    given = {name: run.nodes[name]["value"] for name in (*marginalized, *density.layout.shapes)}
    sources, terms = list[_Entries](), list[_Entries]()

    def score(*inputs: Tensor) -> list[Tensor]:
        handler = SubstitutionHandler(dict(zip(given, inputs, strict=True)))
        rerun = density.call.trace(handler, plate_nesting)
        found = [(site, log_prob(site)) for site in scored_sites(rerun)]
        sources[:] = (_describe_values(rerun.nodes[name]) for name in marginalized)
        terms[:] = (_Entries(tuple(t.shape), 1, _get_variables(site)) for site, t in found)
        return [term for _, term in found]

    try:
        graph = trace_of(score, list(given.values()))
    except Untraceable:
        return False
    if size_of(graph).largest_tensor > _MOST_ENTRIES:
        return False
    pattern = find_visible_dependence(graph, list(given.values()), len(marginalized))
    # A term of a right sum has one entry of each site, so its pattern is never too large to list.
    return pattern is None or not _are_all_aligned(pattern, terms, sources)


def _describe_values(site: Site) -> _Entries:
    shape, event_shape = tuple(site["value"].shape), site["fn"].event_shape
    return _Entries(
        shape[: len(shape) - len(event_shape)], event_shape.numel(), _get_variables(site)
    )


def _get_variables(site: Site) -> Mapping[int, int]:
    return site["infer"].get("_dim_to_id", {})


def _are_all_aligned(
    pattern: "csr_array", terms: Sequence[_Entries], sources: Sequence[_Entries]
) -> bool:
    """``pattern`` has a row for each entry of the terms, and a column for each of the sources."""
    rows, columns = pattern.nonzero()
    (term_sites, rows), (source_sites, columns) = _locate(rows, terms), _locate(columns, sources)
    pairs = term_sites * len(sources) + source_sites
    order = pairs.argsort(kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(pairs[order])) + 1) if len(order) else []
    return all(
        _are_aligned(terms[term_sites[g[0]]], rows[g], sources[source_sites[g[0]]], columns[g])
        for g in groups
    )


def _locate(flat_indices: np.ndarray, sites: Sequence[_Entries]) -> tuple[np.ndarray, np.ndarray]:
    """For places among all the sites' entries: each one's site, and its place in that batch."""
    event_sizes = np.array([site.event_size for site in sites], int)
    starts = np.cumsum([0, *(prod(site.batch_shape) * site.event_size for site in sites)])
    site_indices = np.searchsorted(starts, flat_indices, side="right") - 1
    return site_indices, (flat_indices - starts[site_indices]) // event_sizes[site_indices]


def _are_aligned(term: _Entries, rows: np.ndarray, source: _Entries, columns: np.ndarray) -> bool:
    """Whether broadcasting the source to the term's shape would put these columns at these rows."""
    for dim, size in enumerate(source.batch_shape, -len(source.batch_shape)):
        if size == 1:
            continue
        has_dim = len(term.batch_shape) >= -dim and term.batch_shape[dim] == size
        # A chain uses a dimension again, so the term may take it for a later site's.
        if not has_dim or term.variables.get(dim) != source.variables.get(dim):
            return False
        if not np.array_equal(_index_along(rows, term, dim), _index_along(columns, source, dim)):
            return False
    return True


def _index_along(flat_indices: np.ndarray, site: _Entries, dim: int) -> np.ndarray:
    return flat_indices % prod(site.batch_shape[dim:]) // prod(site.batch_shape[dim:][1:])
