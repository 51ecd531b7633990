"""The field's part of the energy as a quadratic form, whose coefficients follow the globals.

Wherever an affine η enters a curved operation, the backward pass gives ∂U/∂η. If that is affine
too, the term is linear or quadratic, and is kept exactly. Any other becomes ``D η - h``, fitted.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.compiler import size_of
from pyro_hams.compiler.backends.torch.interpreter import Interpreted
from pyro_hams.compiler.ir.rewriting import as_value, trace_between
from pyro_hams.compiler.passes.autodiff import pull_back
from pyro_hams.reparam.affine import AffineReader, Rows, concatenate_records, select_entries
from pyro_hams.reparam.latent_field import MAX_PRIOR_ROWS
from pyro_hams.reparam.monomials import Monomials, Selection, number_keys, number_pairs
from pyro_hams.reparam.series import Basis, choose_basis, expand_vertices
from pyro_hams.reparam.surrogate import Surrogate

_ELEMENTS_PER_BATCH = 2**19
_KINKS = ("abs", "maximum", "minimum")
_SECANT_TOLERANCE = 1e-12  # Relative to the slope. Less curvature than this is none.


class FittedTerms(NamedTuple):
    """How to measure the terms that are not quadratic. Several uses may share one η."""

    uses: Interpreted  # From a position to the entries of each use, and then to their slopes
    kept: np.ndarray  # Those entries that are in the field
    term: np.ndarray
    factor: np.ndarray  # An entry is this times its term's η.
    has_kink: np.ndarray  # By term

    def fit_coefficients(self, pairs: Tensor) -> np.ndarray:
        """D, and then -h, from the secants between pairs of positions."""
        sums, count = np.zeros((6, self.term.max() + 1)), pairs.shape[1]
        batch = _ELEMENTS_PER_BATCH // size_of(self.uses.trace).largest_tensor
        for some in pairs.split(max(batch, 1), 1):
            flat = torch.cat([t.flatten(1) for t in self.uses(some.flatten(0, 1))], 1)
            entries = flat.cpu().numpy().reshape(2, some.shape[1], 2, -1)[..., self.kept]
            eta = np.zeros((*entries.shape[:2], len(sums[0])))
            eta[..., self.term] = entries[:, :, 0] / self.factor
            gradients = (entries[:, :, 1] * self.factor).reshape(-1, len(self.term))
            gradient = np.reshape([np.bincount(self.term, row) for row in gradients], eta.shape)
            run, rise = eta[1] - eta[0], gradient[1] - gradient[0]
            means = (each.mean(0) for each in (eta, gradient, abs(eta), abs(gradient)))
            found = np.array([run * rise, run * run, *means])
            sums += np.where(np.isfinite(found).all(0), found, 0).sum(1)
        # Where a term is not convex, its curvature still says over what length it changes.
        curvature = abs(sums[0]) / np.where(sums[1] > 0, sums[1], np.inf)
        # A term such as |η| shows no curvature on one side of its kink, and may be all that holds
        # a coordinate at other hyperparameters. It gets that of the parabola that touches it there.
        tangent_curvature = self.has_kink * sums[5] / np.where(sums[4] > 0, sums[4], np.inf)
        curvature = np.where(curvature > _SECANT_TOLERANCE * tangent_curvature, curvature, tangent_curvature)
        return np.r_[curvature, (sums[3] - curvature * sums[2]) / count]


class QuadraticForm(NamedTuple):
    """A *feature* is a monomial times a column: a coordinate of the basis, or last the constant."""

    field: np.ndarray  # The model's coordinates, in order
    basis: Basis
    values: Selection  # Those of the basis's coordinates
    monomials: Monomials
    columns: np.ndarray  # By feature
    powers: np.ndarray  # The monomial of each feature
    vertices: Any  # A sparse matrix over the features. Its first rows are the model's coordinates.
    rows: Rows  # The fitted ones come last, and their factors are yet to be multiplied.
    fitted: FittedTerms | None

    @property
    def coordinates(self) -> np.ndarray:
        """For each column, the model's coordinate that it is, or whose place it took."""
        return self.field[self.basis.origins]

    @property
    def is_prior(self) -> np.ndarray:
        return self.rows.operation_size <= MAX_PRIOR_ROWS * len(self.field)

    def find_pattern(self, rows: np.ndarray) -> Any:
        """The columns in each of these rows."""
        touched = group_by_column(self.vertices, self.columns, len(self.field))
        return touched[self.rows.left[rows]] + touched[self.rows.right[rows]]

    def compute_factors(self, pairs: Tensor) -> np.ndarray:
        if self.fitted is None:
            return self.rows.factor
        with np.errstate(all="ignore"):
            fitted = self.fitted.fit_coefficients(pairs)
        return np.r_[self.rows.factor[: -len(fitted)], fitted]


def read_quadratic_form(
    surrogate: Surrogate, field: np.ndarray, is_mapped_later: np.ndarray, probes: Tensor, max_weights: float
) -> QuadraticForm:
    """Raises ``TooLarge``. The ``probes`` supply constants, and decide no structure."""
    from scipy.sparse import csr_array

    reader, size = (
        AffineReader(surrogate.position, field, is_mapped_later, probes, max_weights),
        int(field.sum()),
    )
    monomials, (rows, fitted) = reader.monomials, _read_rows(reader, surrogate)
    edges, depths = concatenate_records(reader.edges), np.concatenate(reader.depths)
    basis = choose_basis(edges, depths, rows, size, monomials)

    wanted, places = number_keys(np.r_[np.arange(size + 1), rows.left, rows.right])
    left, right = ((places[size + 1 :] - 1) % len(wanted)).reshape(2, -1)
    found = expand_vertices(np.roll(wanted, -1), basis.edges, monomials)
    found = select_entries(
        found, np.isin(found.part, np.r_[0, basis.coordinates])
    )  # Not empty sums
    parts, powers, features = number_pairs(found.part, found.monomial)
    columns = np.where(parts > 0, np.searchsorted(basis.coordinates, parts), size)
    matrix = csr_array((found.factor, (found.total, features)), (len(wanted), len(parts)))
    rows, values = rows._replace(left=left, right=right), reader.select_vertices(basis.coordinates)
    own = field.nonzero()[0]
    return QuadraticForm(own, basis, values, monomials, columns, powers, matrix, rows, fitted)


def _read_rows(reader: AffineReader, surrogate: Surrogate) -> tuple[Rows, FittedTerms | None]:
    reader.read([surrogate.energy])
    seeds = [(surrogate.energy, surrogate.energy.full(1))]
    cotangents = pull_back(seeds, reader.nonlinear | reader.affine.keys(), reader.affine).shares
    nonlinear_uses = {use: entries for use, entries in reader.nonlinear_uses.items() if use in cotangents}
    reader.read([cotangents[use] for use in nonlinear_uses])

    exact, others = [Rows(*(np.zeros(0, t) for t in (int, int, float, int, int)))], []
    for (node, place), eta in nonlinear_uses.items():
        eta, cotangent = eta.map(np.ravel), cotangents[node, place]
        if reader.is_nonlinear(cotangent):  # Indexing by a latent has no one η, and so is left out.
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
    curvatures = Rows(vertex, vertex, ones, reader.monomials.product(monomial, monomial), operation_size)
    uses = [value.reshape((value.size,)) for value in (*values, *gradients)]
    measured = Interpreted(trace_between([surrogate.position], uses))
    rows = concatenate_records(
        [rows, curvatures, Rows(vertex, 0 * vertex, ones, monomial, operation_size)]
    )
    has_kink = np.bincount(term, np.repeat(are_kinks, sizes)[kept]) > 0
    return rows, FittedTerms(measured, kept, term, eta.factor[kept], has_kink)


def _merge_duplicates(rows: Rows) -> Rows:
    """A square has two uses of its η, and many rows of data may have the same."""
    rows = select_entries(rows, (rows.left != 0) & (rows.factor != 0))
    left, right, pairs = number_pairs(rows.left, rows.right)
    pairs, weight, places = number_pairs(pairs, rows.weight)
    operation_size = np.zeros(len(pairs), int)
    operation_size[places] = rows.operation_size
    return Rows(left[pairs], right[pairs], np.bincount(places, rows.factor), weight, operation_size)


def group_by_column(matrix: Any, columns: np.ndarray, size: int) -> Any:
    """The pattern of a matrix over features, by coordinate."""
    from scipy.sparse import eye_array

    return abs(matrix) @ eye_array(size + 1, size, format="csr")[columns]
