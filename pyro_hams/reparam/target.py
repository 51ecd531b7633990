"""The stored description of a reparameterization, and the list of transforms that it stands for.

The transforms depend on the model's graph alone, and are built and compiled once. A
``Reparameterization`` gives their parameters, which are an input of that code.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from pyro_hams.compiler.ir.values import Value
from pyro_hams.model.layout import Layout
from pyro_hams.reparam.stages import Stage
from pyro_hams.reparam.tail_transforms import ScaleMap, ScaleTransform, SinhTransform
from pyro_hams.reparam.transform import FieldTransform
from pyro_hams.target.mode_jumps import ModeMixture
from pyro_hams.target.transforms import Transform


class Reparameterization(NamedTuple):
    """Everything that defines the transform, besides the model's graph.

    This is the part that is stored. It holds nothing of the data, so it stays valid if they change.
    """

    # This lists every latent site, with its number of coordinates.
    sites: tuple[tuple[str, int], ...]
    # The non-quadratic terms are fitted between these positions, shaped (2, count, dim). Each pair
    # is a typical position and a copy of it whose latent field is reflected.
    pairs: Tensor
    scale_transform: ScaleTransform | None = None
    # If this is set, the chains jump between these modes. They are in the coordinates that the
    # other fields define, which are therefore never refitted.
    modes: ModeMixture | None = None


class FittableTransform(Transform, Protocol):
    def fit(self, pairs: Tensor, scale_transform: ScaleTransform | None) -> np.ndarray:
        """Return the parameters, given these fields of a ``Reparameterization``."""


def make_transforms(
    layout: Layout, stages: Sequence[Stage], sinh_transform: SinhTransform | None = None
) -> list[FittableTransform]:
    """Return the transforms in the order that leads from the sampler's coordinates to the model's.

    Each field is mapped after the hyperparameters on which its transform depends.
    """
    tails: list[ScaleMap | SinhTransform] = [sinh_transform] if sinh_transform else []
    is_mapped = stages[-1].is_mapped if stages else np.zeros(layout.dim, bool)
    if (is_other := ~is_mapped & ~layout.is_discrete.cpu().numpy()).any():
        tails.insert(0, ScaleMap(torch.from_numpy(np.flatnonzero(is_other))))
    fields = [FieldTransform(stage, layout.epsilon) for stage in stages]
    return [*(_TailTransform(layout, tail) for tail in tails), *reversed(fields)]


def fit_parameters(
    layout: Layout, transforms: Sequence[FittableTransform], reparam: Reparameterization
) -> Tensor:
    """Return the parameters of all the transforms, in one vector."""
    pairs = reparam.pairs.to(layout.energy_dtype)
    fitted = [transform.fit(pairs, reparam.scale_transform) for transform in transforms]
    return pairs.new_tensor(np.concatenate([*fitted, [0]]))


class _TailTransform:
    """The ``Transform`` that shortens some coordinates' tails, at a negligible cost."""

    def __init__(self, layout: Layout, transform: ScaleMap | SinhTransform) -> None:
        self.work, self.is_field = 0, np.zeros(layout.dim, bool)
        self.num_parameters, self._transform = len(transform.fit(None)), transform

    def fit(self, pairs: Tensor, scale_transform: ScaleTransform | None) -> np.ndarray:
        return self._transform.fit(scale_transform)

    def forward(self, position: Value, parameters: Value) -> tuple[Value, Value, None]:
        return *self._transform.forward(position, parameters), None

    def inverse(self, position: Value, parameters: Value) -> Value:
        return self._transform.inverse(position, parameters)
