"""``Target``: the posterior in the coordinates in which the chains move.

A target is the model's potential behind a list of transforms, which is empty until warm-up
reparameterizes the model. ``condition_on_discrete`` gives adaptation a target over the continuous
coordinates alone. All targets of a run share one ``ModelPotential``, and so one back end.
"""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property, partial
from math import inf
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.compiler import Function, is_recording
from pyro_hams.compiler.ir.graph import Trace
from pyro_hams.model.density import Density
from pyro_hams.target.backend import Backend
from pyro_hams.target.gibbs_blocks import GibbsBlocks
from pyro_hams.target.model_potential import ModelPotential
from pyro_hams.target.transforms import (
    Transform,
    build_energy,
    build_forward,
    build_gradient,
    build_inverse,
)

GraphBuilder = Callable[[ModelPotential, Sequence[Transform]], Trace]


class ModelCoordinates(NamedTuple):
    """Positions z of a target, mapped to the model's unconstrained coordinates x."""

    position: Tensor
    log_det: Tensor  # This is log |dx/dz|, by which the model's energy exceeds the target's.
    # This is the smallest conditional standard deviation in the latent fields, in units of that
    # coordinate's rounding error.
    resolution: Tensor


class Target:
    """The energy U(x(z)) - log |dx/dz|, where U is the ``model``'s and x(z) the ``transforms``.

    ``parameters`` holds the transforms' fitted numbers.

    If a position is ``given``, the discrete coordinates are held at its values. The target's own
    positions, gradients and ``layout`` then have only the continuous coordinates.
    """

    def __init__(
        self,
        model: ModelPotential,
        transforms: Sequence[Transform] = (),
        parameters: Tensor | None = None,
        given: Tensor | None = None,
    ) -> None:
        self.model, self.transforms, self._given = model, tuple(transforms), given
        self.parameters = parameters
        self.layout = model.layout if given is None else model.layout.continuous
        self._functions: dict[tuple, Function] = {}

    def with_transforms(self, transforms: Sequence[Transform], parameters: Tensor) -> "Target":
        """Return the same model's target behind these transforms."""
        return Target(self.model, transforms, parameters, self._given)

    def with_parameters(self, parameters: Tensor | None) -> "Target":
        """Return this target with other fitted numbers. The two share their compiled code."""
        refitted = copy(self)
        refitted.parameters = parameters
        return refitted

    def condition_on_discrete(self, position: Tensor) -> "Target":
        """Return the continuous coordinates' target, given the discrete ones of ``position``."""
        if not self.layout.has_discrete:
            return self
        view = Target(self.model, self.transforms, self.parameters, position)
        view._functions = self._functions
        return view

    def __call__(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Return the energy and its gradient."""
        evaluate = partial(self.evaluate, build_gradient) if self.transforms else self.model
        energy, gradient = evaluate(self.embed(positions))
        return energy, self._restrict(gradient)

    def energy(self, positions: Tensor) -> Tensor:
        if not self.transforms:
            return self.model.energy(self.embed(positions))
        # Outside a compiled step, code for the energy alone would cost more than it saves.
        build = build_gradient if self.is_native and not is_recording() else build_energy
        return self.evaluate(build, self.embed(positions))[0]

    def values(self, positions: Tensor) -> Tensor:
        """Return the constrained values of the latent sites, flattened."""
        return self.model.values(self.to_model(positions).position)

    def to_model(self, positions: Tensor) -> ModelCoordinates:
        """Map the target's coordinates to the model's."""
        positions = self.embed(positions)
        if self.transforms:
            return ModelCoordinates(*self.evaluate(build_forward, positions))
        zeros = positions.new_zeros(len(positions), dtype=self.model.layout.energy_dtype)
        return ModelCoordinates(positions, zeros, zeros + inf)

    def from_model(self, positions: Tensor) -> Tensor:
        """Map the model's coordinates to the target's."""
        if self.transforms:
            (positions,) = self.evaluate(build_inverse, positions)
        return self._restrict(positions)

    def embed(self, positions: Tensor) -> Tensor:
        """Return the positions with the given discrete values, if any, filled in."""
        given = self._given
        return (
            positions if given is None else self.model.layout.replace_continuous(given, positions)
        )

    def _restrict(self, rows: Tensor) -> Tensor:
        return rows if self._given is None else self.model.layout.continuous_part(rows)

    def evaluate(self, build: GraphBuilder, positions: Tensor, *others: Tensor) -> list[Tensor]:
        """Run one of the graphs of ``transforms.py``, with this target's parameters."""
        assert self.parameters is not None
        return self.get_function(build)(positions, self.parameters, *others)

    def get_function(self, build: GraphBuilder) -> Function:
        """Return the function for one of the graphs of ``transforms.py``. It is built only once."""
        # Native code calls only those branches of the model that were known when it was made.
        key = build, self.is_native, self.traced and len(self.traced.traces)
        if key not in self._functions:
            self._functions[key] = function = Function(build(self.model, self.transforms))
            function.has_small_nodes = True
            self.model.share_backend(function)
        return self._functions[key]

    @property
    def whole_graph(self) -> Function | None:
        """The traced model, if it is all of this target and one trace has served so far."""
        is_plain = not self.transforms and self._given is None
        return self.traced if is_plain and self.traced and len(self.traced.traces) == 1 else None

    @property
    def is_field(self) -> Tensor:
        """A mask of the coordinates that belong to a transform's latent field."""
        is_field = np.zeros(self.model.layout.dim, bool)
        for transform in self.transforms:
            is_field |= transform.is_field
        return self._restrict(torch.from_numpy(is_field).to(self.layout.device))

    @cached_property
    def is_largest_field(self) -> Tensor:
        """A mask of the latent field that the last transform maps."""
        return torch.from_numpy(self.transforms[-1].is_field).to(self.layout.device)

    @cached_property
    def hyperparameters(self) -> Tensor:
        """The indices of all the coordinates outside the largest field."""
        return (~self.is_largest_field).nonzero()[:, 0]

    @property
    def max_scale(self) -> Tensor:
        """A bound on each coordinate's width. A latent field is near standard normal."""
        return torch.where(self.is_field, 1.0, inf).to(self.layout.dtype)

    @property
    def work(self) -> int:
        """The approximate cost of one gradient, in multiplications."""
        return self.model.work + int(sum(transform.work for transform in self.transforms))

    @property
    def discrete_work(self) -> int:
        """The approximate cost that the discrete updates add to a step, in multiplications.

        They evaluate the terms at the start and for each block, and then take one more gradient.
        """
        if not self.layout.has_discrete:
            return 0
        blocks = self.gibbs_blocks
        each = blocks.terms.size.work if blocks.terms else self.model.work // 2
        return self.work + (1 + blocks.groups_per_step) * each

    # The rest is the model's, whatever the coordinates.
    @property
    def density(self) -> Density:
        return self.model.density

    @property
    def backend(self) -> Backend:
        return self.model.backend

    @property
    def traced(self) -> Function | None:
        return self.model.traced

    @property
    def is_native(self) -> bool:
        return self.model.is_native

    @property
    def gibbs_blocks(self) -> GibbsBlocks:
        return self.model.gibbs_blocks

    def fall_back(self, backend: Backend) -> None:
        self.model.fall_back(backend)
