"""The coordinates in which the chains move: the model's own, or reparameterized ones.

The structure of the reparameterization is read from the model's graph and compiled once. Its
numbers are a ``Reparameterization``, which warm-up refits. Throughout this module, ``None`` in
place of one stands for the model's own unconstrained coordinates.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pyro_hams.adaptation.mass_matrix.hessian import guess_scale
from pyro_hams.adaptation.mass_matrix.selection import Structure, choose_cheap_structure, step_work
from pyro_hams.adaptation.mass_matrix.sparsity import Pattern, find_pattern
from pyro_hams.devices import LAUNCHES_PER_STEP, estimate_latency
from pyro_hams.mcmc.stepper import Stepper
from pyro_hams.reparam.stages import Stage, find_stages
from pyro_hams.reparam.tail_transforms import ScaleTransform, SinhTransform, find_sinh_transform
from pyro_hams.reparam.target import (
    FittableTransform,
    Reparameterization,
    fit_parameters,
    make_transforms,
)
from pyro_hams.target.mode_jumps import JumpingTarget
from pyro_hams.target.target import Target
from pyro_hams.thresholds import MAX_ALWAYS_DENSE_DIM, MAX_BANDED_WIDTH
from pyro_hams.trees import tensors


class Coordinates:
    """Builds the target and stepper for a reparameterization, and converts positions to it.

    It caches what it reads from the model's graph, and the steppers of the last two
    reparameterizations. ``probes`` are positions at which the model may be run to read its graph.
    """

    def __init__(self, base: Target, probes: Tensor, seed: int) -> None:
        self.base, self._probes, self._seed = base, probes, seed
        # The model may later fall back to a slower back end in some processes. All of them must
        # still read the same reparameterization, so it is read from a copy of the target as it is
        # now.
        self._as_prepared = Target(base.model.take_snapshot())
        self._plain = Stepper(base, seed)
        self.may_transform = True
        # Every later fit shares the compiled code of the first.
        self._first_fit: Stepper | None = None
        self._recent: list[tuple[Reparameterization, Stepper]] = []

    @cached_property
    def stages_and_reason(self) -> tuple[list[Stage], str]:
        """The stages of the reparameterization, and the reason why there are no more."""
        base = self._as_prepared
        launches = estimate_latency(base.layout.device, LAUNCHES_PER_STEP)
        return find_stages(base, self._probes, step_work(base.work, base.layout.dim) + launches)

    @property
    def stages(self) -> list[Stage]:
        return self.stages_and_reason[0]

    @cached_property
    def is_field(self) -> Tensor:
        """A mask of the coordinates that belong to the latent field of any stage."""
        hidden = self.stages[-1].is_mapped if self.stages else np.zeros(self.base.layout.dim, bool)
        return torch.from_numpy(hidden).to(self.base.layout.device)

    @cached_property
    def sinh_transform(self) -> SinhTransform | None:
        """The fixed transform that shortens the long tails of sparse Dirichlet sites, if any."""
        return find_sinh_transform(self.base, self._probes[0], self.is_field.cpu().numpy())

    @property
    def transforms(self) -> list[Stage | SinhTransform]:
        """Every part of the reparameterization that was found in the model."""
        return [*self.stages, *filter(None, [self.sinh_transform])]

    @cached_property
    def _built_transforms(self) -> list[FittableTransform]:
        return make_transforms(self.base.layout, self.stages, self.sinh_transform)

    @cached_property
    def without_reparam(self) -> "Coordinates":
        """A copy that offers no reparameterization, for a run in which it failed its check."""
        plain = Coordinates(self.base, self._probes, self._seed)
        plain._plain, plain.sinh_transform, plain.may_transform = self._plain, None, False
        plain.stages_and_reason = (
            [],
            "the reparameterization failed its check, through no fault of the model",
        )
        return plain

    @property
    def has_fitted_terms(self) -> bool:
        """Whether the reparameterization is approximate, and so depends on where it is fitted."""
        return any(stage.plan.form.fitted or stage.plan.dropped for stage in self.stages)

    @cached_property
    def pattern(self) -> Pattern:
        """The sparsity pattern of the Hessian, in the model's own continuous coordinates."""
        base, layout = self.base, self.base.layout
        trace, conditional = (
            base.traced.traces[0] if base.traced else None,
            base.condition_on_discrete(self._probes[0]),
        )
        point, sizes = layout.continuous_part(self._probes[0]), layout.continuous.free_sizes
        continuous = (
            np.flatnonzero(~layout.is_discrete.cpu().numpy()) if layout.has_discrete else None
        )
        return find_pattern(trace, conditional, point, guess_scale(point), sizes, continuous)

    def choose_structure(self, wanted: str, is_reparameterized: bool) -> Structure:
        """Return the mass matrix's structure. For "auto" it is one surely worth its cost."""
        layout = self.base.layout
        dim, pattern = layout.continuous.dim, None
        # Only the stages change the Hessian's sparsity pattern. The other transforms keep it.
        is_reparameterized = is_reparameterized and bool(self.stages)
        # The reparameterization has already removed the couplings within the latent field. What
        # remains is a diagonal, plus a dense row for each hyperparameter.
        if wanted == "banded" and is_reparameterized:
            is_hyperparameter = ~layout.continuous_part(self.is_field).cpu()
            pattern = Pattern(
                is_hyperparameter.int().argsort(stable=True), 0, int(is_hyperparameter.sum())
            )
        elif wanted == "banded" or (
            wanted == "auto" and dim > MAX_ALWAYS_DENSE_DIM and not is_reparameterized
        ):
            pattern = self.pattern
        if wanted == "banded" and pattern and pattern.width > MAX_BANDED_WIDTH:
            raise ValueError(
                'preconditioner="banded" needs a Hessian that is banded apart from a few rows, and '
                'this model\'s is not. Use "auto" or "low_rank".'
            )
        if wanted != "auto":
            return Structure(wanted, pattern)
        if is_reparameterized and dim > MAX_ALWAYS_DENSE_DIM:
            return Structure("diagonal")
        return choose_cheap_structure(dim, pattern)

    def make_reparam(
        self, pairs: Iterable[Tensor], scale_transform: ScaleTransform | None = None
    ) -> Reparameterization:
        """Return the reparameterization that is fitted between two sets of positions.

        ``pairs`` holds the two sets, in the model's own coordinates.
        """
        sites = tuple(zip(self.base.layout.shapes, self.base.layout.free_sizes, strict=True))
        return Reparameterization(sites, torch.stack([*pairs]), scale_transform)

    def describe_sites(self, reparam: Reparameterization | None) -> dict[str, str]:
        """Return how each reparameterized site is transformed, in the words that users see."""
        transforms = self.transforms if reparam else []
        return {site: how for each in transforms for site, how in each.sites.items()}

    def stepper(self, reparam: Reparameterization | None) -> Stepper:
        """Return the stepper for these coordinates. A recent one is reused, to save a fit."""
        if reparam is None:
            return self._plain
        for index, (known, stepper) in enumerate(self._recent):
            if known is reparam or _are_equal(known, reparam):
                self._recent[index] = reparam, stepper
                return stepper
        parameters = fit_parameters(self.base.layout, self._built_transforms, reparam)
        if self._first_fit is None:
            target = self.base.with_transforms(self._built_transforms, parameters)
            self._first_fit = Stepper(target, self._seed)
        stepper = self._first_fit.with_parameters(parameters)
        if reparam.modes is not None:
            stepper = Stepper(JumpingTarget(stepper.target, reparam.modes), self._seed)
        self._recent = [*self._recent[-1:], (reparam, stepper)]
        return stepper

    def target(self, reparam: Reparameterization | None) -> Target:
        return self.stepper(reparam).target

    def convert(
        self, positions: Tensor, old: Reparameterization | None, new: Reparameterization | None
    ) -> Tensor:
        """Map positions from the coordinates of ``old`` to those of ``new``."""
        if old is new or not len(positions):
            return positions
        in_model = self.target(old).to_model(positions).position
        return self.target(new).from_model(in_model)


def _are_equal(first: Reparameterization, second: Reparameterization) -> bool:
    """Compare by value, since a state that comes from another process holds a copy."""
    mine, theirs = tensors(first), tensors(second)
    return len(mine) == len(theirs) and all(map(torch.equal, mine, theirs))
