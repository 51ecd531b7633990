"""Run the routines of ``compiler/ir/sparse_cholesky.py`` on a batch, by level scheduling.

Supernodes at one level of the elimination tree do not depend on each other. So all the single
columns of a level run in a few indexed operations, and each wider panel runs as a dense matrix.
Every array here has a row for each member of the batch, and is changed in place.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from pyro_hams.compiler.ir.supernodes import SparseRoutine, Supernodes, list_ranges


class _Columns(NamedTuple):
    """The supernodes of one level that are single columns."""

    columns: Tensor
    pivots: Tensor  # These are slots.
    # These describe each entry below the diagonal. ``owners`` indexes ``columns``.
    slots: Tensor
    rows: Tensor
    owners: Tensor
    # Each update subtracts the product of two of those entries from a target slot.
    firsts: Tensor
    seconds: Tensor
    targets: Tensor

    def factorize(self, matrix: Tensor) -> None:
        pivots = matrix[:, self.pivots]
        roots = pivots.abs().sqrt()
        entries = matrix[:, self.slots] * torch.where(pivots > 0, 1 / roots, 0)[:, self.owners]
        matrix[:, self.pivots], matrix[:, self.slots] = roots, entries
        matrix.index_add_(1, self.targets, -entries[:, self.firsts] * entries[:, self.seconds])

    def adjoint(self, factor: Tensor, cotangent: Tensor) -> None:
        roots, entries = factor[:, self.pivots], factor[:, self.slots]
        seeds, own = -cotangent[:, self.targets], cotangent[:, self.slots]
        own.index_add_(1, self.firsts, seeds * entries[:, self.seconds])
        own.index_add_(1, self.seconds, seeds * entries[:, self.firsts])
        own = own / roots[:, self.owners]
        rest = cotangent[:, self.pivots].index_add_(1, self.owners, -own * entries)
        cotangent[:, self.pivots], cotangent[:, self.slots] = rest / (2 * roots), own

    def solve(self, factor: Tensor, vector: Tensor) -> None:
        vector[:, self.columns] = solved = vector[:, self.columns] / factor[:, self.pivots]
        vector.index_add_(1, self.rows, -factor[:, self.slots] * solved[:, self.owners])

    def solve_transposed(self, factor: Tensor, vector: Tensor) -> None:
        products = -factor[:, self.slots] * vector[:, self.rows]
        rest = vector[:, self.columns].index_add_(1, self.owners, products)
        vector[:, self.columns] = rest / factor[:, self.pivots]


class _Panel(NamedTuple):
    """A supernode of several columns."""

    columns: slice
    slots: slice
    rows: Tensor  # These are the rows below the columns' own.
    # Each update subtracts the product of two of those rows from a target slot.
    firsts: Tensor
    seconds: Tensor
    targets: Tensor

    def _split(self, array: Tensor) -> tuple[Tensor, Tensor]:
        """Return the lower triangle of the panel's square top, and the rows below that."""
        width = self.columns.stop - self.columns.start
        panel = array[:, self.slots].unflatten(1, (width, -1)).mT
        return panel[:, :width].tril(), panel[:, width:]

    def _store(self, array: Tensor, top: Tensor, below: Tensor) -> None:
        array[:, self.slots] = torch.cat([top, below], 1).mT.flatten(1)

    def factorize(self, matrix: Tensor) -> None:
        square, below = self._split(matrix)
        top, info = torch.linalg.cholesky_ex(square)
        # LAPACK cannot go on past a bad pivot, so then the whole panel is left diagonal.
        has_failed = (info != 0)[:, None, None]
        top = torch.where(has_failed, square.diagonal(0, 1, 2).abs().sqrt().diag_embed(), top)
        below = torch.linalg.solve_triangular(top.mT, below, upper=True, left=False)
        below = torch.where(has_failed, 0, below)
        self._store(matrix, top, below)
        matrix.index_add_(1, self.targets, -(below @ below.mT)[:, self.firsts, self.seconds])

    def adjoint(self, factor: Tensor, cotangent: Tensor) -> None:
        (top, below), (g_top, g_below) = self._split(factor), self._split(cotangent)
        seeds = below.new_zeros(len(below), len(self.rows), len(self.rows))
        seeds[:, self.firsts, self.seconds] = cotangent[:, self.targets]
        g_below = g_below - (seeds + seeds.mT) @ below
        g_below = torch.linalg.solve_triangular(top, g_below, upper=False, left=False)
        inner = (top.mT @ (g_top - g_below.mT @ below).tril()).tril()
        half = torch.linalg.solve_triangular(top.mT, inner + inner.tril(-1).mT, upper=True)
        doubled = torch.linalg.solve_triangular(top, half, upper=False, left=False)
        self._store(cotangent, (doubled.tril() + doubled.tril(-1)) / 2, g_below)

    def solve(self, factor: Tensor, vector: Tensor) -> None:
        top, below = self._split(factor)
        solved = torch.linalg.solve_triangular(top, vector[:, self.columns, None], upper=False)
        vector[:, self.columns] = solved[..., 0]
        vector.index_add_(1, self.rows, -(below @ solved)[..., 0])

    def solve_transposed(self, factor: Tensor, vector: Tensor) -> None:
        top, below = self._split(factor)
        rest = vector[:, self.columns, None] - below.mT @ vector[:, self.rows, None]
        vector[:, self.columns] = torch.linalg.solve_triangular(top.mT, rest, upper=True)[..., 0]


_SCHEDULES: WeakKeyDictionary[Supernodes, dict[torch.device, list]] = WeakKeyDictionary()


def run_sparse_routine(routine: SparseRoutine, *args: Tensor) -> Tensor:
    """Return the routine's result for each row of its arguments. One row may stand for all."""
    name, pattern = routine
    schedules, device = _SCHEDULES.setdefault(pattern, {}), args[0].device
    if device not in schedules:
        schedules[device] = _plan_levels(pattern, device)
    rows = max(map(len, args))
    *others, result = (arg.flatten(1).expand(rows, -1) for arg in args)
    result = result.clone(memory_format=torch.contiguous_format)
    for stage in schedules[device][:: 1 if name in ("factorize", "solve") else -1]:
        getattr(stage, name)(*others, result)
    return result


def _plan_levels(pattern: Supernodes, device: torch.device) -> list[_Columns | _Panel]:
    """Group the supernodes by their level, in an order in which they can be eliminated."""
    levels, stages = np.zeros(len(pattern.widths), int), list[_Columns | _Panel]()
    for child in np.flatnonzero(pattern.heights > pattern.widths):
        parent = pattern.owners[pattern.rows[pattern.first_rows[child] + pattern.widths[child]]]
        levels[parent] = max(levels[parent], levels[child] + 1)
    order = np.argsort(levels, kind="stable")
    for members in np.split(order, np.bincount(levels).cumsum()[:-1]):
        is_wide = pattern.widths[members] > 1
        if not is_wide.all():
            stages.append(_plan_columns(pattern, members[~is_wide], device))
        stages += [_plan_panel(pattern, member, device) for member in members[is_wide]]
    return stages


def _plan_columns(pattern: Supernodes, members: np.ndarray, device: torch.device) -> _Columns:
    pivots, counts = pattern.first_slots[members], pattern.heights[members] - 1
    owners, down = list_ranges(counts)
    slots = pivots[owners] + 1 + down
    rows = pattern.rows[pattern.first_rows[members][owners] + 1 + down]
    owner, *places = pattern.list_updates(members)
    pairs = (np.searchsorted(slots, pattern.first_slots[owner] + each) for each in places)
    which, offsets = list_ranges(counts * (counts + 1) // 2)
    targets = pattern.targets[pattern.first_targets[members][which] + offsets]
    arrays = pattern.first_columns[members], pivots, slots, rows, owners, *pairs, targets
    return _Columns(*(torch.tensor(each, dtype=torch.int64, device=device) for each in arrays))


def _plan_panel(pattern: Supernodes, member: int, device: torch.device) -> _Panel:
    firsts = pattern.first_columns, pattern.first_slots, pattern.first_rows, pattern.first_targets
    columns, slots, rows, targets = (slice(*each[member : member + 2].tolist()) for each in firsts)
    width = pattern.widths[member]
    pairs = (each - width for each in pattern.list_updates(np.array([member]))[1:])
    arrays = pattern.rows[rows][width:], *pairs, pattern.targets[targets]
    tensors = (torch.tensor(each, dtype=torch.int64, device=device) for each in arrays)
    return _Panel(columns, slots, *tensors)
