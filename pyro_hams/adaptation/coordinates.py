"""The coordinates in which the chains move: the model's own, or whitened ones."""

from collections.abc import Iterable
from copy import copy
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pyro_hams.adaptation.mass_matrix.hessian import first_guess_of_scale
from pyro_hams.adaptation.mass_matrix.selection import step_work
from pyro_hams.adaptation.mass_matrix.sparsity import Pattern, find_pattern
from pyro_hams.mcmc.stepper import Stepper
from pyro_hams.reparam.scale_transform import ScaleTransform
from pyro_hams.reparam.sinh_transform import SinhTransform, find_sinh_transform
from pyro_hams.reparam.stages import Stage, find_stages
from pyro_hams.reparam.target import Reparameterization, ReparameterizedTarget
from pyro_hams.target.target import Target
from pyro_hams.trees import tensors

AnyTarget = Target | ReparameterizedTarget


class Conditioned:
    """A target over the continuous coordinates alone, at the discrete values of one position."""

    def __init__(self, target: AnyTarget, position: Tensor) -> None:
        self._target, self._position, self.layout = target, position, target.layout.continuous
        if isinstance(target, ReparameterizedTarget):
            self.widest = target.layout.continuous_part(target.widest)

    def whole(self, positions: Tensor) -> Tensor:
        return self._target.layout.with_continuous(self._position, positions)

    def __call__(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        energy, gradient = self._target(self.whole(positions))
        return energy, self._target.layout.continuous_part(gradient)

    def energy(self, positions: Tensor) -> Tensor:
        return self._target.energy(self.whole(positions))


Smooth = AnyTarget | Conditioned


def conditioned(target: AnyTarget, position: Tensor) -> Smooth:
    return Conditioned(target, position) if target.layout.has_discrete else target


class Coordinates:
    """Caches what is read from the model's graph, and the stepper of the last whitening."""

    def __init__(self, own: Target, probes: Tensor, seed: int) -> None:
        self.base, self._probes, self._seed = own, probes, seed
        # Every process must read the same map, whatever path the model falls back to later.
        self._as_prepared = copy(own)
        self._as_prepared.traced = copy(own.traced)
        self._plain = Stepper(own, seed)
        self._recent: list[tuple[Reparameterization, Stepper]] = []

    @cached_property
    def found(self) -> tuple[list[Stage], str]:
        own = self._as_prepared
        return find_stages(own, self._probes, step_work(own.work, own.layout.dim))

    @property
    def stages(self) -> list[Stage]:
        return self.found[0]

    @cached_property
    def is_field(self) -> Tensor:
        hidden = self.stages[-1].hidden if self.stages else np.zeros(self.base.layout.dim, bool)
        return torch.from_numpy(hidden).to(self.base.layout.device)

    @cached_property
    def stretch(self) -> SinhTransform | None:
        return find_sinh_transform(self.base, self._probes[0], self.is_field.cpu().numpy())

    @property
    def maps(self) -> list[Stage | SinhTransform]:
        return [*self.stages, *filter(None, [self.stretch])]

    @cached_property
    def without_maps(self) -> "Coordinates":
        """These coordinates for a run whose reparameterization has failed its check."""
        plain = Coordinates(self.base, self._probes, self._seed)
        plain._plain, plain.stretch = self._plain, None
        plain.found = [], "the reparameterization failed its check, through no fault of the model"
        return plain

    @property
    def has_series(self) -> bool:
        return any(stage.plan.terms.basis.recurrences for stage in self.stages)

    @property
    def has_fitted_terms(self) -> bool:
        return any(stage.plan.terms.fitted or stage.plan.dropped for stage in self.stages)

    @cached_property
    def pattern(self) -> Pattern:
        """Of the Hessian, in the model's own coordinates."""
        own, layout = self.base, self.base.layout
        trace, given = (
            own.traced.traces[0] if own.traced else None,
            conditioned(own, self._probes[0]),
        )
        point, sizes = layout.continuous_part(self._probes[0]), layout.continuous.free_sizes
        kept = np.flatnonzero(~layout.is_discrete.cpu().numpy()) if layout.has_discrete else None
        return find_pattern(trace, given, point, first_guess_of_scale(point), sizes, kept)

    def reparam(
        self, pairs: Iterable[Tensor], warp: ScaleTransform | None = None
    ) -> Reparameterization:
        """Fitted between two sets of positions of the model's own."""
        sites = tuple(zip(self.base.layout.shapes, self.base.layout.free_sizes, strict=True))
        return Reparameterization(sites, torch.stack([*pairs]), warp)

    def described(self, reparam: Reparameterization | None) -> dict[str, str]:
        maps = self.maps if reparam else []
        return {site: how for each in maps for site, how in each.sites.items()}

    def stepper(self, reparam: Reparameterization | None) -> Stepper:
        if reparam is None:
            return self._plain
        for index, (known, stepper) in enumerate(self._recent):
            if known is reparam or _are_equal(known, reparam):
                self._recent[index] = reparam, stepper
                return stepper
        stepper = Stepper(
            ReparameterizedTarget(self.base, self.stages, reparam, self.stretch), self._seed
        )
        self._recent = [*self._recent[-1:], (reparam, stepper)]
        return stepper

    def target(self, reparam: Reparameterization | None) -> AnyTarget:
        return self.stepper(reparam).target  # type: ignore[return-value]

    def converted(
        self, positions: Tensor, old: Reparameterization | None, new: Reparameterization | None
    ) -> Tensor:
        if old is new or not len(positions):
            return positions
        if isinstance(target := self.target(old), ReparameterizedTarget):
            positions = target.to_model(positions)[0]
        if isinstance(target := self.target(new), ReparameterizedTarget):
            positions = target.from_model(positions)
        return positions


def _are_equal(first: Reparameterization, second: Reparameterization) -> bool:
    """A state that has crossed processes holds an equal whitening, and not the same one."""
    mine, theirs = tensors(first), tensors(second)
    return len(mine) == len(theirs) and all(map(torch.equal, mine, theirs))
