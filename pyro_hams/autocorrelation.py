"""Autocorrelation times of ``(draws, chains, series)`` tensors, quick enough for every run."""

import torch
from torch import Tensor

_ENOUGH_DRAWS = 2**17  # For an autocorrelation; more chains than this needs add only to its cost.
_FEWEST_CHAINS = 16
_ELEMENTS_PER_BLOCK = 2**21  # The Fourier transforms hold about ten copies of a block.


def autocovariance(centred: Tensor) -> Tensor:
    """The biased autocovariance along the first dimension, at every lag."""
    length = len(centred)
    spectrum = torch.fft.rfft(centred.movedim(0, -1), n=2 * length)
    power = spectrum.real.square() + spectrum.imag.square()
    return torch.fft.irfft(power)[..., :length].movedim(-1, 0) / length


def integrated_time(draws: Tensor, pooled: bool) -> Tensor:
    """The draws per independent one, by Geyer's initial monotone sequence.

    With ``pooled``, disagreement between the chains counts as slow mixing.
    """
    width = max(1, _ELEMENTS_PER_BLOCK // draws.shape[:2].numel())
    return torch.cat([_integrate_block(block, pooled) for block in draws.split(width, -1)])


def _integrate_block(draws: Tensor, pooled: bool) -> Tensor:
    means = draws.mean(0)
    some = slice(None, None, max(1, len(means) // max(_FEWEST_CHAINS, _ENOUGH_DRAWS // len(draws))))
    covariance = autocovariance(draws[:, some] - means[some]).mean(1)
    if pooled and len(means) > 1:
        covariance = covariance + means.var(0)
    pairs = (covariance[: len(draws) // 2 * 2] / covariance[0]).unflatten(0, (-1, 2)).sum(1)
    time = 2 * pairs.cummin(0).values.clamp(min=0).sum(0) - 1
    return time.nan_to_num(nan=len(draws))  # A series that never moved


def slowest_series(draws: Tensor, count: int) -> Tensor:
    """The indices of the likely slowest series, screened by the variance of batch means."""
    if draws.shape[-1] <= count:
        return torch.arange(draws.shape[-1], device=draws.device)
    size = max(1, len(draws) // 16)
    batches = draws[len(draws) % size :].unflatten(0, (-1, size))
    means = batches.mean(1).flatten(0, 1)
    deviations = batches.flatten(0, 2) - means.mean(0)
    ratio = (means - means.mean(0)).square().mean(0) / deviations.square_().mean(0)
    return ratio.nan_to_num(nan=torch.inf).topk(count).indices
