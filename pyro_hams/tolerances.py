"""The rules for "equal up to rounding", each with its reason, and the estimator of rounding noise.

Most rules check that a faster way to compute something agrees with a slower one. Too tight a
tolerance then costs speed, because the slower way is used. Too loose a one lets a wrong result
through, so none may be loosened to make a case pass.
"""

from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

T = TypeVar("T")


class Tolerance(NamedTuple):
    """An error may reach ``absolute + relative * size``, where the size is the reference's."""

    absolute: float
    relative: float

    def compute_limit(self, size: Any) -> Any:
        """Return the largest error that is allowed in a value of this size."""
        return self.absolute + self.relative * size

    def are_close(self, found: Tensor, expected: Tensor) -> bool:
        """Return whether every entry is within the tolerance. NaN equals NaN."""
        return torch.allclose(found, expected, self.relative, self.absolute, equal_nan=True)


class ByPrecision(NamedTuple, Generic[T]):
    """One tolerance for float64, and another for every narrower dtype."""

    float64: T
    float32: T

    def select(self, is_float64: bool) -> T:
        return self.float64 if is_float64 else self.float32


# These compare the compiled model with the Python model.

NEGLIGIBLE_ENERGY = ByPrecision(1e-3, 0.02)
"""An absolute error in the energy that is too small to show in any posterior."""
ENERGY_TERM_ROUNDING = ByPrecision(1e-11, 5e-7)
"""The usual relative error of one term of the energy, which may be a long sum."""
NOISE_MULTIPLE = 3
"""Two ways to round the same sum differ by at most this many times its measured noise."""
GRADIENT = Tolerance(0.01, 0.01)
"""This applies to the norm of a gradient, or of the latent values.

It can be loose, because a step is exact with any gradient, and the values enter the energy, which
has the stricter check.
"""

# These compare a compiled step with the same step run through torch.

STEP = ByPrecision(1e-3, 0.05)
"""The error of a step, relative to the change that it makes.

Even the first is loose, since float32 arithmetic inside a float64 model rounds differently once it
is fused.
"""
STATE_ROUNDING = 1e-6
"""The relative error of the state to which a step adds, about eight times float32's epsilon."""

# These compare the density with the one that another process, or an earlier run, evaluated.

NEGLIGIBLE_LOG_DENSITY = 1e-6
"""No posterior shows a change this small in its log density."""
ULPS_BETWEEN_MACHINES = 4
"""Another machine's elementary functions and sums may differ by this many ulps."""

# These compare two runs of Python code.

ENUMERATION = Tolerance(1e-3, 1e-3)
"""An enumerated run does the arithmetic of a concrete run, but on tensors of other shapes."""
SAME_ARITHMETIC = Tolerance(1e-8, 1e-5)
"""Torch's default for ``allclose`` serves where both sides should run the same few operations."""
WHOLE_RATIO = 1e-4
"""A ratio of weights this close to a whole number is one. A weight may be a float32 product."""
LINEARITY = 1e-4
"""A linear callback may err by this fraction of its largest output, far more than float32 does."""

# These compare the export's graphs with the Python model.

EXPORTED_VALUE = ByPrecision(Tolerance(1e-7, 1e-7), Tolerance(1e-5, 1.3e-6))
"""These are the defaults of ``torch.testing.assert_close``, which apply to each entry.

Model comparison reads each log-likelihood on its own, so a large one must not excuse a small one.
"""

# This compares a user's matrix with its transpose.

SYMMETRY = 1e-4
"""They may differ by this fraction of the diagonal, as after an inverse in float32."""


def are_entries_close(found: Tensor, expected: Tensor) -> bool:
    """Return whether each entry is within ``EXPORTED_VALUE``. Integers must be equal."""
    if not (found.is_floating_point() or found.is_complex()):
        return torch.equal(found, expected)
    return EXPORTED_VALUE.select(torch.finfo(found.dtype).bits == 64).are_close(found, expected)


def are_close_to_largest(found: Tensor, expected: Tensor) -> bool:
    """Return whether the entries agree to half the digits of the largest. Integers must be equal.

    This suits a random draw. It is a sum of terms that may cancel, in an order that batching
    changes, and an error far below its spread does not show in its distribution.
    """
    if not found.is_floating_point() or not found.numel():
        return torch.equal(found, expected)
    largest = float(expected.detach().nan_to_num(0, 0, 0).abs().max())
    return Tolerance(_get_half_precision(found.dtype) * largest, 0).are_close(found, expected)


def survives_round_trip(found: Tensor, original: Tensor) -> bool:
    """Return whether a transform and its inverse gave back half the digits of each entry.

    They may lose that many near a boundary, whereas a value beyond it comes back NaN or clamped.
    """
    tolerance = _get_half_precision(original.dtype)
    return found.allclose(original, tolerance, tolerance)


def estimate_rounding_noise(offsets: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the rounding error of functions that were evaluated at points on a short line.

    ``values`` has a row for each of the ``offsets`` along the line, and a column for each function.
    A smooth function is close to a parabola there, so the error is taken to be the residual from
    the least-squares parabola.
    """
    powers = np.vander(offsets, 3)
    return values - powers @ np.linalg.lstsq(powers, values, rcond=None)[0]


def _get_half_precision(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).eps ** 0.5


# This ends an iterative solve whose iterations are counted.

CONJUGATE_GRADIENTS = 1e-4
"""The relative residual. One direction among a million starts with ten times this much of it."""
