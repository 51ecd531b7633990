"""Detect in a model's graph that enumeration would marginalize a discrete site wrongly.

Enumeration lays a site's possible values along a tensor dimension, and is valid only if the model
broadcasts over that dimension and over the site's plates. So each entry of a log density may depend
only on the entry of the site that broadcasts to it. This module finds which entries depend on which
in the traced graph, and checks that pattern.

A comparison of values would miss a term that is zero at the test point, as ``relu(a) * z.sum()``
may be, whereas the graph has that term at every value of the latents. Only dependence that the
graph shows for certain counts, since a false alarm would force sampling of a site that could be
marginalized.
"""

from collections.abc import Mapping, Sequence
from math import prod
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from torch import Tensor

from pyro_hams.compiler import Untraceable, estimate_size, record_trace
from pyro_hams.compiler.analysis.dependence import find_visible_dependence
from pyro_hams.compiler.ir.graph import Shape
from pyro_hams.model.call import LatentHandler
from pyro_hams.model.density import ModelDensity
from pyro_hams.model.sites import Site, is_marginalized, iter_scored_sites, log_prob
from pyro_hams.model.stacking import stack_alike_sites

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Tracking each entry of a larger tensor would take seconds, and hundreds of megabytes.
_MOST_ENTRIES = 2**22


class _Entries(NamedTuple):
    """The shape of a discrete site's values, or of any site's log density."""

    batch_shape: Shape
    event_size: int
    variables: Mapping[int, int]  # This maps each enumerated dimension to Pyro's ID of its site.


class SubstitutionHandler(LatentHandler):
    """Gives every latent site its value in ``values``, even if Pyro has just enumerated it."""

    def __init__(self, values: Mapping[str, Tensor]) -> None:
        super().__init__(lambda site: values[site["name"]])
        self._values = values

    def _pyro_sample(self, site: Site) -> None:
        if is_marginalized(site):
            site["value"] = self._values[site["name"]]
        super()._pyro_sample(site)


def has_cross_dependence(density: ModelDensity, run: Any, plate_nesting: int | None) -> bool:
    """Whether a term depends on an entry of a marginalized site that does not broadcast to it.

    ``run`` is Pyro's trace of a run. If the run enumerates, with ``plate_nesting``, such an entry
    is another of the site's possible values. If it has concrete values, the entry belongs to
    another row of a plate.
    """
    marginalized = sorted(density.discrete)
    # The sampled sites are inputs too. As constants, one that happened to be zero would hide the
    # dependence of whatever it multiplies.
    given = {name: run.nodes[name]["value"] for name in (*marginalized, *density.layout.shapes)}
    sources, terms = list[_Entries](), list[_Entries]()

    def score(*inputs: Tensor) -> list[Tensor]:
        handler = SubstitutionHandler(dict(zip(given, inputs, strict=True)))
        rerun = density.call.trace(handler, plate_nesting)
        found = [
            pair
            for group in stack_alike_sites(iter_scored_sites(rerun))
            for pair in zip(group.members, group.add_member_dim(log_prob(group.site)), strict=True)
        ]
        sources[:] = (_describe_values(rerun.nodes[name]) for name in marginalized)
        terms[:] = (_Entries(tuple(t.shape), 1, _get_variables(site)) for site, t in found)
        return [term for _, term in found]

    try:
        graph = record_trace(score, list(given.values()))
    except Untraceable:
        return False
    if estimate_size(graph).largest_tensor > _MOST_ENTRIES:
        return False
    pattern = find_visible_dependence(graph, list(given.values()), len(marginalized))
    # The pattern is None if it is too large to list. That never happens in a valid model, where
    # each term depends on one entry of each site.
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
    """Whether every dependence in ``pattern`` is one that broadcasting would give.

    ``pattern`` has a row for each entry of the terms, and a column for each entry of the sources.
    """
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
    """Convert indices into all the sites' entries to sites and flat indices into their batches."""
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
        # A Markov chain reuses dimensions, so in the term this one may belong to a later site.
        if not has_dim or term.variables.get(dim) != source.variables.get(dim):
            return False
        if not np.array_equal(_index_along(rows, term, dim), _index_along(columns, source, dim)):
            return False
    return True


def _index_along(flat_indices: np.ndarray, site: _Entries, dim: int) -> np.ndarray:
    """Convert flat indices into the site's batch to indices along the negative ``dim``."""
    return flat_indices % prod(site.batch_shape[dim:]) // prod(site.batch_shape[dim:][1:])
