"""Factor a banded precision, with optional dense rows, in O(dim) time and memory.

The coordinates of the banded part are called *local*, and those of the dense rows are typically
hyperparameters. The banded part gets a Cholesky factor, and the hyperparameters a factor of their
Schur complement. A banded triangular solve is sequential, so the Cholesky factor is prepared for a
recursive solve by blocks, which ``Blocks`` describes.

``reparam/sparse_ldl.py`` solves a different problem: its matrix changes at every step, so its
factorization has to be part of the graph. A mass matrix is fixed for a whole window, so LAPACK can
factor it, and its diagonal blocks can be inverted in advance. A solve then takes a few matrix
products, where a sparse program takes a gather and a scatter for each of dozens of levels.
"""

import numpy as np
import torch
from torch import Tensor

from pyro_hams import thresholds
from pyro_hams.mcmc.metrics.linalg import inverse_root
from pyro_hams.mcmc.metrics.linear_maps import Banded, Blocks


def factor_banded(
    bands: Tensor, cross: Tensor, corner: Tensor, scale: Tensor, order: Tensor, floor: float
) -> Banded:
    """Factor the precision of ``x / scale``, given in float64 on the CPU.

    ``order`` lists the local coordinates and then the hyperparameters. ``bands[k, i]`` is the entry
    of the local coordinates i and i + k. The rows of the hyperparameters are ``cross`` in the local
    columns, and ``corner`` in their own. ``floor`` is a lower bound on the eigenvalues of their
    Schur complement. Raise ``LinAlgError`` unless the banded part is positive definite.
    """
    from scipy.linalg import cho_solve_banded, cholesky_banded

    factor = cholesky_banded(bands.numpy(), lower=True)
    global_factor = regression = None
    if len(cross):
        regression = -torch.from_numpy(cho_solve_banded((factor, True), cross.numpy().T)).T
        regression = regression.contiguous()
        global_factor = inverse_root(corner + regression @ cross.T, floor)
    if len(factor) == 1:
        # A diagonal factor needs no solve, so it is folded into the scale.
        root = torch.from_numpy(factor[0])
        scale = scale.index_put((order[: len(root)],), scale[order[: len(root)]] / root)
        regression = None if regression is None else regression * root
    is_sorted = bool((order.diff() == 1).all())
    return Banded(
        scale=scale,
        levels=() if len(factor) == 1 else _make_levels(torch.from_numpy(np.array(factor))),
        order=None if is_sorted else order,
        inverse_order=None if is_sorted else order.argsort(),
        global_factor=global_factor,
        regression=regression,
        runs=() if is_sorted else _find_runs(order, bands.shape[1]),
    )


def _find_runs(order: Tensor, num_banded: int) -> tuple[tuple[int, int], ...]:
    """Return the slices that make up ``order`` if it only moves one slice to the end, else nothing.

    It does so when the hyperparameters are adjacent, and the band follows the model's own order.
    """
    if (order[:num_banded].diff() < 0).any() or (order[num_banded:].diff() != 1).any():
        return ()
    breaks = (order.diff() != 1).nonzero()[:, 0] + 1
    return tuple((int(run[0]), int(run[-1]) + 1) for run in order.tensor_split(breaks))


def _make_levels(upper_bands: Tensor) -> tuple[Blocks, ...]:
    """Cut the triangular matrix with ``upper_bands[k, i]`` at (i, i + k) into blocks."""
    width, length = upper_bands.shape[0] - 1, upper_bands.shape[1]
    count, size = _partition(length, width)
    padded = torch.nn.functional.pad(upper_bands, (0, count * size - length))
    padded[0, length:] = 1
    strips = padded.new_zeros(count, size, size + width)
    for offset, band in enumerate(padded):
        if offset:
            band[max(length - offset, 0) :] = 0
        strips.diagonal(offset, 1, 2).copy_(band.view(count, size))
    return _solve_strips(strips, width)


def _solve_strips(strips: Tensor, width: int) -> tuple[Blocks, ...]:
    """Return the levels of the blocked solve for a matrix that is cut into strips of rows.

    Each strip is a diagonal block, followed by its coupling to the first ``width`` entries, or
    *head*, of the next block.
    """
    count, size, _ = strips.shape
    identity = torch.eye(size, dtype=strips.dtype, device=strips.device)
    inverse = torch.linalg.solve_triangular(strips[:, :, :size], identity, upper=True).contiguous()
    if count == 1:
        return (Blocks(inverse, inverse.mT.contiguous(), None),)
    coupling = -inverse @ strips[:, :, size:]

    # The heads of blocks 1, 2, ... obey h[k] - coupling[k, :width] @ h[k + 1] = r[k].
    links = coupling[1:, :width]
    groups, group_size = _partition(len(links) * width, width)
    per_group = group_size // width
    links = torch.nn.functional.pad(links, (0, 0, 0, 0, 0, groups * per_group - len(links)))
    reduced = strips.new_zeros(groups, group_size, group_size + width)
    reduced.diagonal(0, 1, 2).fill_(1)
    for i, link in enumerate(links.view(groups, per_group, width, width).unbind(1)):
        reduced[:, i * width : (i + 1) * width, (i + 1) * width : (i + 2) * width] = -link
    level = Blocks(inverse, inverse.mT.contiguous(), coupling.mT.contiguous())
    return (level, *_solve_strips(reduced, width))


def _partition(length: int, width: int) -> tuple[int, int]:
    """Return the number and the size of the blocks for a system of this length and bandwidth."""
    # A block holds at least two heads, so that each level is smaller than the last.
    size = min(width * max(2, thresholds.BANDED_BLOCK_SIZE // width), length)
    return -(-length // size), size
