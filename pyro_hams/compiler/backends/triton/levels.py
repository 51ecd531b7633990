"""Sort the work of a sparse Cholesky factor by the level of its columns in the elimination tree.

Columns of one level do not depend on each other, so a block of threads can take them all at once.
"""

from typing import NamedTuple

import numpy as np

from pyro_hams.compiler.ir.supernodes import Supernodes, list_ranges

MOST_UPDATES = 2**23
"""The table of more updates would take over 100 MB. Such a factor has wide, dense panels, which
torch's batched algebra takes more quickly."""


class LevelTables(NamedTuple):
    """The tables that ``routines.py`` reads. The bounds say where each level's rows start."""

    diagonal: np.ndarray  # This has the slot of each column's pivot.
    entries: (
        np.ndarray
    )  # A row has the slot, the row and the column of an entry below the diagonal.
    entry_bounds: np.ndarray
    updates: np.ndarray  # A row has a target slot, and the two slots whose product it loses.
    update_bounds: np.ndarray
    above_diagonal: np.ndarray  # These slots of the panels mean nothing.


def count_updates(pattern: Supernodes) -> int:
    below = pattern.count_below_each_pivot()
    return int((below * (below + 1) // 2).sum())


def make_level_tables(pattern: Supernodes) -> LevelTables:
    places, below, levels = pattern.every_slot, pattern.count_below_each_pivot(), pattern.levels
    order = np.argsort(levels, kind="stable")
    owners, down = list_ranges(below[order])
    columns = order[owners]
    slots = pattern.diagonal[columns] + 1 + down
    # Each entry is paired with itself and with those above it in its column.
    entry, distance = list_ranges(down + 1)
    firsts, seconds = slots[entry], slots[entry] - distance
    targets = pattern.locate(places.rows[firsts], places.rows[seconds])
    entry_bounds = np.searchsorted(levels[columns], np.arange(levels.max() + 1))
    return LevelTables(
        diagonal=pattern.diagonal,
        entries=np.stack([slots, places.rows[slots], columns], -1),
        entry_bounds=entry_bounds,
        updates=np.stack([targets, firsts, seconds], -1),
        update_bounds=np.searchsorted(entry, entry_bounds),
        above_diagonal=places.slots[places.rows < places.columns],
    )
