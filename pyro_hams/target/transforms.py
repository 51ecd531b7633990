"""Compose a list of transforms with each other and with the model's energy, as graphs.

The list leads from the sampler's coordinates z to the model's unconstrained ones x. The energy in z
is U(x(z)) - log |dx/dz|. Its graph calls the model's potential for U and its gradient, and
differentiates only the transforms.
"""

from collections.abc import Sequence
from math import inf
from typing import Any, Protocol

import numpy as np

from pyro_hams.compiler.function import Callee
from pyro_hams.compiler.ir.graph import Graph, Trace
from pyro_hams.compiler.ir.library_ops import add_routine
from pyro_hams.compiler.ir.rewriting import make_trace, new_input
from pyro_hams.compiler.ir.values import Value
from pyro_hams.compiler.passes.autodiff import gradient
from pyro_hams.model.layout import Layout
from pyro_hams.model.potential import ENERGY, GRADIENT
from pyro_hams.target.model_potential import ModelPotential


class Transform(Protocol):
    """A bijection of one position, which leaves its discrete coordinates as they are."""

    @property
    def work(self) -> float:
        """The approximate number of multiplications that it adds to a gradient."""

    @property
    def is_field(self) -> np.ndarray:
        """A mask of the coordinates that it makes nearly standard normal: its latent field."""

    def forward(self, position: Value) -> tuple[Value, Value, Value | None]:
        """Map toward the model. Return the position, the log Jacobian, and the resolution.

        ``ModelCoordinates`` defines the resolution. It is None if there is no latent field.
        """

    def inverse(self, position: Value) -> Value: ...


def build_forward(model: ModelPotential, transforms: Sequence[Transform]) -> Trace:
    """Return the graph from z to x, log |dx/dz| and the resolution."""
    source = _make_input(model.layout)
    return make_trace([source], [*_apply_forward(model.layout, transforms, source)])


def build_inverse(model: ModelPotential, transforms: Sequence[Transform]) -> Trace:
    """Return the graph from x to z."""
    source = _make_input(model.layout)
    position = source.to(model.layout.energy_dtype)
    for transform in reversed(transforms):
        position = transform.inverse(position)
    return make_trace([source], [position.to(model.layout.dtype)])


def build_energy(model: ModelPotential, transforms: Sequence[Transform]) -> Trace:
    """Return the graph from z to its energy."""
    layout, source = model.layout, _make_input(model.layout)
    position, log_det, resolution = _apply_forward(layout, transforms, source)
    callee: Any = (
        Callee(model.traced, (ENERGY,)) if model.traced else lambda rows: [model.energy(rows)]
    )
    (energy,) = add_routine("call", [position], [((), layout.energy_dtype)], callee)
    return make_trace([source], [_add_jacobian(energy, log_det, resolution)])


def build_gradient(model: ModelPotential, transforms: Sequence[Transform]) -> Trace:
    """Return the graph from z to its energy and the gradient of that."""
    layout, source = model.layout, _make_input(model.layout)
    position, log_det, resolution = _apply_forward(layout, transforms, source)
    results = [((), layout.energy_dtype), ((layout.dim,), layout.dtype)]
    callee = Callee(model.traced, (ENERGY, GRADIENT)) if model.traced else model
    energy, model_grad = add_routine("call", [position], results, callee)
    energy = _add_jacobian(energy, log_det, resolution)
    grad = gradient([(position, model_grad), (log_det, log_det.full(-1))], source)
    return make_trace([source], [energy, _keep_finite(grad, model_grad)])


def _make_input(layout: Layout) -> Value:
    return new_input(Graph(layout.device), layout.dim, layout.dtype)


def _apply_forward(
    layout: Layout, transforms: Sequence[Transform], source: Value
) -> tuple[Value, Value, Value]:
    """Return x, log |dx/dz| and the resolution. The arithmetic has the energy's precision."""
    position = source.to(layout.energy_dtype)
    log_det, resolution = position.full(0), position.full(inf)
    for transform in transforms:
        position, increment, width = transform.forward(position)
        log_det = log_det + increment
        resolution = resolution if width is None else resolution.minimum(width)
    return position.to(layout.dtype).copy(), log_det, resolution


def _add_jacobian(model_energy: Value, log_det: Value, resolution: Value) -> Value:
    """Return the energy in z, given that in x.

    Where a field is narrower than its rounding error, x no longer changes with z. The density would
    be flat over ever more volume, and a chain that went there would never come back, so the density
    counts as zero there.
    """
    return (resolution < 1).where(inf, model_energy - log_det)


def _keep_finite(grad: Value, model_grad: Value) -> Value:
    """Put zero where only the transform has no derivative, as at the square root of a zero weight.

    A step is exact with any gradient, whereas a NaN would keep the chains out of that region.
    """
    has_gradient = (abs(model_grad) < inf).all()
    return (has_gradient & ~(abs(grad) < inf)).where(0, grad)
