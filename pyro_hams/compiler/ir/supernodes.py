"""The layout of a sparse Cholesky factor, and the cost of working with it.

The factor L is stored by *supernodes*: runs of consecutive columns that have the same rows below
them. Each is a dense, column-major *panel*, so BLAS can work on a wide one. A *slot* is a place in
the one array that holds all the panels. A matrix is stored in the layout of its factor, with zeros
where the factor fills in. Entries of a panel above the diagonal mean nothing. See Davis (2006),
"Direct Methods for Sparse Linear Systems", section 4.8.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

BLOCK_WIDTH = 16
"""Native code takes a panel this many columns at a time: plain loops within, and BLAS between."""
DENSE_TERM_WORK = 0.4
"""A multiplication in BLAS costs this many in a vectorized loop, the unit of work."""
WORK_WITH_ADJOINT = 2.5
"""A factorization and its adjoint together cost this many times the factorization alone."""


class Work(NamedTuple):
    """The cost of a factorization and of one solve, in multiplications of a vectorized loop."""

    factor: float
    solve: float


class SlotPlaces(NamedTuple):
    """Some slots of a factor, with the row and the column of each."""

    rows: np.ndarray
    columns: np.ndarray
    slots: np.ndarray


@lru_cache(2**14)
def estimate_panel_work(width: int, below: int) -> Work:
    """Return the work for one supernode of ``width`` columns with ``below`` rows beneath them.

    The coefficients are fitted to timings of the native kernels.
    """
    pairs = below * (below + 1) / 2
    if width == 1:
        return Work(40 + 12 * below + 3 * pairs, 10 + 3 * below)
    entries = width * (below + width / 2)
    products = width * pairs + width**2 * (below / 2 + width / 6)
    loops = 40 * width * min(width, BLOCK_WIDTH) + entries * min(width, BLOCK_WIDTH) / 3
    return Work(
        800 + 3 * pairs + DENSE_TERM_WORK * products + loops,
        4 * (below + width) + 50 * width + entries,
    )


def list_ranges(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each pair (i, k) with k below ``lengths[i]``, in order, as two arrays."""
    owners = np.repeat(np.arange(len(lengths)), lengths)
    return owners, np.arange(len(owners)) - _accumulate(lengths)[owners]


def _accumulate(lengths: np.ndarray) -> np.ndarray:
    """Return where each of these consecutive runs starts, and where the last one ends."""
    return np.r_[0, np.cumsum(lengths, dtype=np.int64)]


@dataclass(frozen=True, eq=False)
class Supernodes:
    """The pattern of a Cholesky factor.

    Each supernode has a width and a height, which counts its own columns' rows too. ``rows`` lists
    the sorted rows of every supernode in turn.
    """

    widths: np.ndarray
    heights: np.ndarray
    rows: np.ndarray

    @cached_property
    def first_columns(self) -> np.ndarray:
        return _accumulate(self.widths)

    @cached_property
    def first_rows(self) -> np.ndarray:
        """Where each supernode's part of ``rows`` starts."""
        return _accumulate(self.heights)

    @cached_property
    def first_slots(self) -> np.ndarray:
        """Where each supernode's panel starts."""
        return _accumulate(self.widths * self.heights)

    @cached_property
    def first_targets(self) -> np.ndarray:
        """Where each supernode's part of ``targets`` starts."""
        below = self.heights - self.widths
        return _accumulate(below * (below + 1) // 2)

    @property
    def dim(self) -> int:
        return int(self.first_columns[-1])

    @property
    def size(self) -> int:
        """The number of slots that hold a matrix or its factor."""
        return int(self.first_slots[-1])

    @property
    def num_below_diagonal(self) -> int:
        return self.size - int((self.widths * (self.widths + 1) // 2).sum())

    @property
    def has_panels(self) -> bool:
        """Whether any supernode has more than one column."""
        return len(self.widths) < self.dim

    @property
    def tallest_panel(self) -> int:
        """The greatest height of any supernode that has more than one column."""
        return int(self.heights[self.widths > 1].max(initial=0))

    @cached_property
    def work(self) -> Work:
        shapes = zip(self.widths.tolist(), (self.heights - self.widths).tolist(), strict=True)
        return Work(*np.sum([estimate_panel_work(*shape) for shape in shapes], 0).tolist())

    @cached_property
    def owners(self) -> np.ndarray:
        """The supernode of each column."""
        return np.repeat(np.arange(len(self.widths)), self.widths)

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the slots of these entries, which must be on or below the diagonal."""
        keys = np.repeat(np.arange(len(self.widths)) * self.dim, self.heights) + self.rows
        owner = self.owners[columns]
        wanted = owner * self.dim + rows
        found = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        if (keys[found] != wanted).any():  # Native code must not be able to crash.
            raise IndexError("an entry is outside the factor's pattern")
        column = (columns - self.first_columns[owner]) * self.heights[owner]
        return self.first_slots[owner] + column + found - self.first_rows[owner]

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The slot of each entry of the diagonal."""
        return self.locate(np.arange(self.dim), np.arange(self.dim))

    @cached_property
    def every_slot(self) -> SlotPlaces:
        """The row and the column of every slot, including those above the diagonal."""
        columns, down = list_ranges(self.heights[self.owners])
        rows = self.rows[self.first_rows[self.owners[columns]] + down]
        return SlotPlaces(rows, columns, np.arange(self.size))

    def count_below_each_pivot(self) -> np.ndarray:
        """Return the number of entries below the diagonal in each column."""
        places = np.arange(self.dim) - self.first_columns[self.owners]
        return self.heights[self.owners] - 1 - places

    @cached_property
    def levels(self) -> np.ndarray:
        """The height of each column in the elimination tree, whose leaves are at zero."""
        children, levels = np.flatnonzero(self.count_below_each_pivot()), [0] * self.dim
        parents = self.every_slot.rows[self.diagonal[children] + 1]
        for child, parent in zip(children.tolist(), parents.tolist(), strict=True):
            levels[parent] = max(levels[parent], levels[child] + 1)
        return np.array(levels)

    def list_updates(self, supernodes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """List each pair of rows i >= k below these supernodes, sorted by k and then by i.

        The results are the pair's supernode, and the places of i and of k within its panel.
        """
        owner, second = list_ranges((self.heights - self.widths)[supernodes])
        owner = supernodes[owner]
        second += self.widths[owner]
        which, distance = list_ranges(self.heights[owner] - second)
        return owner[which], second[which] + distance, second[which]

    @cached_property
    def targets(self) -> np.ndarray:
        """The slot that each pair of ``list_updates`` changes when its supernode is eliminated."""
        owner, first, second = self.list_updates(np.arange(len(self.widths)))
        starts = self.first_rows[owner]
        return self.locate(self.rows[starts + first], self.rows[starts + second]).astype(np.int32)

    @cached_property
    def headers(self) -> np.ndarray:
        """A row of sizes and offsets for each supernode, as native code reads them."""
        firsts = self.first_slots, self.first_rows, self.first_targets
        columns = self.widths, self.heights, *(each[:-1] for each in firsts)
        return np.stack(columns, -1).astype(np.int32)


class SparseRoutine(NamedTuple):
    """The ``detail`` of a node whose operation is "sparse_cholesky"."""

    name: str  # This is "factorize", "adjoint", "solve" or "solve_transposed".
    pattern: Supernodes
