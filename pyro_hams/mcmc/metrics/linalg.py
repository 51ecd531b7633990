"""Small matrix functions for fitting mass matrices, which is done in float64 on the CPU."""

from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor

from pyro_hams import thresholds
from pyro_hams.trees import map_tensors

T = TypeVar("T")


def to_host(tensor: Tensor) -> Tensor:
    """Return the tensor in float64 on the CPU, detached from autograd."""
    return tensor.detach().cpu().double()


def place_like(tree: T, like: Tensor) -> T:
    """Move every tensor to the device of ``like``, and the floating-point ones to its dtype."""

    def place(tensor: Tensor) -> Tensor:
        dtype = like.dtype if tensor.is_floating_point() else tensor.dtype
        return tensor.to(like.device, dtype).contiguous()

    return map_tensors(place, tree)


def symmetric_power(matrix: Tensor, power: float, floor: float = 0.0) -> Tensor:
    """Return the power of a symmetric matrix, with each eigenvalue v taken as max(|v|, floor)."""
    return symmetric_powers(matrix, [power], floor)[0]


def symmetric_powers(matrix: Tensor, powers: Sequence[float], floor: float) -> list[Tensor]:
    """Return ``symmetric_power`` for each of the powers, from one eigendecomposition."""
    values, vectors = torch.linalg.eigh((matrix + matrix.T) / 2)
    return [(vectors * values.abs().clamp(min=floor) ** power) @ vectors.T for power in powers]


def inverse_root(precision: Tensor, floor: float) -> Tensor:
    """Return a square root of the inverse, tolerating negative and vanishing eigenvalues."""
    return symmetric_power(precision, -0.5, floor)


def curvature_floor(dtype: torch.dtype) -> float:
    """Return the least eigenvalue that a precision with unit diagonal can resolve in ``dtype``."""
    return torch.finfo(dtype).eps ** thresholds.CURVATURE_FLOOR_EXPONENT
