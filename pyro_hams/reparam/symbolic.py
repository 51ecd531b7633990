"""The symbolic factorization: find the pattern of a Cholesky factor, and group it into supernodes.

A column's rows are its own in the matrix, together with those of its children in the elimination
tree. For native code, a child is then merged with its parent or a sibling wherever one dense panel
is cheaper than two, though it stores some zeros. This is the relaxed amalgamation of Ashcraft and
Grimes (1989), "The influence of relaxed supernode partitions on the multifrontal method".
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from functools import lru_cache
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from pyro_hams.compiler.ir.supernodes import BLOCK_WIDTH, Supernodes, estimate_panel_work
from pyro_hams.reparam.ordering import order_for_few_levels, order_for_least_fill


class Elimination(NamedTuple):
    """Each coordinate's ``place`` in the order of elimination, and the factor in that order."""

    place: np.ndarray
    pattern: Supernodes


class _Group(NamedTuple):
    """Columns that are stored together, the rows below them, and their level in the tree."""

    columns: list[int]
    rows: set[int]
    level: int


def eliminate(
    pattern: Any, is_dense: np.ndarray, max_work: float, is_native: bool
) -> Elimination | None:
    """Plan to factor a symmetric ``pattern``, or return None if that takes over ``max_work``.

    ``is_dense`` marks coordinates that are all coupled to each other, besides the pattern.
    """
    from scipy.sparse import triu

    pattern = pattern.tocsr()
    ordering = (
        order_for_least_fill(pattern, is_dense)
        if is_native
        else order_for_few_levels(pattern, is_dense, max_work)
    )
    if ordering is None:
        return None
    order, groups, work = np.concatenate(ordering), [], 0.0
    upper = triu(pattern[order][:, order], 1, "csr")
    for group in _find_groups(upper, len(ordering.sparse), is_native):
        width, below = len(group.columns), len(group.rows)
        is_split = is_native and _estimate_apart(width, below) < _estimate_panel(width, below)
        parts = _split_into_columns(group) if is_split else [group]
        work += sum(estimate_panel_work(len(p.columns), len(p.rows)).factor for p in parts)
        if work > max_work:
            return None
        groups += parts
    return _lay_out(groups, order)


def _find_groups(upper: Any, num_sparse: int, may_merge: bool) -> Iterator[_Group]:
    """Yield the groups of a matrix's upper triangle. Columns from ``num_sparse`` on are one."""
    own_rows, children = upper.indices.tolist(), defaultdict[int, list[_Group]](list)
    corner = list(range(num_sparse, upper.shape[0]))
    spans = [*pairwise(upper.indptr[: num_sparse + 1].tolist()), *[(0, 0)] * bool(corner)]
    for column, (start, stop) in enumerate(spans):
        own = children.pop(column, [])
        if column < num_sparse:
            rows = set(own_rows[start:stop]).union(*(child.rows for child in own))
            rows.discard(column)
            group = _Group([column], rows, 0)
        else:
            group = _Group(corner, set(), 0)
        group, own = _merge_children(group, own) if may_merge else (group, own)
        yield from own
        if own:
            level = max(child.level + len(child.columns) for child in own)
            group = group._replace(level=max(level, group.level))
        if group.rows:
            children[min(min(group.rows), num_sparse)].append(group)
        else:
            yield group


def _merge_children(parent: _Group, children: list[_Group]) -> tuple[_Group, list[_Group]]:
    """Merge each child with its parent or its last sibling if that pays. Return what results."""
    apart: list[_Group] = []
    for child in sorted(children, key=lambda child: -len(child.rows)):
        if _pays_to_merge(child, parent, parent.rows):
            parent = _merge(child, parent, parent.rows)
        elif apart and _pays_to_merge(child, apart[-1], rows := child.rows | apart[-1].rows):
            apart[-1] = _merge(child, apart[-1], rows)
        else:
            apart.append(child)
    return parent, apart


def _merge(first: _Group, second: _Group, rows: set[int]) -> _Group:
    return _Group(first.columns + second.columns, rows, max(first.level, second.level))


def _pays_to_merge(first: _Group, second: _Group, rows: Collection[int]) -> bool:
    narrow, wide = sorted([(len(group.columns), len(group.rows)) for group in (first, second)])
    apart = _estimate_least(*narrow)
    if wide[0] >= BLOCK_WIDTH:
        # Left apart, the narrow group would start another panel, whose later columns share its
        # overhead. Without this credit, a long band would grow into one panel that is mostly zeros.
        apart = min(apart, narrow[0] * _estimate_panel(BLOCK_WIDTH, narrow[1]) / BLOCK_WIDTH)
    return _estimate_least(narrow[0] + wide[0], len(rows)) <= _estimate_least(*wide) + apart


def _estimate_panel(width: int, below: int) -> float:
    """Return a supernode's work in a sweep, which has a factorization and several solves."""
    work = estimate_panel_work(width, below)
    return work.factor + 4 * work.solve


@lru_cache(2**14)
def _estimate_apart(width: int, below: int) -> float:
    """Return the work for a group whose columns are each a supernode of their own."""
    return sum(_estimate_panel(1, below + k) for k in range(width))


@lru_cache(2**14)
def _estimate_least(width: int, below: int) -> float:
    return min(_estimate_panel(width, below), _estimate_apart(width, below))


def _split_into_columns(group: _Group) -> list[_Group]:
    columns, rows, level = group
    return [_Group([j], {*columns[k + 1 :], *rows}, level + k) for k, j in enumerate(columns)]


def _lay_out(groups: list[_Group], order: np.ndarray) -> Elimination:
    """Number the columns group by group. ``order`` gives the coordinate of each."""
    # Groups of one level are independent, so the processor can overlap their arithmetic. Among
    # them, those of one shape come together, so that it can predict the lengths of their loops.
    groups = sorted(groups, key=lambda group: (group.level, len(group.columns), len(group.rows)))
    columns = np.fromiter(chain.from_iterable(group.columns for group in groups), int)
    widths = np.array([len(group.columns) for group in groups])
    heights = widths + [len(group.rows) for group in groups]
    rows = np.fromiter(chain.from_iterable(chain(g.columns, g.rows) for g in groups), int)
    size = len(order)
    keys = np.repeat(np.arange(len(groups)) * size, heights) + np.argsort(columns)[rows]
    pattern = Supernodes(widths, heights, np.sort(keys) % size)
    return Elimination(np.argsort(order[columns]), pattern)
