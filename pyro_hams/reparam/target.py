"""The target in the reparameterized coordinates z, whose energy is U(x(z)) - log |dx/dz|.

The transforms are built as graphs, and call the model's own target for U and its gradient.
"""

from collections.abc import Sequence
from math import inf
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.compiler import CompilationFailed, Function, is_recording
from pyro_hams.compiler.function import Callee
from pyro_hams.compiler.ir.graph import Graph
from pyro_hams.compiler.ir.library_ops import add_routine
from pyro_hams.compiler.ir.rewriting import make_trace, new_input
from pyro_hams.compiler.ir.values import Value
from pyro_hams.compiler.passes.autodiff import gradient
from pyro_hams.reparam.stages import Stage
from pyro_hams.reparam.tail_transforms import ScaleTransform, SinhTransform
from pyro_hams.reparam.transform import FieldTransform
from pyro_hams.target.backend import Backend
from pyro_hams.target.gibbs_blocks import GibbsBlocks
from pyro_hams.target.target import Target

# The inverse of a transform with fewer multiplications is used too seldom to repay compiling.
_SMALL_MAP = 3e4
# A discrete step runs the transform three times without a gradient and once with one, which adds
# about this many times its work.
_MAPS_PER_DISCRETE_STEP = 2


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


class ReparameterizedTarget:
    """A model's target, ``base``, composed with the transforms.

    It has the interface of a ``Target``, and runs on the same back end as ``base``.
    """

    def __init__(
        self,
        base: Target,
        stages: Sequence[Stage],
        reparam: Reparameterization,
        sinh_transform: SinhTransform | None = None,
    ) -> None:
        self.base, self.layout, self.density = base, base.layout, base.density
        self.count_evaluations, self.fall_back = base.count_evaluations, base.fall_back
        pairs = reparam.pairs.to(base.layout.energy_dtype)
        self._field_transforms = [
            FieldTransform(stage.plan, stage.is_mapped, pairs) for stage in stages
        ]
        self._tail_transforms = [
            transform for transform in (reparam.scale_transform, sinh_transform) if transform
        ]
        is_field = stages[-1].is_mapped if stages else np.zeros(base.layout.dim, bool)
        self.is_field = torch.from_numpy(is_field).to(base.layout.device)
        # The field is near standard normal, so the search for a mode caps its scales at one.
        self.max_scale = reparam.pairs.new_tensor(np.where(is_field, 1, inf))
        self._map_work = sum(stage.plan.work for stage in stages)
        self._functions: dict[tuple, Function] = {}

    @property
    def backend(self) -> Backend:
        return self.base.backend

    @property
    def traced(self) -> Function | None:
        return self.base.traced

    @property
    def is_native(self) -> bool:
        return self.base.is_native

    @property
    def gibbs_blocks(self) -> GibbsBlocks:
        return self.base.gibbs_blocks

    @property
    def discrete_work(self) -> int:
        maps = _MAPS_PER_DISCRETE_STEP * self.layout.has_discrete
        return self.base.discrete_work + int(maps * self._map_work)

    @property
    def work(self) -> int:
        return self.base.work + int(self._map_work)

    def __call__(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        energy, grad = self._run("gradient", positions)
        return energy, grad

    def energy(self, positions: Tensor) -> Tensor:
        # Outside a compiled step, code for the energy alone would cost more than it saves.
        return self._run(
            "gradient" if self.is_native and not is_recording() else "energy", positions
        )[0]

    def to_model(self, positions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the model's unconstrained coordinates x, log |dx/dz|, and the resolution.

        The resolution is the smallest conditional standard deviation in the latent fields, in units
        of that coordinate's rounding error.
        """
        mapped, log_det, resolution = self._run("forward", positions)
        return mapped, log_det, resolution

    def to_base_coordinates(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        return self.to_model(positions)[:2]

    def from_model(self, positions: Tensor) -> Tensor:
        """Map the model's unconstrained coordinates to the sampler's."""
        return self._run("inverse", positions)[0]

    def function(self, kind: str = "gradient") -> Function:
        """Return the cached function for "gradient", "energy", "forward" or "inverse"."""
        # Native code calls only those branches of the model that were known when it was made.
        key = kind, self.is_native, self.traced and len(self.traced.traces)
        if key not in self._functions:
            self._functions[key] = function = Function(self._trace(kind))
            is_seldom_used = kind == "inverse" and not self.layout.has_discrete
            if not self.is_native or (is_seldom_used and self._map_work < _SMALL_MAP):
                function.interpret()
        return self._functions[key]

    def _run(self, kind: str, positions: Tensor) -> list[Tensor]:
        """Call a function, falling back to the interpreter if it cannot be compiled."""
        try:
            return self.function(kind)(positions)
        except CompilationFailed as failure:
            self.fall_back(Backend("traced", str(failure)))
            return self._run(kind, positions)

    def _trace(self, kind: str) -> Any:
        """Build the graph of one kind of ``function``."""
        layout = self.layout
        source = new_input(Graph(layout.device), layout.dim, layout.dtype)
        position = source.to(layout.energy_dtype)
        if kind == "inverse":
            for each in self._field_transforms:
                position = each.inverse(position)
            for transform in reversed(self._tail_transforms):
                position = transform.inverse(position)
            return make_trace([source], [position.to(layout.dtype)])

        log_det, resolution = position.full(0), position.full(inf)
        for transform in self._tail_transforms:
            position, increment = transform.forward(position)
            log_det = log_det + increment
        for each in reversed(self._field_transforms):
            position, increment, width = each.forward(position, layout.epsilon)
            log_det, resolution = log_det + increment, resolution.minimum(width)
        position = position.to(layout.dtype).copy()
        if kind == "forward":
            return make_trace([source], [position, log_det, resolution])

        results = [((), layout.energy_dtype), ((layout.dim,), layout.dtype)]
        results = results[: 1 + (kind == "gradient")]
        model: Any = self.base if kind == "gradient" else lambda rows: [self.base.energy(rows)]
        callee = Callee(self.traced, (0, 1)[: len(results)]) if self.traced else model
        energy, *grad = add_routine("call", [position], results, callee)
        # Where the field is narrower than its rounding error, x no longer changes with z. The
        # density would be flat over ever more volume, and a chain that went there would never come
        # back, so the density counts as zero there.
        outputs = [(resolution < 1).where(inf, energy - log_det)]
        if grad:
            seeds = [(position, grad[0]), (log_det, log_det.full(-1))]
            outputs.append(_keep_finite(gradient(seeds, source), grad[0]))
        return make_trace([source], outputs)


def _keep_finite(grad: Value, model_grad: Value) -> Value:
    """Put zero where only the transform has no derivative, as at the square root of a zero weight.

    A step is exact with any gradient, whereas a NaN would keep the chains out of that region.
    """
    has_gradient = (abs(model_grad) < inf).all()
    return (has_gradient & ~(abs(grad) < inf)).where(0, grad)
