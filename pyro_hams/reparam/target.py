"""The stored description of a reparameterization, and the list of transforms that it stands for.

``Target.with_transforms`` composes that list with the model.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from pyro_hams.compiler.ir.values import Value
from pyro_hams.model.layout import Layout
from pyro_hams.reparam.stages import Stage
from pyro_hams.reparam.tail_transforms import ScaleTransform, SinhTransform
from pyro_hams.reparam.transform import FieldTransform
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


def make_transforms(
    layout: Layout,
    stages: Sequence[Stage],
    reparam: Reparameterization,
    sinh_transform: SinhTransform | None = None,
) -> list[Transform]:
    """Return the transforms in the order that leads from the sampler's coordinates to the model's.

    Each field is mapped after the hyperparameters on which its transform depends.
    """
    pairs = reparam.pairs.to(layout.energy_dtype)
    fields = [_FittedStage(layout, stage, pairs) for stage in stages]
    tails = [_TailTransform(layout, t) for t in (reparam.scale_transform, sinh_transform) if t]
    return [*tails, *reversed(fields)]


class _FittedStage:
    """The ``Transform`` of one stage's latent field, fitted at ``pairs`` of positions."""

    def __init__(self, layout: Layout, stage: Stage, pairs: Tensor) -> None:
        self.work, self.is_field = stage.plan.work, stage.is_mapped
        self._transform = FieldTransform(stage.plan, stage.is_mapped, pairs)
        self._epsilon = layout.epsilon

    def forward(self, position: Value) -> tuple[Value, Value, Value]:
        return self._transform.forward(position, self._epsilon)

    def inverse(self, position: Value) -> Value:
        return self._transform.inverse(position)


class _TailTransform:
    """The ``Transform`` that shortens some coordinates' tails, at a negligible cost."""

    def __init__(self, layout: Layout, transform: ScaleTransform | SinhTransform) -> None:
        self.work, self.is_field = 0, np.zeros(layout.dim, bool)
        self._transform = transform

    def forward(self, position: Value) -> tuple[Value, Value, None]:
        return *self._transform.forward(position), None

    def inverse(self, position: Value) -> Value:
        return self._transform.inverse(position)
