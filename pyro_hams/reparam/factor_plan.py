"""Choose how much of a latent field's precision matrix to factor.

The matrix depends on the hyperparameters, so it is assembled and factored whenever they move. This
module estimates that cost from the sparsity pattern alone, in multiplications ("work"). The full
factor is kept if its work is negligible. Otherwise it competes with plans that drop the blocks
which couple different sites, or keep only a diagonal. The plan with the least work for a draw wins,
where ``block_loss.py`` says how many more steps each needs, and the full factor is charged as a
sweep would take it. Any choice gives an exact sampler.

A *wide* row of the quadratic form, such as a soft sum-to-zero constraint, involves so many
coordinates that it would fill the sparse factor in. A few wide rows become rank-one updates. More
of them are added to a dense block, the *corner*, which is factored last.
"""

from collections.abc import Callable, Iterator
from functools import partial
from math import inf
from typing import Any, NamedTuple

import numpy as np

from pyro_hams import thresholds
from pyro_hams.compiler import SPARSE_TERM_WORK
from pyro_hams.compiler.ir.supernodes import DENSE_TERM_WORK, WORK_WITH_ADJOINT, estimate_panel_work
from pyro_hams.reparam.monomials import number_pairs
from pyro_hams.reparam.quadratic_form import QuadraticForm, group_by_column
from pyro_hams.reparam.symbolic import Elimination, eliminate


class FactorPlan(NamedTuple):
    """The structure of a precision matrix, and the order in which to factor it.

    Except for the ``wide`` rows, the quadratic form is ``left.T @ diag(factors[row]) @ right``,
    where ``left`` and ``right`` are sparse matrices. Their rows are *pieces*: a row of the form has
    one piece in each block that it touches.
    """

    form: QuadraticForm
    row: np.ndarray  # This gives the row of the quadratic form that each piece belongs to.
    # Its features include the rows' weights, so they differ from those of the quadratic form. The
    # next two fields give the column and the monomial of each.
    left: Any
    columns: np.ndarray
    powers: np.ndarray
    right: Any
    wide: np.ndarray  # These are indices of rows of the quadratic form.
    elimination: Elimination
    # This tells the decision log which blocks were dropped, and is empty if none were.
    dropped: str
    # This is the work that depends on the hyperparameters alone, without its adjoint.
    factor_work: float

    @property
    def apply_work(self) -> float:
        """The work of mapping the field and its gradient, given the factor."""
        pattern = self.elimination.pattern
        return 2 * (pattern.work.solve + 2 * SPARSE_TERM_WORK * pattern.dim)

    @property
    def work(self) -> float:
        """The work that the transform adds to a gradient in all the coordinates."""
        outer_products = 2 * SPARSE_TERM_WORK * self.elimination.pattern.size
        return WORK_WITH_ADJOINT * self.factor_work + self.apply_work + outer_products

    @property
    def has_updates(self) -> bool:
        """Whether the wide rows are rank-one updates, and not part of the dense corner."""
        return len(self.wide) <= thresholds.MAX_RANK_ONE_UPDATES


def select_columns(form: QuadraticForm, sites: np.ndarray) -> np.ndarray:
    """Return a mask of the columns that are worth reparameterizing.

    These are the columns whose prior or coefficient depends on a hyperparameter, and all that are
    connected to them through quadratic terms. ``sites`` gives each column's site.
    """
    rows, size = form.rows, len(form.field)
    has_monomial, entries = form.powers != 0, abs(form.vertices)
    is_learnt = (rows.weight != 0) | (entries @ (has_monomial & (form.columns == size)) > 0)[
        rows.right
    ]
    is_square = rows.right < entries.shape[0] - 1  # The last vertex is the constant.
    features = entries[rows.left[form.is_prior & is_learnt & is_square]].sum(0) > 0
    features |= has_monomial & (entries[rows.left[is_square]].sum(0) > 0)
    squares = form.find_pattern(is_square).tocoo()
    labels = label_components(squares.row, squares.col, size)
    is_shaped = np.isin(labels, labels[np.isin(np.arange(size), form.columns[features])])
    # A component without effects, such as a lone mean, is left out. In a later stage the effects
    # around that mean may be the field.
    kept = np.isin(labels, labels[is_shaped][is_effect(sites[is_shaped])])
    # A group without data is connected to nothing. It stays with the rest of its site, since it
    # would otherwise count as a hyperparameter.
    is_alone = (np.bincount(labels)[labels] == 1) & np.isin(np.arange(size), squares.col)
    return kept | (is_alone & np.isin(sites, sites[kept]) & is_effect(sites))


def is_effect(sites: np.ndarray) -> np.ndarray:
    """Return whether each column's site holds effects, and not just an intercept or a slope."""
    sizes = np.bincount(sites)[sites]
    return sizes >= min(thresholds.MIN_EFFECTS_PER_SITE, sizes.max(initial=0))


def label_components(rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    """Label each column by its connected component, where columns in one row are connected."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    shape = (size + rows.max(initial=0) + 1,) * 2
    links = coo_array((np.ones(len(rows), bool), (size + rows, columns)), shape)
    return connected_components(links, directed=False)[1][:size]


def plan_factorization(
    form: QuadraticForm,
    sites: np.ndarray,
    step_work: float,
    max_work: float,
    is_native: bool,
    estimate_loss: Callable[[FactorPlan, bool], float],
) -> FactorPlan | None:
    """Return the best plan, or None if none is worth its work.

    ``sites`` gives each column's site, and ``step_work`` is the work of a step without the
    transform. Some plan must add no more than ``max_work`` to that. ``estimate_loss`` is
    ``estimate_block_loss``, given its first argument.
    """
    rows, size = form.rows, len(form.field)
    widths = np.diff(group_by_column(form.vertices, form.columns, size).indptr)[rows.left]
    # A link is a prior's row that ties a few coordinates. It stays whole when blocks are dropped.
    is_link = (widths <= thresholds.MAX_PRIOR_LINK_WIDTH) & (rows.operation_size <= size)
    is_wide = (widths > thresholds.MAX_SPARSE_ROW_WIDTH) & (rows.left == rows.right)
    wide, none = is_wide.nonzero()[0], np.zeros(0, int)
    attempt = partial(_try_plan, form, is_link, is_native)

    def attempt_full(limit: float) -> FactorPlan | None:
        full = attempt(0 * sites, wide, "", limit)
        if len(wide) > thresholds.MAX_RANK_ONE_UPDATES:
            return attempt(0 * sites, none, "", full.work if full else limit) or full
        return full

    sweep_work = max(thresholds.MOST_FIELD_STEPS * step_work, thresholds.NEGLIGIBLE_WORK)
    first_limit = min(max_work, WORK_WITH_ADJOINT * sweep_work)
    best, least = attempt_full(first_limit), inf
    if best and best.work <= thresholds.NEGLIGIBLE_WORK:
        return best
    if is_affordable := best is not None:
        least = step_work + best.apply_work + best.factor_work
    has_learnt_prior = bool((is_link & (rows.weight != 0)).any())
    data = form.find_pattern(~is_link).tocoo()
    for dropped, blocks in _list_block_structures(sites, has_learnt_prior):
        if len(number_pairs(data.row, blocks[data.col])[0]) == len(np.unique(data.row)):
            continue  # No row joins two of these blocks, so this plan would drop nothing.
        if found := attempt(blocks, none, dropped, min(max_work, least - step_work)):
            cost = (step_work + found.work) * estimate_loss(found, is_affordable)
            best, least = (found, cost) if cost < least else (best, least)
    # If a plan that drops blocks is worth its work, then so is a full factor that beats it.
    limit = least - step_work if best else max_work
    return (attempt_full(limit) if limit > first_limit and not is_affordable else None) or best


def _list_block_structures(
    sites: np.ndarray, has_learnt_prior: bool
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield ever sparser choices: a description of what is dropped, and each column's block."""
    ranked = np.argsort(-np.bincount(sites), kind="stable")[: len(np.unique(sites))]
    # The sites that are not split off share a block with the largest. Splitting off only an
    # intercept or a slope would save next to nothing.
    has_other_effects = len(np.unique(sites[is_effect(sites)])) > 1
    for count in range(1, len(ranked) if has_other_effects else 0):
        yield "between sites", np.where(np.isin(sites, ranked[1 : count + 1]), sites + 1, 0)
    # A diagonal only non-centres the field, so it gains nothing if the model has done that already.
    if has_learnt_prior:
        yield "between entries", np.arange(len(sites))


def _try_plan(
    form: QuadraticForm,
    is_link: np.ndarray,
    is_native: bool,
    blocks: np.ndarray,
    wide: np.ndarray,
    dropped: str,
    max_work: float,
) -> FactorPlan | None:
    """Plan a factorization with these ``blocks``, or return None if it exceeds ``max_work``."""
    from scipy.sparse import csr_array

    rows, size, columns = form.rows, len(form.field), form.columns
    is_constant, is_wide = columns == size, np.isin(np.arange(len(rows.left)), wide)

    def split_by_block(vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the vertices' non-constant entries, each with a key for its row and block."""
        found = form.vertices[vertices].tocoo()
        row, feature, value = (a[~is_constant[found.col]] for a in (*found.coords, found.data))
        block = blocks[columns[feature]] * ~is_link[row]
        return row.astype(np.int64) * (size + 1) + block, feature, value

    keys, feature, value = split_by_block(rows.left)
    keys, piece = np.unique(keys, return_inverse=True)
    # When blocks are dropped, each sees the others fixed at their means. The weights of the data
    # are then fixed too, since weights that varied would pull a block against those fixed means.
    row, is_frozen = keys // (size + 1), ~form.is_prior & bool(dropped)
    features, weights, own = number_pairs(feature, (rows.weight * ~is_frozen)[row[piece]])
    left = csr_array((value, (piece, own)), (len(keys), len(features)))
    others, feature, value = split_by_block(rows.right)
    piece = np.searchsorted(keys, others).clip(max=len(keys) - 1)
    kept = (keys[piece] == others) & ~is_wide[row[piece]]
    right = csr_array((value[kept], (piece[kept], feature[kept])), (len(keys), len(columns)))
    constants = form.vertices.multiply(is_constant).tocsr()
    constants.eliminate_zeros()
    right = right + constants[rows.right[row]]

    is_dense = form.find_pattern(wide).sum(0).astype(bool)
    is_dense &= len(wide) > thresholds.MAX_RANK_ONE_UPDATES
    corner_work = estimate_panel_work(int(is_dense.sum()) + 1, 0).factor * is_dense.any()
    gram_work = DENSE_TERM_WORK * len(wide) * float(is_dense.sum()) ** 2
    min_work = corner_work + gram_work + _count_fewest_entries(left, right) / 2 * SPARSE_TERM_WORK
    max_factor_work = max_work / WORK_WITH_ADJOINT
    if min_work > max_factor_work or (product := _find_product_pattern(left, right)) is None:
        return None
    num_terms = product.nnz / 2 + len(features) + form.vertices[rows.left[wide]].nnz
    work = gram_work + SPARSE_TERM_WORK * num_terms
    pattern = group_by_column(
        group_by_column(product, columns, size).T.tocsr(), columns[features], size
    )
    found = eliminate(pattern + pattern.T, is_dense, max_factor_work - work, is_native)
    if found is None:
        return None
    num_solves = 1 + len(wide) * (not is_dense.any())
    work += found.pattern.work.factor + num_solves * found.pattern.work.solve
    powers = form.monomials.product(form.powers[features], weights)
    plan = FactorPlan(form, row, left, columns[features], powers, right, wide, found, dropped, work)
    return plan if plan.work <= max_work else None


def _find_product_pattern(left: Any, right: Any) -> Any | None:
    """Return a matrix with the nonzeros of ``left.T @ right``, or None if it is too large."""
    from scipy.sparse import vstack

    max_entries = thresholds.MAX_QUADRATIC_FORM_ENTRIES
    lengths = np.repeat(np.diff(right.indptr), np.diff(left.indptr))
    products = np.bincount(left.indices, lengths, left.shape[1])
    # Each fit sums these products again. The largest form of narrow rows has this many.
    if products.sum() > max_entries * thresholds.MAX_SPARSE_ROW_WIDTH:
        return None
    # The entries can be counted only by making them, so they are made a batch at a time.
    batch = np.minimum(products, right.shape[1]).cumsum() // max_entries
    parts = []
    for number in np.unique(batch):
        parts.append(sum_over_rows(abs(left[:, batch == number]), abs(right)))
        if sum(part.nnz for part in parts) > max_entries:
            return None
    return vstack(parts, "csr")


def _count_fewest_entries(left: Any, right: Any) -> int:
    """Return a lower bound on the entries of ``left.T @ right``, which may take gigabytes to make.

    Each of its rows is at least as long as the longest row of ``right`` that is added to it.
    """
    longest = np.zeros(left.shape[1], int)
    np.maximum.at(longest, left.indices, np.repeat(np.diff(right.indptr), np.diff(left.indptr)))
    return int(longest.sum())


def sum_over_rows(left: Any, right: Any) -> Any:
    """Return ``left.T @ right`` as a sparse matrix, by a dense product where that is quicker."""
    density = min(each.nnz / max(np.prod(each.shape), 1) for each in (left, right))
    if SPARSE_TERM_WORK * density**2 > DENSE_TERM_WORK:
        return type(right)(left.toarray().T @ right.toarray())
    return (left.T.tocsr() @ right).tocsr()
