"""Compose a list of transforms with each other and with the model's energy, as graphs.

The list leads from the sampler's coordinates z to the model's unconstrained ones x. The energy in z
is U(x(z)) - log |dx/dz|. Its graph calls the model's potential for U and its gradient, and
differentiates only the transforms. Their fitted numbers are an input of every graph, so a refit
builds and compiles nothing.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from math import inf
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyro_hams.compiler.function import Callee, Function
from pyro_hams.compiler.ir.graph import Graph, Trace
from pyro_hams.compiler.ir.library_ops import add_routine
from pyro_hams.compiler.ir.rewriting import make_trace, new_input, new_shared_input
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

    @property
    def num_parameters(self) -> int:
        """The length of the vector of fitted numbers that its other methods take."""

    def forward(self, position: Value, parameters: Value) -> tuple[Value, Value, Value | None]:
        """Map toward the model. Return the position, the log Jacobian, and the resolution.

        ``ModelCoordinates`` defines the resolution. It is None if there is no latent field.
        """

    def inverse(self, position: Value, parameters: Value) -> Value: ...


class Mapped(NamedTuple):
    """A position after some of the transforms, their log Jacobian, and their resolution."""

    position: Value
    log_det: Value
    resolution: Value

    def extend(self, position: Value, log_det: Value, resolution: Value | None) -> "Mapped":
        """Return the state after one more transform, given the results of that."""
        least = self.resolution if resolution is None else self.resolution.minimum(resolution)
        return Mapped(position, self.log_det + log_det, least)


class Given(NamedTuple):
    """A function to call in the model's place, and the values that it takes after the position."""

    function: Function
    values: Sequence[Value]


def build_forward(model: ModelPotential, transforms: Sequence[Transform]) -> Trace:
    """Return the graph from z to x, log |dx/dz| and the resolution."""
    inputs, parameters = make_inputs(model.layout, transforms)
    position, *others = apply_forward(model.layout, transforms, inputs[0], parameters)
    return make_trace(inputs, [position.to(model.layout.dtype), *others])


def build_inverse(model: ModelPotential, transforms: Sequence[Transform]) -> Trace:
    """Return the graph from x to z."""
    inputs, parameters = make_inputs(model.layout, transforms)
    position = inputs[0].to(model.layout.energy_dtype)
    for transform, own in reversed([*zip(transforms, parameters, strict=True)]):
        position = transform.inverse(position, own)
    return make_trace(inputs, [position.to(model.layout.dtype)])


def build_energy(model: ModelPotential, transforms: Sequence[Transform]) -> Trace:
    """Return the graph from z to its energy."""
    inputs, parameters = make_inputs(model.layout, transforms)
    mapped = apply_forward(model.layout, transforms, inputs[0], parameters)
    return make_trace(inputs, [add_energy(model, mapped)])


def build_gradient(model: ModelPotential, transforms: Sequence[Transform]) -> Trace:
    """Return the graph from z to its energy and the gradient of that."""
    inputs, parameters = make_inputs(model.layout, transforms)
    mapped = apply_forward(model.layout, transforms, inputs[0], parameters)
    return make_trace(inputs, add_energy_and_gradient(model, mapped, inputs[0]))


def make_inputs(layout: Layout, transforms: Sequence[Transform]) -> tuple[list[Value], list[Value]]:
    """Return a new graph's inputs, a position and all the parameters, and each transform's part.

    The parameters end with one spare entry, so that they are never empty.
    """
    graph, count = Graph(layout.device), sum(each.num_parameters for each in transforms)
    source = new_input(graph, layout.dim, layout.dtype)
    parameters = new_shared_input(graph, count + 1, layout.energy_dtype)
    return [source, parameters], split_parameters(transforms, parameters)


def split_parameters(transforms: Sequence[Transform], parameters: Value) -> list[Value]:
    bounds = [0, *accumulate(transform.num_parameters for transform in transforms)]
    return [parameters.slice(0, *span) for span in pairwise(bounds)]


def apply_forward(
    layout: Layout, transforms: Sequence[Transform], source: Value, parameters: Sequence[Value]
) -> Mapped:
    """Apply the transforms in turn. The arithmetic has the energy's precision."""
    position = source.to(layout.energy_dtype)
    mapped = Mapped(position, position.full(0), position.full(inf))
    for transform, own in zip(transforms, parameters, strict=True):
        mapped = mapped.extend(*transform.forward(mapped.position, own))
    return mapped


def add_energy(model: ModelPotential, mapped: Mapped, given: Given | None = None) -> Value:
    """Add a call of the model at the mapped position, and return the energy in z."""
    layout, (traced, others) = model.layout, given or (model.traced, ())
    callee: Any = Callee(traced, (ENERGY,)) if traced else lambda rows: [model.energy(rows)]
    position = mapped.position.to(layout.dtype).copy()
    (energy,) = add_routine("call", [position, *others], [((), layout.energy_dtype)], callee)
    return _add_jacobian(energy, mapped.log_det, mapped.resolution)


def add_energy_and_gradient(
    model: ModelPotential, mapped: Mapped, source: Value, given: Given | None = None
) -> list[Value]:
    """Like ``add_energy``, but also return the gradient with respect to ``source``."""
    layout, log_det, (traced, others) = model.layout, mapped.log_det, given or (model.traced, ())
    position = mapped.position.to(layout.dtype).copy()
    results = [((), layout.energy_dtype), ((layout.dim,), layout.dtype)]
    callee = Callee(traced, (ENERGY, GRADIENT)) if traced else model
    energy, model_grad = add_routine("call", [position, *others], results, callee)
    grad = gradient([(position, model_grad), (log_det, log_det.full(-1))], source)
    return [_add_jacobian(energy, log_det, mapped.resolution), _keep_finite(grad, model_grad)]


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
