"""Compress the data of a likelihood to sufficient statistics, in the form of a few weighted rows.

The pass takes each data reduction (see ``analysis/data_reductions.py``) in three steps:

- It finds the *polynomial* columns, in which every total has degree at most two. The response of a
  normal regression is one.
- It groups the rows that are equal in all the other columns. Within a group, the totals depend on
  the polynomial columns only through their means and covariances.
- It replaces each large group by a handful of synthetic rows with the same means and covariances,
  and rebuilds the reduction on those, with weights.

The graph still takes residuals and squares them, so no large sums cancel, as they would in ``Σy² -
2μΣy + nμ²``.

Synthetic rows and their fractional weights are right only up to rounding. A count must be exact, so
the columns that it reads are used for grouping, and it takes integer weights.
"""

from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from pyro_hams.compiler.analysis.data_reductions import (
    DataReduction,
    RowOperand,
    RowStep,
    find_data_reductions,
)
from pyro_hams.compiler.analysis.whole_numbers import find_integer_nodes
from pyro_hams.compiler.ir.graph import Node, Trace, View, toposort
from pyro_hams.compiler.ir.op_facts import get_facts, is_bilinear
from pyro_hams.compiler.ir.rewriting import constant, resolve_dtype
from pyro_hams.compiler.ir.values import Value
from pyro_hams.compiler.passes.rebuild_reduction import RowWeights, rebuild_totals, replace_totals
from pyro_hams.devices import has_float64

# At most this fraction of the rows may remain. Weights cost a little, so a smaller saving is not
# worth it.
_MAX_ROW_FRACTION = 0.5
# The data are read in chunks of this size, which stay in the cache and avoid a full copy.
_CHUNK_ENTRIES = 2**17
# A column is sparse below this fraction of non-zeros. With more, the Hessian is dense anyway.
_SPARSE_FRACTION = 0.1
# This many entries are enough to tell a column of few distinct values from one of many.
_SAMPLED_ENTRIES = 1000


class _Groups(NamedTuple):
    """A partition of the rows into groups."""

    order: np.ndarray  # This lists the rows, group by group.
    starts: np.ndarray  # Each group begins at this index of ``order``.
    sizes: np.ndarray


def compress_data(trace: Trace) -> Trace:
    """Return the trace with its data reductions rebuilt on fewer rows, wherever that pays."""
    reductions = find_data_reductions(trace.results)
    integer_nodes = find_integer_nodes(
        [View(step.result, ()) for reduction in reductions for step in reduction.totals]
    )
    totals = [
        pair for reduction in reductions for pair in _compress_reduction(reduction, integer_nodes)
    ]
    if not totals:
        return trace
    trace = replace_totals(trace, totals)
    trace.inputs[0].node.graph.close()
    return trace


def _compress_reduction(
    reduction: DataReduction, integer_nodes: Collection[Node]
) -> list[tuple[RowStep, Value]]:
    """Return each total with its replacement, or nothing if too few rows would be saved."""
    data = {key: column.cpu().numpy() for key, column in reduction.columns.items()}
    graph = reduction.steps[0].node.graph
    polynomial, squared = _find_polynomial_columns(
        reduction, data, integer_nodes, has_float64(graph.device)
    )
    groups = _group_rows(
        [column for key, column in data.items() if key not in polynomial], reduction.rows
    )
    if groups is None:
        return []
    width = sum(data[key][0].size for key in squared)
    # It takes width + 1 rows to match the means and covariances. A smaller group keeps its own
    # rows.
    counts = np.minimum(groups.sizes, width + 1)
    if counts.sum() > _MAX_ROW_FRACTION * reduction.rows:
        return []

    group = np.repeat(np.arange(len(counts)), counts)
    within = np.arange(len(group)) - (counts.cumsum() - counts)[group]
    kept = groups.order[groups.starts[group] + within]
    rows = {
        key: column[kept].astype(float if key in polynomial else column.dtype)
        for key, column in data.items()
    }
    is_large = groups.sizes > counts
    large, is_synthetic = _Groups(groups.order, *(a[is_large] for a in groups[1:])), is_large[group]
    means = {key: _compute_means(data[key], large) for key in polynomial}
    for key in polynomial:
        rows[key][is_synthetic] = means[key].repeat(width + 1, 0)
    if squared:
        spread = _synthesize_deviations(
            [data[key] for key in squared], [means[key] for key in squared], large
        )
        ends = np.cumsum([data[key][0].size for key in squared])
        for key, deviations in zip(squared, np.split(spread, ends[:-1], 1), strict=True):
            rows[key][is_synthetic] += deviations.reshape(-1, *data[key].shape[1:])

    # The rounding errors of many real rows average out, but those of a synthetic row do not. So
    # rows that carry a covariance are kept in float64.
    float_dtype = torch.float64 if squared else None
    dtypes = {key: column.dtype for key, column in reduction.columns.items()}
    columns = {
        key: constant(graph, rows[key], resolve_dtype(dtype, float_dtype))
        for key, dtype in dtypes.items()
    }
    weight_dtype = torch.float64 if has_float64(graph.device) else torch.float32
    each, left_over = np.divmod(groups.sizes[group], counts[group])
    weights = RowWeights(
        even=constant(graph, (groups.sizes / counts)[group], weight_dtype),
        whole=constant(graph, each + (within < left_over), torch.int64),
        counts={step.result for step in reduction.totals if step.result in integer_nodes},
    )
    last_old_index = graph.count
    totals = rebuild_totals(
        reduction, columns, {node: node for node in reduction.invariants}, weights, float_dtype
    )
    for node in toposort(totals):
        if node.index > last_old_index:
            node.stands_for = reduction.rows / len(group)
    return list(zip(reduction.totals, totals, strict=True))


def _find_polynomial_columns(
    reduction: DataReduction,
    data: dict[Hashable, np.ndarray],
    integer_nodes: Collection[Node],
    may_square: bool,
) -> tuple[list[Hashable], list[Hashable]]:
    """Return the columns in which every total is at most quadratic, and those that are multiplied.

    Only the second kind needs covariances as well as means. Without ``may_square``, the totals must
    be linear in the columns.
    """
    sources: dict[Node, frozenset[Hashable]] = {}
    nonlinear = set[Hashable]()

    def get_sources(operand: RowOperand) -> frozenset[Hashable]:
        return sources[operand.view.node] if operand.inner else frozenset(operand.columns)

    for step in reduction.steps:
        is_count = not step.inner and step.result in integer_nodes
        may_round = step.result.dtype.is_floating_point and not is_count
        linear = set[int]().union(*get_facts(step.node).linear_in) if may_round else ()
        nonlinear.update(
            *(get_sources(each) for i, each in enumerate(step.operands) if i not in linear)
        )
        sources[step.result] = frozenset().union(*map(get_sources, step.operands))
    polynomial = [
        key for key, column in data.items() if key not in nonlinear and _can_be_averaged(column)
    ]
    polynomial.sort(
        key=lambda key: len(np.unique(data[key].flat[:_SAMPLED_ENTRIES])) / data[key][0].size
    )

    # While some degree is too high, one of its columns is used for grouping instead. The column
    # with the fewest distinct values goes first, since it makes the fewest groups.
    while True:
        degrees: dict[Node, int] = {}
        multiplied = set[Hashable]()
        for step in reduction.steps:
            each = [
                degrees[o.view.node] if o.inner else any(key in polynomial for key in o.columns)
                for o in step.operands
            ]
            degrees[step.result] = sum(each) if is_bilinear(step.node) else max(each)
            if is_bilinear(step.node) and all(each):
                multiplied |= sources[step.result]
        too_high = [sources[node] for node, degree in degrees.items() if degree > 1 + may_square]
        if not too_high:
            return polynomial, [key for key in polynomial if key in multiplied]
        polynomial.remove(next(key for key in polynomial if key in too_high[0]))


def _can_be_averaged(column: np.ndarray) -> bool:
    """Return whether the column's values may be replaced by synthetic ones."""
    if column.dtype.kind != "f" or not np.isfinite([column.min(), column.max()]).all():
        return False
    # Synthetic rows have no zeros, so a matrix of dummy variables would lose its sparse Hessian.
    # That matters where a dense factor of the Hessian would cost more than a pass over the data.
    is_wide = column[0].size ** 2 > len(column)
    return not (is_wide and np.count_nonzero(column) < _SPARSE_FRACTION * column.size)


def _split_into_chunks(count: int, width: int, least: int = 1) -> Iterator[slice]:
    """Split ``count`` rows of ``width`` entries into slices that fit in the cache."""
    step = max(_CHUNK_ENTRIES // max(width, 1), least)
    return (slice(start, start + step) for start in range(0, count, step))


def _group_rows(columns: Sequence[np.ndarray], rows: int) -> _Groups | None:
    """Group the rows that are equal bit for bit, or return None if that saves too few.

    The rows are grouped by a hash, and then compared. A collision also gives None.
    """

    def to_bits(column: np.ndarray) -> np.ndarray:
        return column.view(f"u{column.itemsize}").reshape(len(column), -1).astype(np.uint64)

    hashes, generator = np.zeros(rows, np.uint64), np.random.default_rng(0)
    for column in columns:
        factors = generator.integers(2**64, size=column[0].size, dtype=np.uint64) | np.uint64(1)
        for chunk in _split_into_chunks(rows, len(factors)):
            # Round floats differ only in their highest bits, so the shift mixes those into the low
            # ones.
            words = to_bits(column[chunk])
            hashes[chunk] += (words ^ words >> np.uint64(40)) @ factors
    _, first, sizes = np.unique(hashes, return_index=True, return_counts=True)
    if len(sizes) > _MAX_ROW_FRACTION * rows:
        return None
    order, first_rows = hashes.argsort(kind="stable"), first.repeat(sizes)
    for column in columns:
        for chunk in _split_into_chunks(rows, column[0].size):
            if (to_bits(column[order[chunk]]) != to_bits(column[first_rows[chunk]])).any():
                return None
    # The groups keep the order of their first rows, so that sorted indices stay sorted.
    by_first = first.argsort()
    return _Groups(order, (sizes.cumsum() - sizes)[by_first], sizes[by_first])


def _iterate_blocks(
    groups: _Groups, width: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the groups' rows in rectangular blocks, so that NumPy can take many groups at once.

    A block is the indices of some groups of similar size, a matrix with some rows of each, and a
    mask that is false where that matrix is padded.
    """
    classes = np.ceil(np.log2(groups.sizes))
    for kind in np.unique(classes):
        alike = np.flatnonzero(classes == kind)
        longest = groups.sizes[alike].max()
        for some in (alike[chunk] for chunk in _split_into_chunks(len(alike), longest * width)):
            for chunk in _split_into_chunks(longest, len(some) * width, least=4 * width):
                positions, sizes = np.arange(*chunk.indices(longest)), groups.sizes[some, None]
                yield (
                    some,
                    groups.order[groups.starts[some, None] + positions % sizes],
                    positions < sizes,
                )


def _compute_means(column: np.ndarray, groups: _Groups) -> np.ndarray:
    """Return each group's mean. Summing differences from its first row limits the rounding."""
    first = column[groups.order[groups.starts]].astype(float)
    sums = np.zeros_like(first)
    for some, rows, is_real in _iterate_blocks(groups, column[0].size):
        sums[some] += np.einsum("gr,gr...->g...", is_real * 1.0, column[rows] - first[some, None])
    return first + (sums.T / groups.sizes).T


def _synthesize_deviations(
    columns: Sequence[np.ndarray], means: Sequence[np.ndarray], groups: _Groups
) -> np.ndarray:
    """Return, for each group, ``width + 1`` rows with mean zero and the group's covariance.

    ``width`` is the number of entries that the columns have in one row. The covariance's factor
    comes from a QR decomposition of the centred rows, block by block, since forming the covariance
    itself would lose half of the digits.
    """
    width = sum(column[0].size for column in columns)
    factors = np.zeros((len(groups.sizes), width, width))
    for some, rows, is_real in _iterate_blocks(groups, width):
        pairs = zip(columns, means, strict=True)
        centred = [(c[rows] - mean[some, None]).reshape(*rows.shape, -1) for c, mean in pairs]
        stacked = np.concatenate([factors[some], np.dstack(centred) * is_real[..., None]], 1)
        factors[some] = np.linalg.qr(stacked, mode="r")
    # This Householder reflection takes the last axis to the direction of (1, ..., 1). Its other
    # columns are therefore orthonormal, and each sums to zero.
    reflector = np.full(width + 1, (width + 1) ** -0.5) - np.eye(width + 1)[-1]
    contrasts = (np.eye(width + 1) - 2 * np.outer(reflector, reflector) / (reflector @ reflector))[
        :, :-1
    ]
    return (contrasts @ factors * np.sqrt((width + 1) / groups.sizes)[:, None, None]).reshape(
        -1, width
    )
