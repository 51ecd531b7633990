"""Find, from a few gradients, whether the Hessian is banded apart from some dense rows."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.dynamics.step import Potential

_SAMPLED_COLUMNS = 32
_EXHAUSTIVE_LIMIT = 3000
_MOST_GLOBALS = 512
_NARROW = 12


class Pattern(NamedTuple):
    """``order`` lists the locals so that they are banded, then the ``num_globals`` globals."""

    order: Tensor
    bandwidth: int
    num_globals: int

    @property
    def width(self) -> int:
        """The probes that one Hessian takes, and roughly the products per coordinate and use."""
        return 2 * self.bandwidth + 1 + self.num_globals


def find_pattern(
    potential: Potential,
    point: Tensor,
    scale: Tensor,
    site_sizes: Sequence[int],
    generator: np.random.Generator,
) -> Pattern:
    """Return the narrowest pattern found. A dense Hessian gives one as wide as the matrix."""
    dim = len(point)
    columns = np.sort(generator.choice(dim, min(dim, _SAMPLED_COLUMNS), replace=False))
    rows, probed = _couplings(potential, point, scale, columns)
    # The Hessian is symmetric, so a row that answers many probes is a dense column.
    answers = np.bincount(rows, minlength=dim)
    degree = np.where(answers > len(columns) / 4, answers, 0)
    best = _narrowest(rows, probed, degree, site_sizes, complete=False)
    if best.width <= _NARROW or dim > _EXHAUSTIVE_LIMIT or len(rows) > len(columns) * dim / 2:
        return best
    rows, probed = _couplings(potential, point, scale, np.arange(dim))
    return _narrowest(rows, probed, np.bincount(rows, minlength=dim), site_sizes, complete=True)


def _couplings(
    potential: Potential, point: Tensor, scale: Tensor, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (row, column) pairs at which moving a coordinate changes a gradient."""
    index = torch.as_tensor(columns, device=point.device)
    moved = point.repeat(len(columns) + 1, 1)
    moved[torch.arange(len(columns), device=point.device), index] += 0.1 * scale[index]
    gradients = potential(moved)[1] * scale
    rounding = 32 * torch.finfo(point.dtype).eps * (1 + gradients[-1].abs())
    probe, row = ((gradients[:-1] - gradients[-1]).abs() > rounding).nonzero().T.cpu().numpy()
    return row, columns[probe]


def _narrowest(
    rows: np.ndarray,
    columns: np.ndarray,
    degree: np.ndarray,
    site_sizes: Sequence[int],
    complete: bool,
) -> Pattern:
    dim = len(degree)
    best = Pattern(torch.arange(dim, device="cpu"), dim - 1, 0)
    for is_global in _global_candidates(degree):
        num_globals = int(is_global.sum())
        if num_globals >= best.width:
            break
        local = ~(is_global[rows] | is_global[columns])
        pairs = rows[local], columns[local]
        for full_order in _orderings(pairs, site_sizes, complete):
            order = np.concatenate([full_order[~is_global[full_order]], is_global.nonzero()[0]])
            place = np.argsort(order)
            bandwidth = int(np.abs(place[pairs[0]] - place[pairs[1]]).max(initial=0))
            pattern = Pattern(torch.from_numpy(order), bandwidth, num_globals)
            best = min(best, pattern, key=lambda candidate: candidate.width)
    return best


def _global_candidates(degree: np.ndarray) -> Iterator[np.ndarray]:
    """Growing sets of the best-connected coordinates, cut where the degree falls most."""
    yield np.zeros(len(degree), dtype=bool)
    ranked = np.sort(degree)[::-1][: _MOST_GLOBALS + 1]
    fall = ranked[:-1] / np.maximum(ranked[1:], 0.5)
    for cut in np.sort(np.argsort(-fall, kind="stable")[:6]):
        if fall[cut] > 1:
            yield degree >= ranked[cut]


def _orderings(
    pairs: tuple[np.ndarray, np.ndarray], site_sizes: Sequence[int], complete: bool
) -> Iterator[np.ndarray]:
    dim = sum(site_sizes)
    yield np.arange(dim)
    # Several series over the same times are banded once their entries alternate.
    progress = np.concatenate([np.arange(size) / max(size, 1) for size in site_sizes])
    yield np.argsort(progress, kind="stable")
    if complete:
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        graph = coo_array((np.ones(len(pairs[0])), pairs), shape=(dim, dim)).tocsr()
        yield reverse_cuthill_mckee(graph).astype(np.int64)
