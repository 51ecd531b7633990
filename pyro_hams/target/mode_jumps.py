"""Exact jumps between separate modes, by laying them all on top of the first.

Each mode k has a Gaussian approximation, and an affine map x_k(z) that takes the first mode's
approximation onto it. The chains sample

    p(z) = Σ_k π(x_k(z)) r_k(x_k(z)) |dx_k/dz|,

where r_k(x) is the probability that the mixture of the approximations assigns x to mode k. A draw
is x_k(z), for a k that is chosen in proportion to the terms of the sum. Since the r_k sum to one
everywhere, that draw follows π exactly, however poor the approximations are. If they are good, p
has one mode, so warm-up and the steps need to know nothing of the others.

This is the Warp-U transformation (Wang, Jones and Meng 2022, "Warp bridge sampling: the next
generation"). It can be seen as a Gibbs step over the Metropolis jumps of Tjelmeland and Hegstad
(2001). A step costs one gradient for each mode.
"""

from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_hams.target.target import ModelCoordinates, Target

# The uniform number that chooses a mode is the fraction of this multiple of a whitened coordinate.
# Under a smooth density it is independent of all that a user computes from the draw. So a position
# alone fixes its draw, as it does under any other transform.
_SCRAMBLE = 4093.0


class ModeMixture(NamedTuple):
    """The Gaussian approximations to the modes, each of which has a row in every field."""

    centres: Tensor
    roots: Tensor  # These are the Cholesky factors of the covariances.
    log_masses: Tensor


class ModeChoice(NamedTuple):
    """For each position, its draw, the log probability of every mode, and its energy."""

    position: Tensor
    log_probs: Tensor
    energy: Tensor


class JumpingTarget(Target):
    """The energy -log p(z), where π is the density of the ``inner`` target."""

    def __init__(self, inner: Target, mixture: ModeMixture) -> None:
        super().__init__(inner.model, inner.transforms, inner.parameters)
        self._functions, real = inner._functions, inner.layout.energy_dtype
        self._centres, self._roots, log_masses = (each.to(real) for each in mixture)
        identity = torch.eye(self.layout.dim, dtype=real, device=self.layout.device)
        self._inverses = torch.linalg.solve_triangular(self._roots, identity, upper=False)
        log_dets = self._roots.diagonal(0, -2, -1).log().sum(-1)
        self._log_dets, self._log_heights = log_dets - log_dets[0], log_masses - log_dets

    @property
    def inner(self) -> Target:
        """The target whose modes are apart."""
        inner = Target(self.model, self.transforms, self.parameters)
        inner._functions = self._functions
        return inner

    @property
    def work(self) -> int:
        count = len(self._centres)
        return count * super().work + 2 * (count * self.layout.dim) ** 2

    def __call__(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        terms, gradients = self._compute_terms(positions)
        total = terms.logsumexp(-1)
        weights = (terms - total[:, None]).exp()[..., None]
        # A mode whose image has no density may have a NaN gradient there.
        whitened = torch.where(weights > 0, weights * gradients, 0).sum(1)
        return -total, (whitened @ self._inverses[0]).to(positions.dtype)

    def energy(self, positions: Tensor) -> Tensor:
        return self(positions)[0]

    def choose_modes(self, positions: Tensor) -> ModeChoice:
        """Choose each position's mode. The draws are in the coordinates of the inner target."""
        terms = self._compute_terms(positions)[0]
        total, whitened = terms.logsumexp(-1), self._whiten(positions)
        index = _draw_index(log_probs := terms - total[:, None], whitened)
        images = self._map_to_modes(whitened).to(positions.dtype)
        chosen = images.take_along_dim(index[:, None, None], 1)[:, 0]
        return ModeChoice(chosen, log_probs, -total)

    def to_model(self, positions: Tensor) -> ModelCoordinates:
        """Map to the chosen mode. ``log_det`` is again the model's energy less the target's."""
        choice, inner = self.choose_modes(positions), self.inner
        position, log_det, resolution = inner.to_model(choice.position)
        excess = inner.energy(choice.position) - choice.energy
        return ModelCoordinates(position, log_det + excess, resolution)

    def from_model(self, positions: Tensor) -> Tensor:
        """Assign each point to a mode, and map it to the first. This takes π to p."""
        offsets, log_probs = self._assign(self.inner.from_model(positions).to(self._roots))
        index = _draw_index(log_probs, offsets[:, 0])
        whitened = offsets.take_along_dim(index[:, None, None], 1)[:, 0]
        return (self._centres[0] + whitened @ self._roots[0].T).to(positions.dtype)

    def _whiten(self, positions: Tensor) -> Tensor:
        return (positions.to(self._roots) - self._centres[0]) @ self._inverses[0].T

    def _map_to_modes(self, whitened: Tensor) -> Tensor:
        return self._centres + (whitened @ self._roots.flatten(0, 1).T).view(
            -1, *self._centres.shape
        )

    def _assign(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the points' whitened offsets from every mode, and the logarithms of r."""
        offsets = ((points - self._centres[:, None]) @ self._inverses.mT).transpose(0, 1)
        return offsets, (self._log_heights - offsets.square().sum(-1) / 2).log_softmax(-1)

    def _compute_terms(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Return the logarithm of each mode's term, and minus its gradient in whitened units."""
        inner, terms, gradients = self.inner, [], []
        for k, point in enumerate(self._map_to_modes(self._whiten(positions)).unbind(1)):
            energy, gradient = inner(point.to(positions.dtype))
            offsets, log_probs = self._assign(point)
            pull = (log_probs.exp()[..., None] * offsets).flatten(1) @ self._inverses.flatten(0, 1)
            gradients.append((gradient - pull) @ self._roots[k] + offsets[:, k])
            term = log_probs[:, k] + self._log_dets[k] - energy
            terms.append(torch.where(term.isnan(), -inf, term))
        return torch.stack(terms, 1), torch.stack(gradients, 1)


def _draw_index(log_probs: Tensor, whitened: Tensor) -> Tensor:
    uniforms = (_SCRAMBLE * whitened.sum(-1, keepdim=True)).remainder(1)
    return (log_probs.exp().cumsum(-1)[:, :-1] <= uniforms).sum(-1)
