"""Partition the discrete coordinates into Gibbs blocks, whose members are updated in parallel.

Two discrete coordinates are conditionally independent if no term of the energy depends on both. The
blocks are the colours of a greedy colouring, in which coordinates that share a term differ. The
dependencies are read from the graph, so the blocks are valid at every value of the latent sites.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.compiler import Function
from pyro_hams.compiler.analysis.dependence import find_dependence_pattern, find_used_entries
from pyro_hams.compiler.ir.graph import Trace
from pyro_hams.model.layout import Layout
from pyro_hams.target.energy_terms import split_energy

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A step updates at most this many blocks. More would leave the continuous coordinates too small a
# fraction of the work, and would lengthen the compiled code.
_GROUPS_PER_STEP = 8
_LARGEST_TABLE = 2**25  # This limits the number of elements in ``term_to_entry``.
# Below this mean size of a block, keeping the terms apart costs more than it saves.
_SMALLEST_GROUP = 1.5


class GibbsBlocks(NamedTuple):
    """The blocks in which the discrete coordinates are updated, and the terms that they change.

    A discrete coordinate is called an *entry*, and a block of entries a *group*.

    - ``periods`` holds each entry's number of values, or zero where that number is not fixed.
    - ``groups`` holds the number of each entry's group.
    - ``term_to_entry[group, term]`` is the one entry of the group on which the term depends, or an
      arbitrary entry if there is none. If the table is None, each entry is a group of its own, and
      the terms are summed into one.
    - ``terms`` maps positions to the terms of their energies. If it is None, the whole energy
      serves as the only term.
    """

    layout: Layout
    periods: Tensor
    groups: Tensor
    num_groups: int
    term_to_entry: Tensor | None = None
    terms: Function | None = None

    @property
    def groups_per_step(self) -> int:
        return min(self.num_groups, _GROUPS_PER_STEP)

    @property
    def neighbours(self) -> Tensor:
        """A mask of the coordinates that may share a term with a discrete one."""
        if self.terms is None:
            return torch.ones_like(self.layout.is_discrete)
        return torch.from_numpy(find_used_entries(self.terms.traces[0])[0]).to(self.layout.device)

    def merge_terms(self, terms: Tensor) -> Tensor:
        """Sum the terms into one, unless ``term_to_entry`` can tell them apart."""
        return terms.sum(-1, keepdim=True) if self.term_to_entry is None else terms


def find_gibbs_blocks(layout: Layout, model: Trace | None) -> GibbsBlocks:
    """Group the discrete entries, or leave each alone where grouping is impossible or too costly.

    ``model`` has the energy as its first output. It is None if no one graph is valid everywhere.
    """
    discrete = [latent for latent in layout.latents if latent.is_discrete]
    sizes = [latent.free_shape.numel() for latent in discrete]
    periods = np.repeat([latent.period or 0 for latent in discrete], sizes)

    def to_tensor(array: np.ndarray, dtype: torch.dtype = layout.dtype) -> Tensor:
        return torch.from_numpy(array).to(layout.device, dtype)

    count = len(periods)
    ungrouped = GibbsBlocks(layout, to_tensor(periods), to_tensor(np.arange(count)), count)
    if model is None:
        return ungrouped
    is_discrete = layout.is_discrete.cpu().numpy()
    terms = split_energy(model, is_discrete)
    ungrouped = ungrouped._replace(terms=Function(terms))
    pattern = find_dependence_pattern(terms, is_discrete.nonzero()[0]) if count > 1 else None
    if pattern is None or np.diff(pattern.indptr).max() * _SMALLEST_GROUP > count:
        return ungrouped
    groups = colour_columns(pattern)
    num_groups = int(groups.max()) + 1
    if num_groups * _SMALLEST_GROUP > count or num_groups * pattern.shape[0] > _LARGEST_TABLE:
        return ungrouped
    term_to_entry = np.zeros((num_groups, pattern.shape[0]), np.int64)
    rows, columns = pattern.nonzero()
    term_to_entry[groups[columns], rows] = columns
    return ungrouped._replace(
        groups=to_tensor(groups),
        num_groups=num_groups,
        term_to_entry=to_tensor(term_to_entry, torch.int64),
    )


def colour_columns(pattern: "csr_array") -> np.ndarray:
    """Colour the columns greedily, so that two with a nonzero in the same row differ.

    Each column gets the lowest colour that none of its rows has yet.
    """
    shared = pattern[np.diff(pattern.indptr) > 1].tocsc()
    # Each row has a bit mask of the colours that its columns have so far.
    colours, used = np.zeros(pattern.shape[1], np.int64), [0] * shared.shape[0]
    for column in np.diff(shared.indptr).nonzero()[0]:
        rows, barred = shared.indices[shared.indptr[column] : shared.indptr[column + 1]].tolist(), 0
        for row in rows:
            barred |= used[row]
        free = ~barred & (barred + 1)  # This isolates the lowest bit that is not set.
        colours[column] = free.bit_length() - 1
        for row in rows:
            used[row] |= free
    return colours
