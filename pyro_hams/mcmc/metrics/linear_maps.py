"""Maps W such that W Wᵀ, the inverse mass matrix, approximates the posterior covariance.

Each is a named tuple of tensors, so it can enter compiled code and checkpoints as it is.
``forward`` applies W and ``transpose`` applies Wᵀ to every row of a ``(rows, dim)`` tensor.
``log_det`` returns log |det W|.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad


class Diagonal(NamedTuple):
    """W = diag(scale)."""

    scale: Tensor

    def forward(self, rows: Tensor) -> Tensor:
        return rows * self.scale

    def transpose(self, rows: Tensor) -> Tensor:
        return rows * self.scale

    def log_det(self) -> Tensor:
        return self.scale.log().sum()


class Dense(NamedTuple):
    """W = matrix, for any invertible matrix."""

    matrix: Tensor

    def forward(self, rows: Tensor) -> Tensor:
        return rows @ self.matrix.T

    def transpose(self, rows: Tensor) -> Tensor:
        return rows @ self.matrix

    def log_det(self) -> Tensor:
        return torch.linalg.slogdet(self.matrix).logabsdet


class Triangular(NamedTuple):
    """W = L⁻ᵀ for a precision L Lᵀ. A solve reads half the memory that a product does."""

    lower: Tensor

    def forward(self, rows: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.lower.T, rows.T, upper=True).T

    def transpose(self, rows: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.lower, rows.T, upper=False).T

    def log_det(self) -> Tensor:
        return -self.lower.diagonal().log().sum()


class LowRank(NamedTuple):
    """A diagonal, with each of a few orthonormal ``directions`` stretched by its own factor."""

    scale: Tensor
    directions: Tensor  # (rank, dim)
    stretch: Tensor

    def forward(self, rows: Tensor) -> Tensor:
        return self._stretch(rows) * self.scale

    def transpose(self, rows: Tensor) -> Tensor:
        return self._stretch(rows * self.scale)

    def log_det(self) -> Tensor:
        return self.scale.log().sum() + self.stretch.log().sum()

    def _stretch(self, rows: Tensor) -> Tensor:
        return rows + (rows @ self.directions.T * (self.stretch - 1)) @ self.directions


class Blocks(NamedTuple):
    """One level of a blocked solve with a banded upper-triangular matrix.

    Block k of the solution is ``inverse[k] @ y[k] + coupling[k] @ head``, where head is the
    first ``bandwidth`` entries of block k + 1. The heads obey a smaller system of the same
    kind, which the next level solves, so no step waits on a loop over the coordinates.
    """

    inverse: Tensor  # (blocks, size, size)
    inverse_t: Tensor  # With these transposes, each product runs along contiguous memory.
    coupling: Tensor | None  # (blocks, bandwidth, size), or None at the last level


class Banded(NamedTuple):
    """A banded precision for the *local* coordinates, and dense rows for a few hyperparameters.

    The whitened coordinates list the local ones, in the order that makes them banded, and then the
    hyperparameters. ``order`` holds the model's coordinates in that order, and is None if they
    already have it. Where it consists of a few slices, ``runs`` holds their bounds, since copying
    slices is faster than gathering.

    ``global_factor`` is a factor of the hyperparameters' marginal covariance, and ``regression``
    holds the change in the local coordinates' mean for a unit change in each hyperparameter.
    """

    scale: Tensor
    levels: tuple[Blocks, ...]  # There are none when the bandwidth is zero.
    order: Tensor | None
    inverse_order: Tensor | None
    global_factor: Tensor | None  # (hyperparameters, hyperparameters)
    regression: Tensor | None  # (hyperparameters, local coordinates)
    runs: tuple[tuple[int, int], ...] = ()

    def forward(self, rows: Tensor) -> Tensor:
        if self.global_factor is None or self.regression is None:
            result = _solve(self.levels, rows)
        else:
            local, hyper = rows.split(list(self.regression.shape[::-1]), -1)
            hyper = hyper @ self.global_factor.T
            local = _solve(self.levels, local) + hyper @ self.regression
            result = torch.cat([local, hyper], -1)
        return self._to_model_order(result) * self.scale

    def transpose(self, rows: Tensor) -> Tensor:
        rows = self._to_band_order(rows * self.scale)
        if self.global_factor is None or self.regression is None:
            return _solve_transposed(self.levels, rows)
        local, hyper = rows.split(list(self.regression.shape[::-1]), -1)
        hyper = (hyper + local @ self.regression.T) @ self.global_factor
        return torch.cat([_solve_transposed(self.levels, local), hyper], -1)

    def log_det(self) -> Tensor:
        total = self.scale.log().sum()
        if self.levels:
            total = total + self.levels[0].inverse.diagonal(dim1=1, dim2=2).log().sum()
        if self.global_factor is not None:
            total = total + torch.linalg.slogdet(self.global_factor).logabsdet
        return total

    def _to_band_order(self, rows: Tensor) -> Tensor:
        if self.runs:
            return torch.cat([rows[:, start:stop] for start, stop in self.runs], -1)
        return rows if self.order is None else rows[:, self.order]

    def _to_model_order(self, rows: Tensor) -> Tensor:
        if self.runs:
            pieces = rows.split([stop - start for start, stop in self.runs], -1)
            by_run = dict(zip(self.runs, pieces, strict=True))
            return torch.cat([by_run[run] for run in sorted(self.runs)], -1)
        return rows if self.inverse_order is None else rows[:, self.inverse_order]


class IndicatorScaledMetric(NamedTuple):
    """A metric whose scales depend on discrete indicators, as under a spike-and-slab prior.

    ``indicators`` holds the index of each continuous coordinate's indicator among the discrete
    entries, and ``scale_ratios`` holds its scale ratio. After ``inner``, the coordinate is
    multiplied by that ratio wherever its indicator is not zero. This is exact because a continuous
    step holds the indicators fixed.

    ``forward``, ``transpose`` and ``log_det`` leave the ratios out, since they do not know the
    indicators. ``ContinuousPartMap`` applies them.
    """

    inner: "Preconditioner"
    indicators: Tensor
    scale_ratios: Tensor

    def select_scale_ratios(self, entries: Tensor) -> Tensor:
        """Return each coordinate's factor at these values of the discrete entries."""
        return torch.where(entries[:, self.indicators] != 0, self.scale_ratios, 1)

    def forward(self, rows: Tensor) -> Tensor:
        return self.inner.forward(rows)

    def transpose(self, rows: Tensor) -> Tensor:
        return self.inner.transpose(rows)

    def log_det(self) -> Tensor:
        return self.inner.log_det()


Preconditioner = IndicatorScaledMetric | Diagonal | Dense | Triangular | LowRank | Banded


def strip_indicator_scaling(preconditioner: Preconditioner) -> Preconditioner:
    """Return the inner map of an ``IndicatorScaledMetric``, and any other map as it is."""
    if isinstance(preconditioner, IndicatorScaledMetric):
        return preconditioner.inner
    return preconditioner


def describe(preconditioner: Preconditioner) -> str:
    """Return the name under which users ask for this kind of preconditioner."""
    preconditioner = strip_indicator_scaling(preconditioner)
    names = {Diagonal: "diagonal", LowRank: "low_rank", Banded: "banded"}
    return names.get(type(preconditioner), "dense")


def _solve(levels: tuple[Blocks, ...], rows: Tensor) -> Tensor:
    """Solve the banded upper-triangular system for each row, as ``Blocks`` describes."""
    if not levels:
        return rows
    level = levels[0]
    solved = _multiply_blocks(_split(rows, level), level.inverse_t)
    if level.coupling is not None:
        width = level.coupling.shape[1]
        heads = _solve(levels[1:], solved[:, 1:, :width].flatten(1))
        following = pad(heads, (0, width)).unflatten(1, (-1, width))
        solved = solved + _multiply_blocks(following, level.coupling)
    return _join(solved, rows.shape[1])


def _solve_transposed(levels: tuple[Blocks, ...], rows: Tensor) -> Tensor:
    """Solve the transposed system for each row, by the operations of ``_solve`` in reverse."""
    if not levels:
        return rows
    level = levels[0]
    blocks = _split(rows, level)
    if level.coupling is not None:
        width = level.coupling.shape[1]
        passed_on = _multiply_blocks(blocks[:, :-1], level.coupling[:-1].mT)
        heads = _solve_transposed(levels[1:], passed_on.flatten(1)).unflatten(1, (-1, width))
        blocks = torch.cat(
            [blocks[..., :width] + pad(heads, (0, 0, 1, 0)), blocks[..., width:]], -1
        )
    return _join(_multiply_blocks(blocks, level.inverse), rows.shape[1])


def _split(rows: Tensor, level: Blocks) -> Tensor:
    count, size, _ = level.inverse.shape
    padding = count * size - rows.shape[1]
    return pad(rows, (0, padding)).unflatten(1, (count, size))


def _join(blocks: Tensor, length: int) -> Tensor:
    return blocks.flatten(1)[:, :length]


def _multiply_blocks(blocks: Tensor, matrices: Tensor) -> Tensor:
    """Multiply ``(rows, blocks, m)`` by ``(blocks, m, n)`` without a copy for each row."""
    return torch.bmm(blocks.transpose(0, 1), matrices).transpose(0, 1)
