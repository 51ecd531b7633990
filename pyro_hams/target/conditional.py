"""The energy of the largest latent field given all the other coordinates, its hyperparameters.

The last of a target's transforms maps that field. All the work before it, and its factorization,
depend on the hyperparameters alone. So does some of the model's own work, such as the Cholesky
factor of a Gaussian process. ``build_factor`` does all that work and returns its results, and the
other graphs here take those results as inputs. So steps that move only the field reuse them.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, cast

import torch
from torch import Tensor

from pyro_hams import trees
from pyro_hams.compiler.function import Callee, Function, estimate_size
from pyro_hams.compiler.ir.graph import Graph, Trace
from pyro_hams.compiler.ir.library_ops import add_routine
from pyro_hams.compiler.ir.rewriting import clone_graph, constant, make_trace, new_input
from pyro_hams.compiler.ir.values import Value
from pyro_hams.model.potential import ENERGY, GRADIENT
from pyro_hams.target.model_potential import ModelPotential
from pyro_hams.target.transforms import (
    Given,
    Mapped,
    Transform,
    add_energy,
    add_energy_and_gradient,
    apply_forward,
    make_inputs,
    split_parameters,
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

    @property
    def num_levels(self) -> int:
        """The height of the factor's elimination tree."""

    def factorize(self, position: Value, parameters: Value) -> Any:
        """Return a tree of all the values that depend only on the other coordinates."""

    def apply(
        self, factor: Any, position: Value, parameters: Value
    ) -> tuple[Value, Value, Value]: ...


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
    inputs, (position, *others), _ = _map_field(model, transforms)
    return make_trace(inputs, [position.to(model.layout.dtype), *others])


def build_field_energy(model: ModelPotential, transforms: Sequence[Transform]) -> Trace:
    inputs, mapped, hoisted = _map_field(model, transforms)
    return make_trace(inputs, [add_energy(model, mapped, _condition(model, transforms, hoisted))])


def build_field_gradient(model: ModelPotential, transforms: Sequence[Transform]) -> Trace:
    inputs, mapped, hoisted = _map_field(model, transforms)
    given = _condition(model, transforms, hoisted)
    return make_trace(inputs, add_energy_and_gradient(model, mapped, inputs[0], given))


def split_model_work(target: "Target") -> tuple[int, int]:
    """Return the model's work for each value of the hyperparameters, and for each of the field."""
    split = target.model.split_at(get_field_transform(target.transforms).is_field)
    if split is None:
        return 0, target.model.work
    return estimate_size(split.invariant).work, estimate_size(split.rest).work


def _factorize(
    model: ModelPotential, transforms: Sequence[Transform]
) -> tuple[list[Value], tuple[Mapped, Any, list[Value]]]:
    """Return the inputs, and the earlier transforms' results, the factor and the hoisted values."""
    inputs, (*earlier, own) = make_inputs(model.layout, transforms)
    mapped, hoisted = apply_forward(model.layout, transforms[:-1], inputs[0], earlier), []
    transform = get_field_transform(transforms)
    if split := model.split_at(transform.is_field):
        position = mapped.position.to(model.layout.dtype)
        source = {split.invariant.inputs[0].node: position}
        hoisted = clone_graph(split.invariant.outputs, position.node.graph, source)
    return inputs, (mapped, transform.factorize(mapped.position, own), hoisted)


def _map_field(
    model: ModelPotential, transforms: Sequence[Transform]
) -> tuple[list[Value], Mapped, list[Value]]:
    """Return inputs that end with ``build_factor``'s results, x, and the model's hoisted values."""
    (source, parameters), results = _factorize(model, transforms)
    graph, transform = source.node.graph, get_field_transform(transforms)
    given = trees.map_leaves(lambda v: new_input(graph, v.size, v.dtype).reshape(v.shape), results)
    mapped, factor, hoisted = given
    is_field = constant(graph, transform.is_field, torch.bool)
    position = is_field.where(source.to(model.layout.energy_dtype), mapped.position)
    inputs = [source, parameters, *trees.leaves(given)]
    own = split_parameters(transforms, parameters)[-1]
    return inputs, mapped.extend(*transform.apply(factor, position, own)), hoisted


def _condition(
    model: ModelPotential, transforms: Sequence[Transform], hoisted: list[Value]
) -> Given | None:
    """Return the model as a function of the position and the ``hoisted`` values, if it is split.

    Where the guards of the split trace fail, the function calls the whole model.
    """
    split = model.split_at(get_field_transform(transforms).is_field)
    if not (split and model.traced and model.is_native):
        return None
    if split.rest.holds is None:
        function = Function(split.rest)
    else:
        graph = Graph(model.layout.device)
        inputs = [new_input(graph, view.size, view.dtype) for view in split.rest.inputs]
        results = [(view.shape, view.dtype) for view in split.rest.outputs]
        whole = add_routine("call", inputs[:1], results, Callee(model.traced, (ENERGY, GRADIENT)))
        function = Function(make_trace(inputs, whole))
        function.prefer(split.rest)
    model.share_backend(function)
    return Given(function, hoisted)
