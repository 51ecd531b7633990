"""Sum over a few weighted rows that say all that the data do.

Rows are grouped by the columns that enter a total in any way but as a polynomial of degree two.
Within a group the totals then depend on the other columns only through their means and
covariances, which a handful of made-up rows can match. The graph still takes residuals and
squares them, so no large sums cancel, as they would in ``Σy² - 2μΣy + nμ²``.

Made-up rows and their fractional weights are right only up to rounding. A count must be exact, so
it is taken over real rows, with whole weights.
"""

from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from pyro_hams.compiler.analysis.data_reductions import Operand, RowSum, Step, row_sums
from pyro_hams.compiler.analysis.whole_numbers import find_whole_nodes
from pyro_hams.compiler.ir.graph import Node, Trace, View, toposort
from pyro_hams.compiler.ir.rewriting import constant, in_precision
from pyro_hams.compiler.ir.values import Value
from pyro_hams.compiler.passes.rebuild_reduction import Weights, totals_over, with_totals
from pyro_hams.devices import has_float64

_LARGEST_SHARE = 0.5  # Of the rows. Weights cost a little, so a smaller saving is not worth it.
_ENTRIES_AT_ONCE = 2**17  # No copy of the data is made, and a piece stays in the cache.
_SPARSE = 0.1  # The share of entries that are not zero. With more, a Hessian is dense anyway.
_SAMPLED = 1000  # Entries, to tell a column of few values from one of many
# The arguments in which an operation is linear, one at a time if it is also a product.
_LINEAR: dict[str, tuple[int, ...]] = dict.fromkeys(
    ("add", "sub", "update", "mul", "product"), (0, 1)
)
_LINEAR |= dict.fromkeys(("neg", "copy", "sum", "div", "gather"), (0,))
_LINEAR |= {"where": (1, 2), "solve_triangular": (1,)}
_PRODUCTS = ("mul", "product")


class _Groups(NamedTuple):
    order: np.ndarray  # The rows, group by group
    starts: np.ndarray  # In that order
    sizes: np.ndarray


def with_fewer_rows(trace: Trace) -> Trace:
    parts = row_sums(trace.results)
    whole = find_whole_nodes([View(step.result, ()) for part in parts for step in part.totals])
    totals = [pair for part in parts for pair in _new_totals(part, whole)]
    if not totals:
        return trace
    trace = with_totals(trace, totals)
    trace.inputs[0].node.graph.close()
    return trace


def _new_totals(part: RowSum, whole: Collection[Node]) -> list[tuple[Step, Value]]:
    data = {key: column.cpu().numpy() for key, column in part.columns.items()}
    graph = part.steps[0].node.graph
    free, squared = _polynomial_columns(part, data, whole, has_float64(graph.device))
    groups = _grouped([column for key, column in data.items() if key not in free], part.rows)
    if groups is None:
        return []
    width = sum(data[key][0].size for key in squared)
    counts = np.minimum(groups.sizes, width + 1)
    if counts.sum() > _LARGEST_SHARE * part.rows:
        return []

    group = np.repeat(np.arange(len(counts)), counts)
    within = np.arange(len(group)) - (counts.cumsum() - counts)[group]
    kept = groups.order[groups.starts[group] + within]
    rows = {
        key: column[kept].astype(float if key in free else column.dtype)
        for key, column in data.items()
    }
    is_large = groups.sizes > counts
    large, made_up = _Groups(groups.order, *(a[is_large] for a in groups[1:])), is_large[group]
    means = {key: _means(data[key], large) for key in free}
    for key in free:
        rows[key][made_up] = means[key].repeat(width + 1, 0)
    if squared:
        spread = _deviations([data[key] for key in squared], [means[key] for key in squared], large)
        ends = np.cumsum([data[key][0].size for key in squared])
        for key, deviations in zip(squared, np.split(spread, ends[:-1], 1), strict=True):
            rows[key][made_up] += deviations.reshape(-1, *data[key].shape[1:])

    # The rounding of a made-up row is not averaged away, as that of many real ones is.
    real = torch.float64 if squared else None
    kinds = {key: column.dtype for key, column in part.columns.items()}
    columns = {
        key: constant(graph, rows[key], in_precision(kind, real)) for key, kind in kinds.items()
    }
    finest = torch.float64 if has_float64(graph.device) else torch.float32
    each, left_over = np.divmod(groups.sizes[group], counts[group])
    weights = Weights(
        even=constant(graph, (groups.sizes / counts)[group], finest),
        whole=constant(graph, each + (within < left_over), torch.int64),
        counts={step.result for step in part.totals if step.result in whole},
    )
    older = graph.count
    totals = totals_over(part, columns, {node: node for node in part.common}, weights, real)
    for node in toposort(totals):
        if node.index > older:
            node.stands_for = part.rows / len(group)
    return list(zip(part.totals, totals, strict=True))


def _polynomial_columns(
    part: RowSum, data: dict[Hashable, np.ndarray], whole: Collection[Node], may_square: bool
) -> tuple[list[Hashable], list[Hashable]]:
    """Columns in which every total is at most quadratic, and those of them that are multiplied."""
    sources: dict[Node, frozenset[Hashable]] = {}
    curved = set[Hashable]()

    def of(operand: Operand) -> frozenset[Hashable]:
        return sources[operand.view.node] if operand.inner else frozenset(operand.columns)

    for step in part.steps:
        is_count = not step.inner and step.result in whole
        may_round = step.result.dtype.is_floating_point and not is_count
        linear = _LINEAR.get(step.node.op, ()) if may_round else ()
        curved.update(*(of(each) for i, each in enumerate(step.operands) if i not in linear))
        sources[step.result] = frozenset().union(*map(of, step.operands))
    free = [key for key, column in data.items() if key not in curved and _may_be_mixed(column)]
    free.sort(key=lambda key: len(np.unique(data[key].flat[:_SAMPLED])) / data[key][0].size)

    while True:  # Those of few values cost least as groups.
        degrees: dict[Node, int] = {}
        multiplied = set[Hashable]()
        for step in part.steps:
            each = [
                degrees[o.view.node] if o.inner else any(key in free for key in o.columns)
                for o in step.operands
            ]
            degrees[step.result] = sum(each) if step.node.op in _PRODUCTS else max(each)
            if step.node.op in _PRODUCTS and all(each):
                multiplied |= sources[step.result]
        too_high = [sources[node] for node, degree in degrees.items() if degree > 1 + may_square]
        if not too_high:
            return free, [key for key in free if key in multiplied]
        free.remove(next(key for key in free if key in too_high[0]))


def _may_be_mixed(column: np.ndarray) -> bool:
    if column.dtype.kind != "f" or not np.isfinite([column.min(), column.max()]).all():
        return False
    # Made-up rows have no zeros, and so a matrix of dummies would lose its sparse Hessian. That
    # matters where a dense factor of it would cost more than a pass over the data.
    is_wide = column[0].size ** 2 > len(column)
    return not (is_wide and np.count_nonzero(column) < _SPARSE * column.size)


def _pieces(count: int, width: int, least: int = 1) -> Iterator[slice]:
    step = max(_ENTRIES_AT_ONCE // max(width, 1), least)
    return (slice(start, start + step) for start in range(0, count, step))


def _grouped(columns: Sequence[np.ndarray], rows: int) -> _Groups | None:
    """Rows that are equal bit for bit, or None if few are."""

    def bits(column: np.ndarray) -> np.ndarray:
        return column.view(f"u{column.itemsize}").reshape(len(column), -1).astype(np.uint64)

    hashes, generator = np.zeros(rows, np.uint64), np.random.default_rng(0)
    for column in columns:
        factors = generator.integers(2**64, size=column[0].size, dtype=np.uint64) | np.uint64(1)
        for piece in _pieces(rows, len(factors)):
            some = bits(column[piece])  # Round numbers differ only in their highest bits.
            hashes[piece] += (some ^ some >> np.uint64(40)) @ factors
    _, first, sizes = np.unique(hashes, return_index=True, return_counts=True)
    if len(sizes) > _LARGEST_SHARE * rows:
        return None
    order, leaders = hashes.argsort(kind="stable"), first.repeat(sizes)
    for column in columns:
        for piece in _pieces(rows, column[0].size):
            if (bits(column[order[piece]]) != bits(column[leaders[piece]])).any():
                return None
    by_first = first.argsort()  # As the data had them, which keeps sorted indices sorted
    return _Groups(order, (sizes.cumsum() - sizes)[by_first], sizes[by_first])


def _slabs(groups: _Groups, width: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Some groups of like size, some of the rows of each, and which of those are not padding."""
    classes = np.ceil(np.log2(groups.sizes))
    for kind in np.unique(classes):
        alike = np.flatnonzero(classes == kind)
        longest = groups.sizes[alike].max()
        for some in (alike[piece] for piece in _pieces(len(alike), longest * width)):
            for piece in _pieces(longest, len(some) * width, least=4 * width):
                places, sizes = np.arange(*piece.indices(longest)), groups.sizes[some, None]
                yield some, groups.order[groups.starts[some, None] + places % sizes], places < sizes


def _means(column: np.ndarray, groups: _Groups) -> np.ndarray:
    first = column[groups.order[groups.starts]].astype(float)
    sums = np.zeros_like(first)
    for some, rows, is_real in _slabs(groups, column[0].size):
        sums[some] += np.einsum("gr,gr...->g...", is_real * 1.0, column[rows] - first[some, None])
    return first + (sums.T / groups.sizes).T


def _deviations(
    columns: Sequence[np.ndarray], means: Sequence[np.ndarray], groups: _Groups
) -> np.ndarray:
    """For each group, one more row than there are columns, with mean zero and its covariance.

    The factor comes from QR, since forming the covariance would lose half of the digits.
    """
    width = sum(column[0].size for column in columns)
    factors = np.zeros((len(groups.sizes), width, width))
    for some, rows, is_real in _slabs(groups, width):
        pairs = zip(columns, means, strict=True)
        centred = [(c[rows] - mean[some, None]).reshape(*rows.shape, -1) for c, mean in pairs]
        stacked = np.concatenate([factors[some], np.dstack(centred) * is_real[..., None]], 1)
        factors[some] = np.linalg.qr(stacked, mode="r")
    # The columns of a reflection that takes the last axis to the diagonal are the others'.
    mirror = np.full(width + 1, (width + 1) ** -0.5) - np.eye(width + 1)[-1]
    contrasts = (np.eye(width + 1) - 2 * np.outer(mirror, mirror) / (mirror @ mirror))[:, :-1]
    return (contrasts @ factors * np.sqrt((width + 1) / groups.sizes)[:, None, None]).reshape(
        -1, width
    )
