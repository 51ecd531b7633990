"""A monotone map for each scale, which shortens its tail toward zero.

Once a site is whitened, nothing but the prior keeps its scale from zero. The logarithm then has a
long, slow tail beside a narrow bulk. With ``scale = knee * ((1 + exp(u))**rate - 1)``, u follows
the logarithm of ``scale + knee``, and the whole tail lies within a few units of u = 0.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

_LINEAR_BELOW = -20.0  # From here on the map is a shift to within rounding, and might underflow.
_UNITS_TO_A_DEVIATION = 2  # Of u in the bulk. More would make a wall of the tail.


class Warp(NamedTuple):
    """With a rate of one it changes nothing. A sign of -1 marks a precision, or the like."""

    coordinates: Tensor
    signs: Tensor
    log_knees: Tensor
    rates: Tensor

    def forward(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """Return the position with these coordinates mapped, and the terms of log |dx/du|."""
        result, log_dets = self._mapped(position[self.coordinates])
        return position.index_put((self.coordinates,), result), log_dets

    def _mapped(self, source: Tensor) -> tuple[Tensor, Tensor]:
        near = source.clamp(min=_LINEAR_BELOW)
        exponent = self.rates * _softplus(near)
        log_share = (-(-exponent).expm1()).log()
        result = self.signs * (self.log_knees + exponent + log_share + (source - near))
        return result, self.rates.log() + logsigmoid(near) - log_share

    def inverse(self, position: Tensor) -> Tensor:
        log_ratio = self.signs * position[self.coordinates] - self.log_knees
        near = torch.maximum(log_ratio, _LINEAR_BELOW + self.rates.log())
        exponent = _softplus(near) / self.rates
        source = exponent + (-(-exponent).expm1()).log() + (log_ratio - near)
        return position.index_put((self.coordinates,), source)

    def fitted(self, points: Tensor) -> "Warp":
        """Fit anew, to draws that this warp acts on."""
        log_scales = self.signs * self._mapped(points[:, self.coordinates])[0]
        log_knees = log_scales.median(0).values
        rates = _softplus(log_scales - log_knees).std(0) / _UNITS_TO_A_DEVIATION
        is_fitted = (rates > 0) & (rates < 1)
        return self._replace(
            log_knees=torch.where(is_fitted, log_knees, self.log_knees),
            rates=torch.where(is_fitted, rates, self.rates),
        )


def unfitted_warp(signs: Tensor) -> Warp | None:
    """The identity on the coordinates with a sign, so that a later fit compiles nothing new."""
    coordinates = signs.nonzero()[:, 0]
    chosen = signs[coordinates]
    return Warp(coordinates, chosen, 0 * chosen, chosen.abs()) if len(chosen) else None


def _softplus(x: Tensor) -> Tensor:
    return -logsigmoid(-x)
