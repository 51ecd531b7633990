"""A monotone map for each global, which shortens its longer tail.

Once the field is whitened, nothing but the prior keeps its scale from zero. The logarithm then has
a long, slow tail beside a narrow bulk. With ``scale = knee * ((1 + exp(u))**rate - 1)``, u follows
the logarithm of ``scale + knee``, and the whole tail lies within a few units of u = 0.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from pyro_hams.compiler.ir.rewriting import constant, evaluated, gather
from pyro_hams.compiler.ir.sparse_program import scatter
from pyro_hams.compiler.ir.values import Value

_LINEAR_BELOW = -20.0  # From here on the map is a shift to within rounding, and might underflow.
_UNITS_PER_DEVIATION = 2  # Of u in the bulk. More would make a wall of the tail.


class ScaleTransform(NamedTuple):
    """A sign of -1 marks a long tail upward, as a precision has."""

    coordinates: Tensor
    signs: Tensor
    log_knees: Tensor
    rates: Tensor

    def forward(self, position: Value) -> tuple[Value, Value]:
        """Return the position with these coordinates mapped, and log |dx/du|."""
        source, signs, log_knees, rates = self._gather_operands(position)
        clamped = source.maximum(_LINEAR_BELOW)
        exponent = rates * _softplus(clamped)
        log_fraction = (-(-exponent).apply("expm1")).apply("log")
        result = signs * (log_knees + exponent + log_fraction + (source - clamped))
        log_dets = rates.apply("log") - _softplus(-clamped) - log_fraction
        return scatter(position, self._places, result), log_dets.reduce("sum")

    def inverse(self, position: Value) -> Value:
        result, signs, log_knees, rates = self._gather_operands(position)
        log_ratio = signs * result - log_knees
        clamped = log_ratio.maximum(_LINEAR_BELOW + rates.apply("log"))
        exponent = _softplus(clamped) / rates
        source = exponent + (-(-exponent).apply("expm1")).apply("log") + (log_ratio - clamped)
        return scatter(position, self._places, source)

    @property
    def _places(self) -> np.ndarray:
        return self.coordinates.cpu().numpy()

    def _gather_operands(self, position: Value) -> list[Value]:
        numbers = [constant(position.node.graph, part, position.dtype) for part in self[1:]]
        return [gather(position, self._places), *numbers]


def fit_scale_transform(
    coordinates: Tensor, positions: Tensor, old: ScaleTransform | None
) -> ScaleTransform | None:
    """For some ``coordinates`` of positions that the ``old`` warp acts on."""
    if old is not None:
        positions = positions.new_tensor(evaluated(lambda p: old.forward(p)[0], positions))
    draws = positions[:, coordinates]
    signs = torch.where(((draws - draws.mean(0)) ** 3).mean(0) > 0, -1.0, 1.0).to(draws)
    # The median. CUDA refuses ``median(0)`` in deterministic mode.
    log_knees = (signs * draws).sort(0).values[(len(draws) - 1) // 2]
    rates = softplus(signs * draws - log_knees).std(0) / _UNITS_PER_DEVIATION
    kept = (rates > 0) & (rates < 1)
    return (
        ScaleTransform(coordinates[kept], signs[kept], log_knees[kept], rates[kept])
        if kept.any()
        else None
    )


def _softplus(x: Value) -> Value:
    return x.maximum(0) + (-abs(x)).apply("exp").apply("log1p")
