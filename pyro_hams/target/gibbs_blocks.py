"""Which discrete entries move together: those that share no term of the energy.

The terms come from the graph, so the groups hold at every value of the latents.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.compiler import Function
from pyro_hams.compiler.analysis.dependence import dependence_pattern, used_entries
from pyro_hams.compiler.ir.graph import Trace
from pyro_hams.model.layout import Layout
from pyro_hams.target.energy_terms import terms_of

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_GROUPS_PER_STEP = 8  # More would leave the continuous coordinates behind, and lengthen the code.
_MOST_OWNERS = 2**25  # Entries of their table
_SMALLEST_GROUP = 1.5  # On average. Below this, keeping the terms apart costs more than it saves.


class GibbsBlocks(NamedTuple):
    """Tensors have a column for each discrete coordinate, which is called an *entry* here."""

    layout: Layout
    periods: Tensor  # The number of an entry's values, or zero where that is not fixed
    groups: Tensor
    num_groups: int
    # For each group, the entry that each term depends on. A term that depends on none has any.
    # Without this table each entry is a group, and all terms are one.
    term_to_entry: Tensor | None = None
    terms: Function | None = None  # Without them, the energy is the one term.

    @property
    def groups_per_step(self) -> int:
        return min(self.num_groups, _GROUPS_PER_STEP)

    @property
    def neighbours(self) -> Tensor:
        """Whether each coordinate may share a term with a discrete one."""
        if self.terms is None:
            return torch.ones_like(self.layout.is_discrete)
        return torch.from_numpy(used_entries(self.terms.traces[0])[0]).to(self.layout.device)

    def merged(self, terms: Tensor) -> Tensor:
        return terms.sum(-1, keepdim=True) if self.term_to_entry is None else terms


def find_gibbs_blocks(layout: Layout, model: Trace | None) -> GibbsBlocks:
    """``model`` has the energy as its first output. It is None if no one graph will do."""
    discrete = [latent for latent in layout.latents if latent.is_discrete]
    sizes = [latent.free_shape.numel() for latent in discrete]
    periods = np.repeat([latent.period or 0 for latent in discrete], sizes)

    def placed(array: np.ndarray, dtype: torch.dtype = layout.dtype) -> Tensor:
        return torch.from_numpy(array).to(layout.device, dtype)

    count = len(periods)
    single = GibbsBlocks(layout, placed(periods), placed(np.arange(count)), count)
    if model is None:
        return single
    is_discrete = layout.is_discrete.cpu().numpy()
    terms = terms_of(model, is_discrete)
    single = single._replace(terms=Function(terms))
    pattern = dependence_pattern(terms, is_discrete.nonzero()[0]) if count > 1 else None
    if pattern is None or np.diff(pattern.indptr).max() * _SMALLEST_GROUP > count:
        return single
    groups = coloured(pattern)
    num_groups = int(groups.max()) + 1
    if num_groups * _SMALLEST_GROUP > count or num_groups * pattern.shape[0] > _MOST_OWNERS:
        return single
    owners, (rows, columns) = np.zeros((num_groups, pattern.shape[0]), np.int64), pattern.nonzero()
    owners[groups[columns], rows] = columns
    return single._replace(
        groups=placed(groups), num_groups=num_groups, term_to_entry=placed(owners, torch.int64)
    )


def coloured(pattern: "csr_array") -> np.ndarray:
    """Give each column the first group that has none of its rows yet."""
    shared = pattern[np.diff(pattern.indptr) > 1].tocsc()
    groups, taken = np.zeros(pattern.shape[1], np.int64), [0] * shared.shape[0]  # A bit a group
    for column in np.diff(shared.indptr).nonzero()[0]:
        rows, barred = shared.indices[shared.indptr[column] : shared.indptr[column + 1]].tolist(), 0
        for row in rows:
            barred |= taken[row]
        free = ~barred & (barred + 1)
        groups[column] = free.bit_length() - 1
        for row in rows:
            taken[row] |= free
    return groups
