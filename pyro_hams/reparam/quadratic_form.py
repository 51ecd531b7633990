"""Write the latent field's part of the energy as a quadratic form, given the hyperparameters.

The field reaches the energy U only through affine values η that enter nonlinear operations.
Reverse-mode differentiation gives ∂U/∂η at each such use. If that is affine in the field too, the
term is linear or quadratic, and is kept exactly. For any other term, such as a Poisson likelihood,
∂U/∂η is approximated by ``D η - h``. The constants D and h are fitted to secants between pairs of
typical positions.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams import thresholds
from pyro_hams.compiler import Function
from pyro_hams.compiler.function import ELEMENTS_PER_BATCH
from pyro_hams.compiler.ir.rewriting import as_value, make_trace
from pyro_hams.compiler.passes.autodiff import pull_back
from pyro_hams.reparam.affine import AffineReader, Rows, concatenate_records, select_entries
from pyro_hams.reparam.monomials import Monomials, Selection, number_keys, number_pairs
from pyro_hams.reparam.series import Basis, choose_basis, expand_vertices
from pyro_hams.reparam.surrogate import Surrogate

_KINKS = ("abs", "maximum", "minimum")


class FittedTerms(NamedTuple):
    """What is needed to fit the terms that are not quadratic. A term is one distinct η."""

    # This maps a position to the entries of every use, followed by the gradients with respect to
    # them.
    uses: Function
    kept: np.ndarray  # These index the entries that depend on the field.
    # This gives the term of each kept entry, since several uses may share one η.
    term: np.ndarray
    factor: np.ndarray  # An entry is this times its term's η.
    # This marks the terms that enter an ``abs``, a ``maximum`` or a ``minimum``.
    has_kink: np.ndarray

    def fit_coefficients(self, pairs: Tensor) -> np.ndarray:
        """Return D for every term and then -h, from positions shaped ``(2, count, dim)``."""
        sums, count = np.zeros((7, self.term.max() + 1)), pairs.shape[1]
        batch = ELEMENTS_PER_BATCH // (len(pairs) * self.uses.size.largest_tensor)
        for some in pairs.split(max(batch, 1), 1):
            flat = torch.cat([t.flatten(1) for t in self.uses(some.flatten(0, 1))], 1)
            entries = flat.cpu().numpy().reshape(2, some.shape[1], 2, -1)[..., self.kept]
            eta = np.zeros((*entries.shape[:2], len(sums[0])))
            eta[..., self.term] = entries[:, :, 0] / self.factor
            gradients = (entries[:, :, 1] * self.factor).reshape(-1, len(self.term))
            gradient = np.reshape([np.bincount(self.term, row) for row in gradients], eta.shape)
            run, rise = eta[1] - eta[0], gradient[1] - gradient[0]
            averaged = eta, gradient, abs(eta), abs(gradient), abs(run * gradient)
            means = (each.mean(0) for each in averaged)
            found = np.array([run * rise, run * run, *means])
            sums += np.where(np.isfinite(found).all(0), found, 0).sum(1)
        rise_run, run_squared, eta, gradient, eta_size, gradient_size, gradient_run = sums
        # Where a term is not convex, the size of its curvature still gives its length scale.
        curvature = abs(rise_run) / np.where(run_squared > 0, run_squared, np.inf)
        # A term such as |η| shows no curvature on one side of its kink, yet at other
        # hyperparameters it may be all that confines a coordinate. It gets the curvature of the
        # parabola about zero that has the same gradient there. A term shows no curvature if its
        # gradient differs within the pairs only by rounding.
        tangent = gradient_size / np.where(eta_size > 0, eta_size, np.inf)
        rounding = thresholds.ACCUMULATED_ROUNDING_ERRORS * torch.finfo(pairs.dtype).eps
        is_flat = abs(rise_run) <= rounding * gradient_run
        curvature = np.where(self.has_kink & is_flat, tangent, curvature)
        return np.r_[curvature, (gradient - curvature * eta) / count]


class QuadraticForm(NamedTuple):
    """The latent field's part of the energy, as ``rows`` over affine ``vertices``.

    Each vertex is a linear combination of *features*. A feature is a monomial times a *column*,
    which is a coordinate of the basis or, for the last column, the constant one.
    """

    field: np.ndarray  # These are the sorted indices of the field's coordinates in a position.
    basis: Basis
    values: Selection  # These entries of the surrogate hold the basis's coordinates.
    monomials: Monomials
    columns: np.ndarray  # This gives the column of each feature.
    powers: np.ndarray  # This gives the monomial of each feature.
    # This sparse matrix has a row for each vertex and a column for each feature. Its first rows are
    # the model's coordinates, and its last is the constant.
    vertices: Any
    # The fitted rows come last. Their factors are ones, which ``compute_factors`` replaces.
    rows: Rows
    fitted: FittedTerms | None

    @property
    def coordinates(self) -> np.ndarray:
        """The model's coordinate for each column. For a series' value, that is its innovation."""
        return self.field[self.basis.origins]

    @property
    def is_prior(self) -> np.ndarray:
        """Whether each row comes from an operation that is small enough to be a prior."""
        return self.rows.operation_size <= thresholds.MAX_PRIOR_USES * len(self.field)

    def find_pattern(self, rows: np.ndarray) -> Any:
        """Return a sparse matrix that marks the columns involved in each of these rows."""
        touched = group_by_column(self.vertices, self.columns, len(self.field))
        return touched[self.rows.left[rows]] + touched[self.rows.right[rows]]

    def compute_factors(self, pairs: Tensor) -> np.ndarray:
        """Return the factor of every row, with the non-quadratic terms fitted at ``pairs``."""
        if self.fitted is None:
            return self.rows.factor
        with np.errstate(all="ignore"):
            fitted = self.fitted.fit_coefficients(pairs)
        return np.r_[self.rows.factor[: -len(fitted)], fitted]


def read_quadratic_form(
    surrogate: Surrogate,
    field: np.ndarray,
    is_mapped_later: np.ndarray,
    probes: Tensor,
    max_weights: float,
) -> QuadraticForm:
    """Read the quadratic form of the ``field`` from the graph, or raise ``TooLarge``.

    The ``probes`` supply only the values of constant matrices, so the structure that is found holds
    at every position. ``AffineReader`` describes the other arguments.
    """
    from scipy.sparse import csr_array

    reader = AffineReader(surrogate.position, field, is_mapped_later, probes, max_weights)
    size = int(field.sum())
    monomials, (rows, fitted) = reader.monomials, _read_rows(reader, surrogate)
    edges, depths = concatenate_records(reader.edges), np.concatenate(reader.depths)
    basis = choose_basis(edges, depths, rows, size, monomials)

    wanted, places = number_keys(np.r_[np.arange(size + 1), rows.left, rows.right])
    left, right = ((places[size + 1 :] - 1) % len(wanted)).reshape(2, -1)
    found = expand_vertices(np.roll(wanted, -1), basis.edges, monomials)
    # Any other vertex without edges is an empty sum, whose value is zero.
    found = select_entries(found, np.isin(found.part, np.r_[0, basis.coordinates]))
    parts, powers, features = number_pairs(found.part, found.monomial)
    columns = np.where(parts > 0, np.searchsorted(basis.coordinates, parts), size)
    matrix = csr_array((found.factor, (found.total, features)), (len(wanted), len(parts)))
    rows, values = rows._replace(left=left, right=right), reader.select_vertices(basis.coordinates)
    own = field.nonzero()[0]
    return QuadraticForm(own, basis, values, monomials, columns, powers, matrix, rows, fitted)


def _read_rows(reader: AffineReader, surrogate: Surrogate) -> tuple[Rows, FittedTerms | None]:
    """Return the exact rows, followed by a row for D and one for -h of each fitted term."""
    reader.read([surrogate.energy])
    seeds = [(surrogate.energy, surrogate.energy.full(1))]
    cotangents = pull_back(seeds, reader.nonlinear | reader.affine.keys(), reader.affine).cotangents
    nonlinear_uses = {
        use: entries for use, entries in reader.nonlinear_uses.items() if use in cotangents
    }
    reader.read([cotangents[use] for use in nonlinear_uses])

    exact, others = [Rows(*(np.zeros(0, t) for t in (int, int, float, int, int)))], []
    for (node, place), eta in nonlinear_uses.items():
        eta, cotangent = eta.map(np.ravel), cotangents[node, place]
        # An index that depends on a latent selects no fixed η, so such a use is left out.
        if reader.is_nonlinear(cotangent):
            if node.op != "gather" and (node.op != "update" or place):
                value, is_kink = as_value(node.args[place]), node.op in _KINKS
                others.append((value, cotangent, eta, node.stands_for, is_kink))
            continue
        gradient = reader.read_entries(cotangent).map(np.ravel)
        weight = reader.monomials.product(eta.monomial, gradient.monomial)
        size = np.full(len(weight), round(len(weight) * node.stands_for))
        exact.append(Rows(eta.vertex, gradient.vertex, eta.factor * gradient.factor, weight, size))
    rows = _merge_duplicates(concatenate_records(exact))
    if not others:
        return rows, None

    values, gradients, entries, multiplicities, are_kinks = zip(*others, strict=True)
    eta = concatenate_records(entries)
    kept = ((eta.vertex != 0) & (eta.factor != 0)).nonzero()[0]
    vertex, monomial, term = number_pairs(eta.vertex[kept], eta.monomial[kept])
    sizes, ones = [value.size for value in values], np.ones(len(vertex))
    operation_size = np.zeros(len(vertex), int)
    operation_size[term] = np.repeat(np.multiply(sizes, multiplicities).round(), sizes)[kept]
    curvatures = Rows(
        vertex, vertex, ones, reader.monomials.product(monomial, monomial), operation_size
    )
    uses = [value.reshape((value.size,)) for value in (*values, *gradients)]
    measured = Function(make_trace([surrogate.position], uses))
    # Each fit runs this once, which repays compiling only if torch would take thousands of calls.
    if not (surrogate.is_native and measured.size.operations > thresholds.UNROLLED_LOOP_NODES):
        measured.interpret()
    rows = concatenate_records(
        [rows, curvatures, Rows(vertex, 0 * vertex, ones, monomial, operation_size)]
    )
    has_kink = np.bincount(term, np.repeat(are_kinks, sizes)[kept]) > 0
    return rows, FittedTerms(measured, kept, term, eta.factor[kept], has_kink)


def _merge_duplicates(rows: Rows) -> Rows:
    """Add up equal rows. A square uses its η twice, and many rows of data may share one η."""
    rows = select_entries(rows, (rows.left != 0) & (rows.factor != 0))
    left, right, pairs = number_pairs(rows.left, rows.right)
    pairs, weight, places = number_pairs(pairs, rows.weight)
    operation_size = np.zeros(len(pairs), int)
    operation_size[places] = rows.operation_size
    return Rows(left[pairs], right[pairs], np.bincount(places, rows.factor), weight, operation_size)


def evaluate_columns(
    form: QuadraticForm, matrix: Any, columns: np.ndarray, monomials: np.ndarray
) -> Any:
    """Turn a matrix over features into one over columns, given each one's column and monomial."""
    from scipy.sparse import csr_array

    size, entries = len(form.field), (monomials, (np.arange(len(columns)), columns))
    return matrix @ csr_array(entries, (len(columns), size + 1))[:, :size]


def group_by_column(matrix: Any, columns: np.ndarray, size: int) -> Any:
    """Turn a matrix over features into a sparsity pattern over columns, without the constant."""
    from scipy.sparse import eye_array

    return abs(matrix) @ eye_array(size + 1, size, format="csr")[columns]
