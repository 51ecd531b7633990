"""Estimate the autocorrelation times of ``(draws, chains, series)`` tensors.

The estimate is quick enough for every run. The autocovariance comes from a Fourier transform, and
its sum is truncated by Geyer's initial monotone sequence (Geyer, "Practical Markov Chain Monte
Carlo", 1992).
"""

from collections.abc import Sequence

import torch
from torch import Tensor

# This many draws in all give a good autocovariance, so further chains are skipped to save time. At
# least ``_FEWEST_CHAINS`` are used, if there are that many.
_ENOUGH_DRAWS = 2**17
_FEWEST_CHAINS = 16
_ELEMENTS_PER_BLOCK = 2**16  # The Fourier transforms hold about ten copies, which fit in a cache.


def autocovariance(centred: Tensor) -> Tensor:
    """Return each series' biased autocovariance at every lag, averaged over the chains."""
    length = len(centred)
    spectrum = torch.fft.rfft(centred.movedim(0, -1), n=2 * _round_up_for_fft(length))
    # The inverse transform is linear, so one of the mean power serves for all the chains.
    squares = torch.view_as_real(spectrum).square_().mean(0)
    return torch.fft.irfft(squares[..., 0] + squares[..., 1])[:, :length].T / length


def _round_up_for_fft(length: int) -> int:
    """Round up to at most 8 times a power of two. A large prime factor makes a transform slow."""
    unit = 2 ** max(length.bit_length() - 3, 0)
    return -(-length // unit) * unit


def estimate_autocorrelation_time(draws: Tensor, pooled: bool) -> Tensor:
    """Return each series' integrated autocorrelation time: the draws per effective draw.

    With ``pooled``, the variance between the chains' means is added at every lag, so that chains
    which disagree count as mixing slowly.
    """
    return estimate_autocorrelation_times(draws, [pooled])[0]


def estimate_autocorrelation_times(draws: Tensor, pooled: Sequence[bool]) -> Tensor:
    """Return a row of times for each choice of ``pooled``. They share one autocovariance."""
    width = max(1, _ELEMENTS_PER_BLOCK // draws.shape[:2].numel())
    return torch.cat([_integrate_block(block, pooled) for block in draws.split(width, -1)], -1)


def _integrate_block(draws: Tensor, pooled: Sequence[bool]) -> Tensor:
    means = draws.mean(0)
    subset = slice(
        None, None, max(1, len(means) // max(_FEWEST_CHAINS, _ENOUGH_DRAWS // len(draws)))
    )
    within = autocovariance(draws[:, subset] - means[subset])
    between = means.var(0) if len(means) > 1 else 0
    return torch.stack([_integrate(within + between if each else within) for each in pooled])


def _integrate(covariance: Tensor) -> Tensor:
    """Sum the autocorrelations of ``(lags, series)``, as far as Geyer's rule allows."""
    pairs = (covariance[: len(covariance) // 2 * 2] / covariance[0]).unflatten(0, (-1, 2)).sum(1)
    time = 2 * pairs.cummin(0).values.clamp(min=0).sum(0) - 1
    # A series that never moved counts as one draw per chain.
    return time.nan_to_num(nan=len(covariance))


def find_slowest_series(draws: Tensor, count: int) -> Tensor:
    """Return the indices of the ``count`` series that probably mix most slowly.

    The series are ranked by the variance of their batch means relative to their own variance, which
    is much cheaper than their autocorrelation times.
    """
    if draws.shape[-1] <= count:
        return torch.arange(draws.shape[-1], device=draws.device)
    size = max(1, len(draws) // 16)
    batches = draws[len(draws) % size :].unflatten(0, (-1, size))
    means = batches.mean(1).flatten(0, 1)
    deviations = batches.flatten(0, 2) - means.mean(0)
    ratio = (means - means.mean(0)).square().mean(0) / deviations.square_().mean(0)
    return ratio.nan_to_num(nan=torch.inf).topk(count).indices
