"""Find an order of the coordinates in which the Hessian is banded, apart from a few dense rows.

Time series and hierarchies have this form, and the dense rows are usually their hyperparameters.
The nonzero entries are read from the model's graph. The search then sets aside growing sets of the
best-connected coordinates as dense rows, tries up to three orders for the rest, and keeps the
narrowest result.

A model with no graph is probed at one point, and so may show fewer couplings than it has elsewhere.
That costs only speed, since every mass matrix leaves the posterior invariant.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams import thresholds
from pyro_hams.compiler.analysis.dependence import find_jacobian_pattern
from pyro_hams.compiler.ir.graph import Trace
from pyro_hams.mcmc.dynamics.step import Potential
from pyro_hams.mcmc.metrics.linalg import curvature_floor

# A (2, count) array lists the Hessian's nonzero entries: first their rows, then their columns.
Pairs = np.ndarray


class Pattern(NamedTuple):
    """A sparsity pattern. ``order`` lists the banded coordinates, then ``num_dense`` dense ones."""

    order: Tensor
    bandwidth: int
    num_dense: int

    @property
    def width(self) -> int:
        """The number of probes that recover the Hessian, and about the work per coordinate."""
        return 2 * self.bandwidth + 1 + self.num_dense


def find_pattern(
    trace: Trace | None,
    potential: Potential,
    point: Tensor,
    scale: Tensor,
    site_sizes: Sequence[int],
    kept: np.ndarray | None = None,
) -> Pattern:
    """Return the narrowest pattern found. A dense Hessian gives one as wide as the matrix.

    ``trace`` has the gradient as its second output. ``potential`` is probed only if there is no
    trace. If the trace has coordinates that the other arguments lack, ``kept`` lists those that
    they have.
    """
    dim = len(point)
    if trace is not None:
        if (coupled := find_jacobian_pattern(trace.select_outputs([1]))) is None:
            return Pattern(torch.arange(dim, device="cpu"), dim - 1, 0)
        coupled = coupled if kept is None else coupled[kept][:, kept]
        return _find_narrowest(np.array((coupled + coupled.T).nonzero()), site_sizes, complete=True)
    size = thresholds.MONTE_CARLO_SAMPLES
    batches = np.split(np.random.default_rng(0).permutation(dim), range(size, dim, size))
    probed = (_probe_columns(potential, point, scale, columns) for columns in batches)
    # One batch of columns is enough to show a band that follows the order of the sites. The others
    # are not probed if that band costs no more than a batch to fit, or if most entries are nonzero.
    best = _find_narrowest(sample := next(probed), site_sizes, complete=dim <= size)
    is_mostly_nonzero = sample.shape[1] > size * dim - sample.shape[1]
    if best.width <= size or is_mostly_nonzero or dim > thresholds.MAX_FULL_HESSIAN_DIM:
        return best
    return _find_narrowest(np.hstack([sample, *probed]), site_sizes, complete=True)


def _probe_columns(
    potential: Potential, point: Tensor, scale: Tensor, columns: np.ndarray
) -> Pairs:
    """Return the nonzero entries of these columns, found by moving one coordinate at a time."""
    moved = point.repeat(len(columns) + 1, 1)
    moved[range(len(columns)), columns.tolist()] += scale[columns.tolist()]
    gradients = potential(moved)[1] * scale
    rounding = curvature_floor(point.dtype) * (1 + gradients[-1].abs())
    probe, row = ((gradients[:-1] - gradients[-1]).abs() > rounding).nonzero().T.cpu().numpy()
    return np.array([row, columns[probe]])


def _find_narrowest(pairs: Pairs, site_sizes: Sequence[int], complete: bool) -> Pattern:
    """Return the narrowest pattern. ``complete`` says that ``pairs`` covers every column."""
    dim = sum(site_sizes)
    degree = np.bincount(pairs[0], minlength=dim)
    # In a sample of the columns, a row of the band is nonzero about once at most. Taking such rows
    # for dense would hide the band.
    if not complete:
        degree[degree == 1] = 0
    best = Pattern(torch.arange(dim, device="cpu"), dim - 1, 0)
    for is_dense in _propose_dense_rows(degree):
        if (num_dense := int(is_dense.sum())) >= min(best.width, thresholds.MAX_BANDED_WIDTH):
            break
        banded_pairs = pairs[:, ~is_dense[pairs].any(0)]
        for full_order in _propose_orders(banded_pairs, site_sizes, complete):
            order = np.concatenate([full_order[~is_dense[full_order]], is_dense.nonzero()[0]])
            bandwidth = int(np.ptp(np.argsort(order)[banded_pairs], axis=0).max(initial=0))
            pattern = Pattern(torch.from_numpy(order), bandwidth, num_dense)
            best = min(best, pattern, key=lambda candidate: candidate.width)
    return best


def _propose_dense_rows(degree: np.ndarray) -> Iterator[np.ndarray]:
    """Yield growing masks of the best-connected coordinates, cut at each power of two in degree."""
    yield np.zeros(len(degree), dtype=bool)
    exponents = np.frexp(degree)[1]
    for exponent in np.unique(exponents[degree > 0])[::-1]:
        yield exponents >= exponent


def _propose_orders(
    pairs: Pairs, site_sizes: Sequence[int], complete: bool
) -> Iterator[np.ndarray]:
    """Yield the model's own order, the sites interleaved, and the reverse Cuthill-McKee order."""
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
