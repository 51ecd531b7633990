"""Counter-based random numbers: noise as a function of the seed, the chain and the step's number.

The draws then do not depend on how a run is cut into calls or divided among threads, or on whether
it is resumed. The generator is Steele, Lea and Flood's SplitMix64, written in tensor operations so
that it compiles into the step. A chain's counter is hashed into a key, which supplies the step's
uniform numbers and seeds a second stream for its normal ones.
"""

from math import pi

import torch
from torch import Tensor

from pyro_hams.mcmc.dynamics.step import Noise


def _to_int64(number: int) -> int:
    """Wrap an integer into the range of int64, in which the generator's arithmetic is done."""
    return (number + 2**63) % 2**64 - 2**63


_GOLDEN = _to_int64(0x9E3779B97F4A7C15)  # A counter grows by this much at each step.
_ROUNDS = ((30, _to_int64(0xBF58476D1CE4E5B9)), (27, _to_int64(0x94D049BB133111EB)))


def make_counters(seed: int, step: int, chains: int, device: torch.device) -> Tensor:
    """Return each chain's counter, which determines its noise at this step."""
    first = _mix(torch.arange(chains, device=device) * _GOLDEN + _to_int64(seed * _ROUNDS[0][1]))
    return advance_counters(first, step)


def advance_counters(counters: Tensor, steps: int | Tensor = 1) -> Tensor:
    return counters + (_to_int64(steps * _GOLDEN) if isinstance(steps, int) else steps * _GOLDEN)


def make_pair_offsets(noises: int, position: Tensor) -> Tensor:
    """Return the offset from a chain's key of each pair of normal numbers in a step.

    There is room for ``noises`` vectors and for one more number, the jitter of the step size.
    """
    pairs = noises * position.shape[-1] // 2 + 1
    return torch.arange(1, pairs + 1, device=position.device) * _GOLDEN


def make_noise(
    counters: Tensor,
    noises: int,
    position: Tensor,
    real: torch.dtype,
    offsets: Tensor | None = None,
) -> Noise:
    """Return the noise for counters shaped ``(..., chains)``, by the Box-Muller transform.

    ``position`` gives the size and dtype of the normal vectors, and ``real`` is the dtype of the
    arithmetic. ``offsets`` is the result of ``make_pair_offsets``, if it is at hand.
    """
    key, count = _mix(counters), noises * position.shape[-1]
    bits = _mix(
        key[..., None] + (make_pair_offsets(noises, position) if offsets is None else offsets)
    )
    radius = (-2 * ((_take_top_bits(bits, 32).to(real) + 0.5) * 2.0**-32).log()).sqrt()
    angle = (bits & (2**32 - 1)).to(real) * (2 * pi * 2.0**-32)
    normal = torch.cat([radius * angle.cos(), radius * angle.sin()], -1)
    return Noise(
        normal=normal[..., :count]
        .unflatten(-1, (noises, position.shape[-1]))
        .transpose(-2, -3)
        .to(position.dtype),
        uniform=_take_top_bits(key, 53).to(real) * 2.0**-53,
        jitter=normal[..., count],
        length=(key & (2**11 - 1)).to(real) * 2.0**-11,  # The uniform leaves these bits unused.
        key=key,
    )


def _mix(bits: Tensor) -> Tensor:
    """Apply SplitMix64's hash function."""
    for shift, factor in _ROUNDS:
        bits = (bits ^ _take_top_bits(bits, 64 - shift)) * factor
    return bits ^ _take_top_bits(bits, 64 - 31)


def _take_top_bits(bits: Tensor, count: int) -> Tensor:
    """Return the highest ``count`` bits. The mask undoes the sign extension of the shift."""
    return (bits >> 64 - count) & (2**count - 1)
