"""A fitted monotone transform for each hyperparameter, which shortens its longer tail.

Once the latent field is reparameterized, nothing but the prior keeps its scale away from zero. The
logarithm x of that scale then has a long tail, which is slow to cross, beside a narrow bulk. The
chain samples u in its place, where ``exp(x) = knee * ((1 + exp(u))**rate - 1)``. In the bulk u is
linear in ``log(scale + knee)``, and the whole tail lies within a few units of u = 0. The knee is
the median of the scale.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from pyro_hams.compiler.ir.rewriting import constant, evaluate_rows, gather
from pyro_hams.compiler.ir.sparse_program import scatter
from pyro_hams.compiler.ir.values import Value

# Below this u the transform is a shift to within rounding, and the formula might underflow.
_LINEAR_BELOW = -20.0
# One standard deviation of the bulk spans this many units of u. More would squeeze the tail until
# it was too steep to step into.
_UNITS_PER_DEVIATION = 2


class ScaleTransform(NamedTuple):
    """The transform's parameters for each of the ``coordinates`` that it acts on.

    A sign of 1 marks a long lower tail, as a scale has, and -1 a long upper one, as a precision
    has.
    """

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
        """Return the transformed coordinates of the position, and then the three parameters."""
        numbers = [constant(position.node.graph, part, position.dtype) for part in self[1:]]
        return [gather(position, self._places), *numbers]


def fit_scale_transform(
    coordinates: Tensor, positions: Tensor, old: ScaleTransform | None
) -> ScaleTransform | None:
    """Fit a transform for some ``coordinates``, or return None if it would help none of them.

    ``positions`` are draws in the sampler's coordinates, to which ``old`` is yet to be applied.
    """
    if old is not None:
        positions = positions.new_tensor(evaluate_rows(lambda p: old.forward(p)[0], positions))
    draws = positions[:, coordinates]
    signs = torch.where(((draws - draws.mean(0)) ** 3).mean(0) > 0, -1.0, 1.0).to(draws)
    # This is the median, by sorting, since CUDA refuses ``median(0)`` in deterministic mode.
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
