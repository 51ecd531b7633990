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
from pyro_hams.reparam.latent_field import ROWS_OF_A_PRIOR
from pyro_hams.reparam.monomials import Monomials, Selection, numbered, numbered_pairs
from pyro_hams.reparam.series import Basis, basis_for, written_out
from pyro_hams.reparam.surrogate import Surrogate

_ELEMENTS_PER_BATCH = 2**19
_KINKS = ("abs", "maximum", "minimum")
_ROUNDING_OF_A_SECANT = 1e-12  # Relative to the slope. Less curvature than this is none.


class Fitted(NamedTuple):
    """How to measure the terms that are not quadratic. Several uses may share one η."""

    uses: Interpreted  # From a position to the entries of each use, and then to their slopes
    kept: np.ndarray  # Those entries that are in the field
    term: np.ndarray
    factor: np.ndarray  # An entry is this times its term's η.
    has_kink: np.ndarray  # By term

    def coefficients(self, pairs: Tensor) -> np.ndarray:
        """D, and then -h, from the secants between pairs of positions."""
        sums, count = np.zeros((6, self.term.max() + 1)), pairs.shape[1]
        batch = _ELEMENTS_PER_BATCH // size_of(self.uses.trace).largest_tensor
        for some in pairs.split(max(batch, 1), 1):
            flat = torch.cat([t.flatten(1) for t in self.uses(some.flatten(0, 1))], 1)
            entries = flat.cpu().numpy().reshape(2, some.shape[1], 2, -1)[..., self.kept]
            eta = np.zeros((*entries.shape[:2], len(sums[0])))
            eta[..., self.term] = entries[:, :, 0] / self.factor
            slopes = (entries[:, :, 1] * self.factor).reshape(-1, len(self.term))
            slope = np.reshape([np.bincount(self.term, row) for row in slopes], eta.shape)
            run, rise = eta[1] - eta[0], slope[1] - slope[0]
            means = (each.mean(0) for each in (eta, slope, abs(eta), abs(slope)))
            found = np.array([run * rise, run * run, *means])
            sums += np.where(np.isfinite(found).all(0), found, 0).sum(1)
        # Where a term is not convex, its curvature still says over what length it changes.
        curvature = abs(sums[0]) / np.where(sums[1] > 0, sums[1], np.inf)
        # A term such as |η| shows no curvature on one side of its kink, and may be all that holds
        # a coordinate at other hyperparameters. It gets that of the parabola that touches it there.
        touching = self.has_kink * sums[5] / np.where(sums[4] > 0, sums[4], np.inf)
        curvature = np.where(curvature > _ROUNDING_OF_A_SECANT * touching, curvature, touching)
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
    fitted: Fitted | None

    @property
    def coordinates(self) -> np.ndarray:
        """For each column, the model's coordinate that it is, or whose place it took."""
        return self.field[self.basis.origins]

    @property
    def is_prior(self) -> np.ndarray:
        return self.rows.siblings <= ROWS_OF_A_PRIOR * len(self.field)

    def pattern(self, rows: np.ndarray) -> Any:
        """The columns in each of these rows."""
        touched = by_column(self.vertices, self.columns, len(self.field))
        return touched[self.rows.left[rows]] + touched[self.rows.right[rows]]

    def factors(self, pairs: Tensor) -> np.ndarray:
        if self.fitted is None:
            return self.rows.factor
        with np.errstate(all="ignore"):
            fitted = self.fitted.coefficients(pairs)
        return np.r_[self.rows.factor[: -len(fitted)], fitted]


def read_quadratic_form(
    outline: Surrogate, field: np.ndarray, later: np.ndarray, probes: Tensor, most_weights: float
) -> QuadraticForm:
    """Raises ``TooLarge``. The ``probes`` supply constants, and decide no structure."""
    from scipy.sparse import csr_array

    reader, size = (
        AffineReader(outline.position, field, later, probes, most_weights),
        int(field.sum()),
    )
    monomials, (rows, fitted) = reader.monomials, _read_rows(reader, outline)
    edges, depths = concatenate_records(reader.edges), np.concatenate(reader.depths)
    basis = basis_for(edges, depths, rows, size, monomials)

    wanted, places = numbered(np.r_[np.arange(size + 1), rows.left, rows.right])
    left, right = ((places[size + 1 :] - 1) % len(wanted)).reshape(2, -1)
    found = written_out(np.roll(wanted, -1), basis.edges, monomials)
    found = select_entries(
        found, np.isin(found.part, np.r_[0, basis.coordinates])
    )  # Not empty sums
    parts, powers, features = numbered_pairs(found.part, found.monomial)
    columns = np.where(parts > 0, np.searchsorted(basis.coordinates, parts), size)
    matrix = csr_array((found.factor, (found.total, features)), (len(wanted), len(parts)))
    rows, values = rows._replace(left=left, right=right), reader.selection(basis.coordinates)
    own = field.nonzero()[0]
    return QuadraticForm(own, basis, values, monomials, columns, powers, matrix, rows, fitted)


def _read_rows(reader: AffineReader, outline: Surrogate) -> tuple[Rows, Fitted | None]:
    reader.read([outline.energy])
    seeds = [(outline.energy, outline.energy.full(1))]
    shares = pull_back(seeds, reader.curved | reader.affine.keys(), reader.affine).shares
    exits = {use: entries for use, entries in reader.exits.items() if use in shares}
    reader.read([shares[use] for use in exits])

    exact, others = [Rows(*(np.zeros(0, t) for t in (int, int, float, int, int)))], []
    for (node, place), eta in exits.items():
        eta, share = eta.map(np.ravel), shares[node, place]
        if reader.is_curved(share):  # Indexing by a latent has no one η, and so is left out.
            if node.op != "gather" and (node.op != "update" or place):
                value, is_kink = as_value(node.args[place]), node.op in _KINKS
                others.append((value, share, eta, node.stands_for, is_kink))
            continue
        slope = reader.entries(share).map(np.ravel)
        weight = reader.monomials.product(eta.monomial, slope.monomial)
        size = np.full(len(weight), round(len(weight) * node.stands_for))
        exact.append(Rows(eta.vertex, slope.vertex, eta.factor * slope.factor, weight, size))
    rows = _merged(concatenate_records(exact))
    if not others:
        return rows, None

    values, slopes, entries, merged, are_kinks = zip(*others, strict=True)
    eta = concatenate_records(entries)
    kept = ((eta.vertex != 0) & (eta.factor != 0)).nonzero()[0]
    vertex, monomial, term = numbered_pairs(eta.vertex[kept], eta.monomial[kept])
    sizes, ones = [value.size for value in values], np.ones(len(vertex))
    siblings = np.zeros(len(vertex), int)
    siblings[term] = np.repeat(np.multiply(sizes, merged).round(), sizes)[kept]
    curvatures = Rows(vertex, vertex, ones, reader.monomials.product(monomial, monomial), siblings)
    uses = [value.reshape((value.size,)) for value in (*values, *slopes)]
    measured = Interpreted(trace_between([outline.position], uses))
    rows = concatenate_records(
        [rows, curvatures, Rows(vertex, 0 * vertex, ones, monomial, siblings)]
    )
    has_kink = np.bincount(term, np.repeat(are_kinks, sizes)[kept]) > 0
    return rows, Fitted(measured, kept, term, eta.factor[kept], has_kink)


def _merged(rows: Rows) -> Rows:
    """A square has two uses of its η, and many rows of data may have the same."""
    rows = select_entries(rows, (rows.left != 0) & (rows.factor != 0))
    left, right, pairs = numbered_pairs(rows.left, rows.right)
    pairs, weight, places = numbered_pairs(pairs, rows.weight)
    siblings = np.zeros(len(pairs), int)
    siblings[places] = rows.siblings
    return Rows(left[pairs], right[pairs], np.bincount(places, rows.factor), weight, siblings)


def by_column(matrix: Any, columns: np.ndarray, size: int) -> Any:
    """The pattern of a matrix over features, by coordinate."""
    from scipy.sparse import eye_array

    return abs(matrix) @ eye_array(size + 1, size, format="csr")[columns]
