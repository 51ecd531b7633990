"""Small matrix functions for the fits, which all work in float64 on the CPU."""

from typing import TypeVar

import torch
from torch import Tensor

from pyro_hams.trees import map_tensors

T = TypeVar("T")


def on_host(tensor: Tensor) -> Tensor:
    return tensor.detach().cpu().double()


def placed_like(tree: T, like: Tensor) -> T:
    """Move every tensor to the device of ``like``, and the real ones to its dtype."""

    def place(tensor: Tensor) -> Tensor:
        dtype = like.dtype if tensor.is_floating_point() else tensor.dtype
        return tensor.to(like.device, dtype).contiguous()

    return map_tensors(place, tree)


def symmetric_power(matrix: Tensor, power: float, floor: float = 1e-300) -> Tensor:
    """The power of a symmetric matrix, taking each eigenvalue as at least ``floor`` in size."""
    values, vectors = torch.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * values.abs().clamp(min=floor) ** power) @ vectors.T


def inverse_root(precision: Tensor, floor: float) -> Tensor:
    """A factor of the inverse that tolerates negative and vanishing curvature."""
    return symmetric_power(precision, -0.5, floor)


def curvature_floor(dtype: torch.dtype) -> float:
    """The least eigenvalue that a precision with unit diagonal can resolve in ``dtype``."""
    return torch.finfo(dtype).eps ** 0.7
