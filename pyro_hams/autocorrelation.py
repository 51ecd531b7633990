"""Estimate the autocorrelation times of ``(draws, chains, series)`` tensors.

The estimate is quick enough for every run. The autocovariance comes from a Fourier transform, and
its sum is truncated by Geyer's initial monotone sequence (Geyer, "Practical Markov Chain Monte
Carlo", 1992).
"""

import torch
from torch import Tensor

# This many draws in all give a good autocovariance, so further chains are skipped to save time. At
# least ``_FEWEST_CHAINS`` are used, if there are that many.
_ENOUGH_DRAWS = 2**17
_FEWEST_CHAINS = 16
_ELEMENTS_PER_BLOCK = 2**21  # The Fourier transforms hold about ten copies of a block.


def autocovariance(centred: Tensor) -> Tensor:
    """Return the biased autocovariance along the first dimension, at every lag."""
    length = len(centred)
    spectrum = torch.fft.rfft(centred.movedim(0, -1), n=2 * length)
    power = spectrum.real.square() + spectrum.imag.square()
    return torch.fft.irfft(power)[..., :length].movedim(-1, 0) / length


def estimate_autocorrelation_time(draws: Tensor, pooled: bool) -> Tensor:
    """Return each series' integrated autocorrelation time: the draws per effective draw.

    With ``pooled``, the variance between the chains' means is added at every lag, so that chains
    which disagree count as mixing slowly.
    """
    width = max(1, _ELEMENTS_PER_BLOCK // draws.shape[:2].numel())
    return torch.cat([_integrate_block(block, pooled) for block in draws.split(width, -1)])


def _integrate_block(draws: Tensor, pooled: bool) -> Tensor:
    means = draws.mean(0)
    subset = slice(
        None, None, max(1, len(means) // max(_FEWEST_CHAINS, _ENOUGH_DRAWS // len(draws)))
    )
    covariance = autocovariance(draws[:, subset] - means[subset]).mean(1)
    if pooled and len(means) > 1:
        covariance = covariance + means.var(0)
    pairs = (covariance[: len(draws) // 2 * 2] / covariance[0]).unflatten(0, (-1, 2)).sum(1)
    time = 2 * pairs.cummin(0).values.clamp(min=0).sum(0) - 1
    # A series that never moved counts as one draw per chain.
    return time.nan_to_num(nan=len(draws))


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
