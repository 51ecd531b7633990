"""Find whether the Hessian is banded apart from some dense rows.

A model with no graph is probed at one point, and so may show fewer couplings than it has elsewhere.
That costs only speed: every mass matrix leaves the posterior as it is.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.compiler.analysis.dependence import jacobian_pattern
from pyro_hams.compiler.ir.graph import Trace
from pyro_hams.mcmc.dynamics.step import Potential

Pairs = np.ndarray  # The rows of the Hessian's non-zero entries, above their columns
_PROBES = 32  # Columns at a time. The first batch shows a band in the order of the sites.
_MOST_PROBES = 3000  # Some seconds of a model in Python
_NARROW = 12  # No other order could save enough to pay for probing every column.
_MOST_GLOBALS = 512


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
    trace: Trace | None,
    potential: Potential,
    point: Tensor,
    scale: Tensor,
    site_sizes: Sequence[int],
    kept: np.ndarray | None = None,
) -> Pattern:
    """Return the narrowest pattern found. A dense Hessian gives one as wide as the matrix.

    ``trace`` has the gradient as its second output. Only without one is ``potential`` probed.
    ``kept`` lists the coordinates of ``trace`` that the other arguments have, if not all.
    """
    dim = len(point)
    if trace is not None:
        if (coupled := jacobian_pattern(trace.only([1]))) is None:
            return Pattern(torch.arange(dim, device="cpu"), dim - 1, 0)
        coupled = coupled if kept is None else coupled[kept][:, kept]
        return _narrowest(np.array((coupled + coupled.T).nonzero()), site_sizes, complete=True)
    batches = np.split(np.random.default_rng(0).permutation(dim), range(_PROBES, dim, _PROBES))
    probed = (_couplings(potential, point, scale, columns) for columns in batches)
    best = _narrowest(sample := next(probed), site_sizes, complete=dim <= _PROBES)
    if best.width <= _NARROW or dim > _MOST_PROBES or sample.shape[1] > _PROBES * dim / 2:
        return best
    return _narrowest(np.hstack([sample, *probed]), site_sizes, complete=True)


def _couplings(potential: Potential, point: Tensor, scale: Tensor, columns: np.ndarray) -> Pairs:
    """Where moving one of these coordinates changes the gradient."""
    moved = point.repeat(len(columns) + 1, 1)
    moved[range(len(columns)), columns.tolist()] += 0.1 * scale[columns.tolist()]
    gradients = potential(moved)[1] * scale
    rounding = 32 * torch.finfo(point.dtype).eps * (1 + gradients[-1].abs())
    probe, row = ((gradients[:-1] - gradients[-1]).abs() > rounding).nonzero().T.cpu().numpy()
    return np.array([row, columns[probe]])


def _narrowest(pairs: Pairs, site_sizes: Sequence[int], complete: bool) -> Pattern:
    dim = sum(site_sizes)
    degree = np.bincount(pairs[0], minlength=dim)
    if not complete:  # The Hessian is symmetric, so a row that answers many probes is dense.
        degree[degree <= _PROBES / 4] = 0
    best = Pattern(torch.arange(dim, device="cpu"), dim - 1, 0)
    for is_global in _global_candidates(degree):
        if (num_globals := int(is_global.sum())) >= best.width:
            break
        local = pairs[:, ~is_global[pairs].any(0)]
        for full_order in _orderings(local, site_sizes, complete):
            order = np.concatenate([full_order[~is_global[full_order]], is_global.nonzero()[0]])
            bandwidth = int(np.ptp(np.argsort(order)[local], axis=0).max(initial=0))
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


def _orderings(pairs: Pairs, site_sizes: Sequence[int], complete: bool) -> Iterator[np.ndarray]:
    dim = sum(site_sizes)
    yield np.arange(dim)
    # Several series over the same times are banded once their entries alternate.
    progress = np.concatenate([np.arange(size) / max(size, 1) for size in site_sizes])
    yield np.argsort(progress, kind="stable")
    if complete:
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        graph = coo_array((np.ones(len(pairs[0])), tuple(pairs)), shape=(dim, dim)).tocsr()
        yield reverse_cuthill_mckee(graph).astype(np.int64)
