"""The effective sample sizes and temperatures of Song and Tan's paper.

The source is Zexi Song and Zhiqiang Tan, "On Irreversible Metropolis Sampling Related to Langevin
Dynamics". Each estimator takes tensors or arrays shaped ``(chains, draws, ...)`` and returns a
float64 tensor on the CPU. The work goes block by block, so it needs little memory beyond its input
and its result.
"""

from collections.abc import Iterator
from math import prod
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

_ELEMENTS_PER_BLOCK = 2**17

Draws = Tensor | np.ndarray


def ess_bartlett(draws: Any, cutoff: int = 3000) -> Tensor:
    """The paper's ESS1 of each chain and coordinate, shaped ``(chains, ...)``.

    It is ``n / (1 + 2 * sum((1 - lag/cutoff) * autocorrelation(lag)))``, over lags up to
    ``cutoff``, and NaN for a series that never moves. It overestimates unless ``cutoff`` is
    far below the number of draws n, which it may not exceed. The autocorrelation is taken about the
    chain's own mean, with the divisor n at every lag.
    """
    draws = _validate("draws", draws, min_draws=2)
    chains, length, *event = draws.shape
    if isinstance(cutoff, bool) or not isinstance(cutoff, Integral) or not 1 <= cutoff <= length:
        raise ValueError(
            f"cutoff must be an integer from 1 to the number of draws, {length}; got {cutoff!r}"
        )
    sizes = torch.empty(chains, prod(event), dtype=torch.float64, device="cpu")
    for place, block in _iterate_blocks(draws):
        centred = _centre(block)
        # Bartlett's weights are the overlaps of two windows, so the weighted autocovariances
        # add up to the squared sums of every window, those that overhang an end included.
        totals = centred.cumsum(-1)
        inside = totals[..., cutoff:] - totals[..., : length - cutoff]
        windows = (totals[..., :cutoff], inside, totals[..., length - cutoff :])
        long_run = sum(map(_sum_of_squares, windows)) / cutoff
        sizes[place] = length * _sum_of_squares(centred) / long_run
    return sizes.reshape(chains, *event)


def ess_between_chains(draws: Any) -> Tensor:
    """The paper's ESS2 of each coordinate, shaped ``(...)``: what one of the chains is worth.

    It is the mean variance within a chain over the variance of the chains' means.
    """
    draws = _validate("draws", draws, min_chains=2, min_draws=2)
    chains, length, *event = draws.shape
    means, squares = torch.empty(2, chains, prod(event), dtype=torch.float64, device="cpu")
    for place, block in _iterate_blocks(draws):
        means[place], squares[place] = block.mean(-1), _sum_of_squares(_centre(block))
    within = squares.mean(0) / (length - 1)
    return (within / (means - means.mean(0)).square().sum(0) * (chains - 1)).reshape(event)


def virial_temperature(positions: Any, gradients: Any) -> Tensor:
    """The paper's T_C1 of each chain: the mean of ``x * dU/dx``, which is 1 under the target."""
    positions = _validate("positions", positions)
    return _mean_product(positions, _validate_like("gradients", gradients, "positions", positions))


def configurational_temperature(gradients: Any, curvatures: Any) -> Tensor:
    """The paper's T_C2 of each chain: the mean of ``(dU/dx)**2`` over that of ``d2U/dx2``.

    ``curvatures`` holds the Hessian's diagonal at each draw. The ratio is 1 under the target.
    """
    gradients = _validate("gradients", gradients)
    curvatures = _validate_like("curvatures", curvatures, "gradients", gradients)
    return _mean_product(gradients, gradients) / _mean_product(curvatures)


def kinetic_temperature(momenta: Any) -> Tensor:
    """The paper's T_K of each chain: the mean of ``u**2``, which is 1 under the target."""
    momenta = _validate("momenta", momenta)
    return _mean_product(momenta, momenta)


def _validate(name: str, values: Any, min_chains: int = 1, min_draws: int = 1) -> Draws:
    draws = values.detach() if isinstance(values, Tensor) else np.asarray(values)
    if draws.is_complex() if isinstance(draws, Tensor) else draws.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must be one tensor or array of real numbers, such as "
            f'mcmc.get_samples(group_by_chain=True)["x"]; got {type(values).__name__}'
        )
    shape = tuple(draws.shape)
    if len(shape) < 2 or shape[0] < min_chains or shape[1] < min_draws or 0 in shape:
        raise ValueError(
            f"{name} must have the shape (chains, draws, ...), with chains >= {min_chains} "
            f"and draws >= {min_draws}; got {shape}. Use get_samples(group_by_chain=True)."
        )
    return draws


def _validate_like(name: str, values: Any, other_name: str, other: Draws) -> Draws:
    draws = _validate(name, values)
    if tuple(draws.shape) != tuple(other.shape):
        raise ValueError(
            f"{name} must have the shape of {other_name}, {tuple(other.shape)}; "
            f"got {tuple(draws.shape)}"
        )
    return draws


def _iterate_blocks(draws: Draws) -> Iterator[tuple[tuple[slice, slice], Tensor]]:
    """Yield float64 ``(chains, coordinates, draws)`` blocks, each after its pair of slices.

    The slices select the block's chains, and its coordinates once they are flattened.
    """
    chains, length, *event = draws.shape
    width = max(1, _ELEMENTS_PER_BLOCK // length)
    height = max(1, width // prod(event))
    for top in range(0, chains, height):
        rows = slice(top, top + height)
        flat = draws[rows].reshape(-1, length, prod(event))
        for left in range(0, prod(event), width):
            columns = slice(left, left + width)
            part = flat[..., columns]
            if isinstance(part, np.ndarray):
                part = torch.from_numpy(part.astype(np.float64))
            yield (rows, columns), part.cpu().contiguous().mT.contiguous().double()


def _centre(block: Tensor) -> Tensor:
    # Taking off the first draw leaves a constant series exactly zero, which its mean may not.
    shifted = block - block[..., :1]
    return shifted.sub_(shifted.mean(-1, keepdim=True))


def _sum_of_squares(block: Tensor) -> Tensor:
    return torch.linalg.vector_norm(block, dim=-1).square()


def _mean_product(*factors: Draws) -> Tensor:
    """Return each chain's mean, over draws and coordinates, of the product of ``factors``."""
    chains, *rest = factors[0].shape
    totals = torch.zeros(chains, dtype=torch.float64, device="cpu")
    for parts in zip(*map(_iterate_blocks, factors), strict=True):
        (rows, _), _ = parts[0]
        totals[rows] += torch.stack([block for _, block in parts]).prod(0).sum((1, 2))
    return totals / prod(rest)
