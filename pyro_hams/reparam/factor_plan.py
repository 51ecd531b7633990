"""Count what the field's factor would cost a step, and drop blocks until it is worth that."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pyro_hams.compiler import TABLE_WORK
from pyro_hams.reparam.monomials import number_pairs
from pyro_hams.reparam.quadratic_form import QuadraticForm, group_by_column
from pyro_hams.reparam.sparse_ldl import Elimination, eliminate

TERM_WORK = 3 * TABLE_WORK  # A term, and the two of its adjoint
_BLAS_WORK = 0.75  # For each multiplication of a dense product, with its adjoint
_MAX_NARROW_ROW = 32  # A row with more coordinates than this makes a block that is better kept dense.
_MAX_RANK_ONE_UPDATES = 6  # Of rank one. Their cost grows as the square of their number.
_MAX_LINK_WIDTH = 3  # The coordinates in a row of a prior: an entry, its parent, and their mean
_MIN_EFFECTS = 3
_MAX_SEPARATE_SITES = 4
# What the blocks between sites save, in gradients. The data tie two sites in few directions, which
# the linear preconditioner can take over.
_GAIN_OF_BLOCKS = 3
_MIN_STEP_WORK = 3e4  # Cheaper steps gain nothing beside a script's imports and compiling.
_DENSE_FRACTION = 0.1  # From this share of entries on, BLAS sums the rows sooner than sparse code.
_MAX_FORM_ENTRIES = 2**27  # Entries that the sum over the rows may have: about two gigabytes
_MAX_PRODUCTS = 5e8  # In summing over the rows, which each fit does once


class FactorPlan(NamedTuple):
    """``left.T @ diag(factors[row]) @ right`` is the quadratic form, but for the ``wide`` rows."""

    terms: QuadraticForm
    row: np.ndarray  # A row that spans several blocks has a piece in each.
    left: Any  # Over features of its own, which include the weights
    columns: np.ndarray
    powers: np.ndarray
    right: Any
    wide: np.ndarray  # Rows. A few are updates of rank one, and more go into the dense corner.
    elimination: Elimination
    dropped: str  # Which blocks, if any
    work: float

    @property
    def has_updates(self) -> bool:
        return len(self.wide) <= _MAX_RANK_ONE_UPDATES


def select_columns(terms: QuadraticForm, sites: np.ndarray) -> np.ndarray:
    """Those whose own terms follow a global, and all that share terms with them."""
    rows, size = terms.rows, len(terms.field)
    has_monomial, entries = terms.powers != 0, abs(terms.vertices)
    depends_on_hyperparameters = (rows.weight != 0) | (entries @ (has_monomial & (terms.columns == size)) > 0)[rows.right]
    is_square = rows.right < entries.shape[0] - 1  # The last vertex is the constant.
    features = entries[rows.left[terms.is_prior & depends_on_hyperparameters & is_square]].sum(0) > 0
    features |= has_monomial & (entries[rows.left[is_square]].sum(0) > 0)
    squares = terms.find_pattern(is_square).tocoo()
    labels = label_components(squares.row, squares.col, size)
    is_shaped = np.isin(labels, labels[np.isin(np.arange(size), terms.columns[features])])
    # A lone mean waits for a later stage, in which the effects about it may be the field.
    return np.isin(labels, labels[is_shaped][is_effect(sites[is_shaped])])


def is_effect(sites: np.ndarray) -> np.ndarray:
    """Whether each column's site holds effects, and not a mean or a slope that rides along."""
    sizes = np.bincount(sites)[sites]
    return sizes >= min(_MIN_EFFECTS, sizes.max(initial=0))


def label_components(rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    """A label for each column, shared with all that some chain of rows ties it to."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    shape = (size + rows.max(initial=0) + 1,) * 2
    links = coo_array((np.ones(len(rows), bool), (size + rows, columns)), shape)
    return connected_components(links, directed=False)[1][:size]


def plan_factorization(
    terms: QuadraticForm, sites: np.ndarray, step_work: float, max_work: float, is_native: bool
) -> FactorPlan | None:
    """The fullest factor that is worth its work. ``sites`` gives each column's site."""
    rows, size = terms.rows, len(terms.field)
    widths = np.diff(group_by_column(terms.vertices, terms.columns, size).indptr)
    is_link = (widths[rows.left] <= _MAX_LINK_WIDTH) & (rows.operation_size <= size)
    is_wide = (widths[rows.left] > _MAX_NARROW_ROW) & (rows.left == rows.right)
    wide, none = is_wide.nonzero()[0], np.zeros(0, int)
    attempt = partial(_try_plan, terms, is_link, is_native)
    best = attempt(0 * sites, wide, "", max_work)
    if len(wide) > _MAX_RANK_ONE_UPDATES:
        best = attempt(0 * sites, none, "", best.work if best else max_work) or best
    plain_work = max(step_work, _MIN_STEP_WORK)
    limit = (best.work + plain_work) / _GAIN_OF_BLOCKS - plain_work if best else max_work
    has_learnt_prior = not best and bool((is_link & (rows.weight != 0)).any())
    for dropped, blocks in _list_block_structures(sites, has_learnt_prior) if limit > 0 else ():
        if found := attempt(blocks, none, dropped, limit):
            return found
    return best


def _list_block_structures(sites: np.ndarray, has_learnt_prior: bool) -> Iterator[tuple[str, np.ndarray]]:
    """What is dropped, and the block of each column."""
    ranked = np.argsort(-np.bincount(sites), kind="stable")[: len(np.unique(sites))]
    for count in range(1, min(len(ranked), _MAX_SEPARATE_SITES + 1)):  # Small sites join the largest.
        yield "between sites", np.where(np.isin(sites, ranked[1 : count + 1]), sites + 1, 0)
    # A field that its author non-centred gains nothing from a diagonal.
    if has_learnt_prior:
        yield "between entries", np.arange(len(sites))


def _try_plan(
    terms: QuadraticForm,
    is_link: np.ndarray,
    is_native: bool,
    blocks: np.ndarray,
    wide: np.ndarray,
    dropped: str,
    max_work: float,
) -> FactorPlan | None:
    from scipy.sparse import csr_array

    rows, size, columns = terms.rows, len(terms.field), terms.columns
    is_constant, is_wide = columns == size, np.isin(np.arange(len(rows.left)), wide)

    def split_by_block(vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The entries that have a coordinate, each with a key for its row and block."""
        found = terms.vertices[vertices].tocoo()
        row, feature, value = (a[~is_constant[found.col]] for a in (*found.coords, found.data))
        block = blocks[columns[feature]] * ~is_link[row]
        return row.astype(np.int64) * (size + 1) + block, feature, value

    keys, feature, value = split_by_block(rows.left)
    keys, piece = np.unique(keys, return_inverse=True)
    # A block that followed the data's weights would pull against the others' frozen means.
    row, is_frozen = keys // (size + 1), ~terms.is_prior & bool(dropped)
    features, weights, own = number_pairs(feature, (rows.weight * ~is_frozen)[row[piece]])
    left = csr_array((value, (piece, own)), (len(keys), len(features)))
    others, feature, value = split_by_block(rows.right)
    piece = np.searchsorted(keys, others).clip(max=len(keys) - 1)
    kept = (keys[piece] == others) & ~is_wide[row[piece]]
    right = csr_array((value[kept], (piece[kept], feature[kept])), (len(keys), len(columns)))
    constants = terms.vertices.multiply(is_constant).tocsr()
    constants.eliminate_zeros()
    right = right + constants[rows.right[row]]

    products = np.diff(left.indptr).astype(float) * np.diff(right.indptr)
    is_dense = terms.find_pattern(wide).sum(0).astype(bool) & (len(wide) > _MAX_RANK_ONE_UPDATES)
    work = _BLAS_WORK * len(wide) * float(is_dense.sum()) ** 2
    min_work = work + _BLAS_WORK * float(is_dense.sum()) ** 3
    min_work += _count_fewest_entries(left, right) / 2 * TERM_WORK
    entries = min(products.sum(), len(features) * len(columns))  # Of the form, at most
    if min_work > max_work or products.sum() > _MAX_PRODUCTS or entries > _MAX_FORM_ENTRIES:
        return None
    product = sum_over_rows(abs(left), abs(right))
    work += TERM_WORK * (product.nnz / 2 + len(features) + terms.vertices[rows.left[wide]].nnz)
    pattern = group_by_column(group_by_column(product, columns, size).T.tocsr(), columns[features], size)
    found = eliminate(pattern + pattern.T, is_dense, (max_work - work) / TERM_WORK, is_native)
    if found is None:
        return None
    work += TERM_WORK * found.num_terms + _BLAS_WORK * float(found.dense) ** 3
    powers = terms.monomials.product(terms.powers[features], weights)
    plan = FactorPlan(
        terms, row, left, columns[features], powers, right, wide, found, dropped, work
    )
    return plan if work <= max_work else None


def _count_fewest_entries(left: Any, right: Any) -> int:
    """Return a lower bound on the entries of ``left.T @ right``, which may take gigabytes to make.

    Each of its rows is at least as long as the longest row of ``right`` that is added to it.
    """
    longest = np.zeros(left.shape[1], int)
    np.maximum.at(longest, left.indices, np.repeat(np.diff(right.indptr), np.diff(left.indptr)))
    return int(longest.sum())


def sum_over_rows(left: Any, right: Any) -> Any:
    """``left.T @ right``: the sum over rows."""
    if min(each.nnz / max(np.prod(each.shape), 1) for each in (left, right)) > _DENSE_FRACTION:
        return type(right)(left.toarray().T @ right.toarray())
    return (left.T.tocsr() @ right).tocsr()
