"""A basis in which a field's prior and its whole precision are both diagonal, or nearly so.

A small field gets their joint eigenvectors. A long banded one is cut into segments, as in
component mode synthesis: the entries at the cuts get the eigenvectors of a small coarse problem,
the prior interpolates between them, and each segment adds its own modes. The prior is then
exactly diagonal, at a cost far below size². Matrices are NumPy arrays or SciPy's sparse ones.
"""

from math import ceil, sqrt
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

LARGEST_EIGENPROBLEM = 2048  # Takes a second or two.
_LARGEST_UNCUT = 256  # Up to here the eigenvectors cost about as much as a model's gradient.
_LONGEST_SEGMENT = 256
_COARSE_SHARE = 32  # The coarse problem may cost this many multiplications an entry.
_SHORTEST_SEGMENT = 3  # In bandwidths. Shorter ones save nothing.


class Basis(NamedTuple):
    """Modes list the coarse ones first. A segment starts with a cut, ``bandwidth`` entries long.

    The entries after the last segment all belong to the coarse problem.
    """

    coarse: Tensor
    segments: Tensor | None  # (count, inputs, length), from two cuts and the segment's own modes
    log_det: Tensor

    def forward(self, modes: Tensor) -> Tensor:
        if self.segments is None:
            return self.coarse @ modes
        count, inputs, length = self.segments.shape
        width, size = inputs - length, len(self.coarse)
        coarse = self.coarse @ modes[:size]
        cuts = coarse[: (count + 1) * width].view(-1, width)
        sources = torch.cat([cuts[:-1], cuts[1:], modes[size:].view(count, -1)], 1)
        entries = (sources[:, :, None] * self.segments).sum(1)
        return torch.cat([entries.flatten(), coarse[count * width :]])

    def inverse(self, rows: Tensor) -> Tensor:
        """The modes of each row."""
        if self.segments is None:
            return torch.linalg.solve(self.coarse, rows.T).T
        count, inputs, length = self.segments.shape
        width = inputs - length
        entries = rows[:, : count * length].unflatten(1, (count, length))
        coarse = torch.cat([entries[..., :width].flatten(1), rows[:, count * length :]], 1)
        cuts = coarse[:, : (count + 1) * width].unflatten(1, (-1, width))
        ends = torch.cat([cuts[:, :-1], cuts[:, 1:]], 2).transpose(0, 1)
        inside = (entries.transpose(0, 1) - ends @ self.segments[:, : 2 * width])[..., width:]
        own = torch.linalg.solve(self.segments[:, 2 * width :, width:], inside, left=False)
        modes = torch.linalg.solve(self.coarse, coarse.T).T
        return torch.cat([modes, own.transpose(0, 1).flatten(1)], 1)


class FittedBasis(NamedTuple):
    """A basis, and the map to the entries from the cuts and the segments' modes."""

    basis: Basis
    spread: Any

    def transpose(self, columns: np.ndarray) -> np.ndarray:
        coarse = self.basis.coarse.numpy()
        columns = columns if self.spread is None else self.spread.T @ columns
        return np.concatenate([coarse.T @ columns[: len(coarse)], columns[len(coarse) :]])

    def diagonal_of(self, matrix: Any) -> np.ndarray:
        coarse = self.basis.coarse.numpy()
        matrix = matrix if self.spread is None else self.spread.T @ matrix @ self.spread
        size = len(coarse)
        on_coarse = (coarse * (matrix[:size, :size] @ coarse)).sum(0)
        return np.concatenate([on_coarse, matrix.diagonal()[size:]])


def segment_length(size: int, bandwidth: int) -> int | None:
    """The length of a segment, 0 for none, or None if the field is too large and too wide."""
    length = ceil(bandwidth * sqrt(size / _COARSE_SHARE))
    if size <= _LARGEST_UNCUT or (length * 4 > size and size <= LARGEST_EIGENPROBLEM):
        return 0
    length = max(length, _SHORTEST_SEGMENT * bandwidth, size * bandwidth // LARGEST_EIGENPROBLEM)
    return length if length * 4 <= size and length <= _LONGEST_SEGMENT else None


def fit_basis(prior: Any, total: Any, bandwidth: int) -> FittedBasis:
    """``total`` is positive definite, and becomes one on the diagonal."""
    size = total.shape[0]
    length = segment_length(size, bandwidth)
    if not length:
        vectors = _eigenvectors(_dense(prior), _dense(total))
        return FittedBasis(Basis(vectors, None, vectors.slogdet().logabsdet), None)

    from scipy.sparse import coo_array

    count = (size - bandwidth) // length
    entries = np.arange(count)[:, None] * length + np.arange(length + bandwidth)
    inside = entries[:, bandwidth:length]
    ends = np.delete(entries, np.s_[bandwidth:length], 1)
    inner_prior, inner_total = (_blocks(m, inside, inside) for m in (prior, total))
    # The trace of the total keeps the solve regular where the prior leaves an entry free.
    interpolation = -torch.linalg.solve(
        inner_prior + 1e-9 * inner_total, _blocks(prior, inside, ends)
    )
    modes = _eigenvectors(inner_prior, inner_total)
    segments = modes.new_zeros(count, length + bandwidth, length)
    segments[:, :, bandwidth:] = torch.cat([interpolation, modes], 2).mT
    segments[:, :bandwidth, :bandwidth].diagonal(0, 1, 2).fill_(1)

    tail = np.arange(count * length, size)
    coarse_size = count * bandwidth + len(tail)
    cuts = np.arange(count)[:, None] * bandwidth + np.arange(2 * bandwidth)
    sources = np.hstack([cuts, coarse_size + np.arange(inside.size).reshape(inside.shape)])
    rows, columns = np.broadcast_arrays(entries[:, None, :length], sources[:, :, None])
    values = np.append(segments.numpy(), np.ones(len(tail)))
    places = np.append(rows, tail), np.append(columns, tail - size + coarse_size)
    spread = coo_array((values, places), shape=(size, size)).tocsr()
    from_cuts = spread[:, :coarse_size]
    coarse = _eigenvectors(*(_dense(from_cuts.T @ m @ from_cuts) for m in (prior, total)))
    log_det = coarse.slogdet().logabsdet + modes.slogdet().logabsdet.sum()
    return FittedBasis(Basis(coarse, segments, log_det), spread)


def _eigenvectors(prior: Tensor, total: Tensor) -> Tensor:
    """Columns V with Vᵀ total V = 1 and Vᵀ prior V diagonal."""
    lower, solve = torch.linalg.cholesky(total), torch.linalg.solve_triangular
    reduced = solve(lower, solve(lower, prior, upper=False).mT, upper=False)
    return solve(lower.mT, torch.linalg.eigh(reduced).eigenvectors, upper=True).contiguous()


def _blocks(matrix: Any, rows: np.ndarray, columns: np.ndarray) -> Tensor:
    rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
    return torch.from_numpy(matrix[rows.flatten(), columns.flatten()].reshape(rows.shape))


def _dense(matrix: Any) -> Tensor:
    return torch.from_numpy(matrix if isinstance(matrix, np.ndarray) else matrix.toarray())
