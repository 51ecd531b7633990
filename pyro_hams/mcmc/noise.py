"""Noise as a function of the seed, the chain and the step's number.

How a run is cut into calls or shared among threads, and whether it is resumed, then has no effect
on its draws. The generator is Steele, Lea and Flood's SplitMix64, written in tensor operations so
that it compiles into the step.
"""

from math import pi

import torch
from torch import Tensor

from pyro_hams.mcmc.dynamics.step import Noise


def _signed(number: int) -> int:
    return (number + 2**63) % 2**64 - 2**63


_GOLDEN = _signed(0x9E3779B97F4A7C15)
_ROUNDS = ((30, _signed(0xBF58476D1CE4E5B9)), (27, _signed(0x94D049BB133111EB)))


def counters_at(seed: int, step: int, chains: int, device: torch.device) -> Tensor:
    """Each chain's counter. It names the noise of one step."""
    own = _mixed(torch.arange(chains, device=device) * _GOLDEN + _signed(seed * _ROUNDS[0][1]))
    return advanced(own, step)


def advanced(counters: Tensor, steps: int | Tensor = 1) -> Tensor:
    return counters + (_signed(steps * _GOLDEN) if isinstance(steps, int) else steps * _GOLDEN)


def pair_offsets(noises: int, position: Tensor) -> Tensor:
    """How far from a chain's key each pair of its normal numbers lies. One is for the jitter."""
    pairs = noises * position.shape[-1] // 2 + 1
    return torch.arange(1, pairs + 1, device=position.device) * _GOLDEN


def noise_of(
    counters: Tensor,
    noises: int,
    position: Tensor,
    real: torch.dtype,
    offsets: Tensor | None = None,
) -> Noise:
    """The noise for counters shaped ``(..., chains)``, by Box and Muller's transform.

    ``offsets`` are the ``pair_offsets``, if they are at hand.
    """
    key, count = _mixed(counters), noises * position.shape[-1]
    bits = _mixed(key[..., None] + (pair_offsets(noises, position) if offsets is None else offsets))
    radius = (-2 * ((_top(bits, 32).to(real) + 0.5) * 2.0**-32).log()).sqrt()
    angle = (bits & (2**32 - 1)).to(real) * (2 * pi * 2.0**-32)
    normal = torch.cat([radius * angle.cos(), radius * angle.sin()], -1)
    return Noise(
        normal=normal[..., :count].unflatten(-1, (noises, -1)).transpose(-2, -3).to(position.dtype),
        uniform=_top(key, 53).to(real) * 2.0**-53,
        jitter=normal[..., count],
        length=(key & (2**11 - 1)).to(real) * 2.0**-11,  # The bits that the uniform leaves
    )


def _mixed(bits: Tensor) -> Tensor:
    for shift, factor in _ROUNDS:
        bits = (bits ^ _top(bits, 64 - shift)) * factor
    return bits ^ _top(bits, 64 - 31)


def _top(bits: Tensor, count: int) -> Tensor:
    return (bits >> 64 - count) & (2**count - 1)
