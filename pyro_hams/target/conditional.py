"""The energy of the largest latent field given all the other coordinates, its hyperparameters.

The last of a target's transforms maps that field. All the work before it, and its factorization,
depend on the hyperparameters alone. ``build_factor`` does that work and returns its results, and
the other graphs here take those results as inputs. So steps that move only the field reuse them.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, cast

import torch
from torch import Tensor

from pyro_hams import trees
from pyro_hams.compiler.ir.graph import Trace
from pyro_hams.compiler.ir.rewriting import constant, make_trace, new_input
from pyro_hams.compiler.ir.values import Value
from pyro_hams.target.model_potential import ModelPotential
from pyro_hams.target.transforms import (
    Mapped,
    Transform,
    add_energy,
    add_energy_and_gradient,
    apply_forward,
    make_inputs,
)

if TYPE_CHECKING:
    from pyro_hams.target.target import Target


class FactoredTransform(Transform, Protocol):
    """A latent field's transform, whose ``forward`` is ``factorize`` and then ``apply``."""

    @property
    def factor_work(self) -> float:
        """The work of ``factorize``, without its adjoint."""

    @property
    def apply_work(self) -> float:
        """The work of ``apply`` and its adjoint in the field."""

    def factorize(self, position: Value, parameters: Value) -> Any:
        """Return a tree of all the values that depend only on the other coordinates."""

    def apply(self, factor: Any, position: Value) -> tuple[Value, Value, Value]: ...


class FieldPotential(NamedTuple):
    """The ``Potential`` of the field, at positions with the hyperparameters of ``factor``.

    The energy is the target's own. The gradient is zero in the hyperparameters.
    """

    target: "Target"
    factor: tuple[Tensor, ...]

    def __call__(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        energy, gradient = self.target.evaluate(build_field_gradient, positions, *self.factor)
        return energy, gradient

    def energy(self, positions: Tensor) -> Tensor:
        return self.target.evaluate(build_field_energy, positions, *self.factor)[0]

    def to_model(self, positions: Tensor) -> tuple[Tensor, ...]:
        """Return the fields of ``ModelCoordinates``."""
        return tuple(self.target.evaluate(build_field_forward, positions, *self.factor))


def condition_on_hyperparameters(target: "Target", positions: Tensor) -> FieldPotential:
    """Factorize at the hyperparameters of these positions."""
    return FieldPotential(target, tuple(target.evaluate(build_factor, positions)))


def get_field_transform(transforms: Sequence[Transform]) -> FactoredTransform:
    """Return the transform of the largest field. There must be a field."""
    return cast(FactoredTransform, transforms[-1])


def build_factor(model: ModelPotential, transforms: Sequence[Transform]) -> Trace:
    """Return the graph from z to all that depends on its hyperparameters alone."""
    inputs, results = _factorize(model, transforms)
    return make_trace(inputs, trees.leaves(results))


def build_field_forward(model: ModelPotential, transforms: Sequence[Transform]) -> Trace:
    inputs, (position, *others) = _map_field(model, transforms)
    return make_trace(inputs, [position.to(model.layout.dtype), *others])


def build_field_energy(model: ModelPotential, transforms: Sequence[Transform]) -> Trace:
    inputs, mapped = _map_field(model, transforms)
    return make_trace(inputs, [add_energy(model, mapped)])


def build_field_gradient(model: ModelPotential, transforms: Sequence[Transform]) -> Trace:
    inputs, mapped = _map_field(model, transforms)
    return make_trace(inputs, add_energy_and_gradient(model, mapped, inputs[0]))


def _factorize(
    model: ModelPotential, transforms: Sequence[Transform]
) -> tuple[list[Value], tuple[Mapped, Any]]:
    inputs, (*earlier, own) = make_inputs(model.layout, transforms)
    mapped = apply_forward(model.layout, transforms[:-1], inputs[0], earlier)
    return inputs, (mapped, get_field_transform(transforms).factorize(mapped.position, own))


def _map_field(
    model: ModelPotential, transforms: Sequence[Transform]
) -> tuple[list[Value], Mapped]:
    """Return inputs that end with the results of ``build_factor``, and the mapped position."""
    (source, parameters), results = _factorize(model, transforms)
    graph, transform = source.node.graph, get_field_transform(transforms)
    given = trees.map_leaves(lambda v: new_input(graph, v.size, v.dtype).reshape(v.shape), results)
    mapped, factor = given
    is_field = constant(graph, transform.is_field, torch.bool)
    position = is_field.where(source.to(model.layout.energy_dtype), mapped.position)
    inputs = [source, parameters, *trees.leaves(given)]
    return inputs, mapped.extend(*transform.apply(factor, position))
