"""The kernel's arguments as a ``Settings`` record, and the functions that validate them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from math import isfinite
from numbers import Integral, Real
from typing import Any, Literal

import torch
from torch import Tensor

from pyro_hams.adaptation.step_size import Tuner
from pyro_hams.mcmc.dynamics.schemes import Scheme
from pyro_hams.mcmc.metrics.fixed import FixedPreconditioner
from pyro_hams.mcmc.metrics.linalg import place_like
from pyro_hams.mcmc.metrics.linear_maps import Diagonal, Preconditioner
from pyro_hams.mcmc.tuning import SweepTuning, Tuning
from pyro_hams.model.layout import Layout
from pyro_hams.reparam.target import Reparameterization
from pyro_hams.target.target import Target

PRECONDITIONERS = ("auto", "identity", "diagonal", "dense", "low_rank", "banded")


@dataclass(frozen=True)
class Settings:
    """A kernel's validated arguments. ``docs/reference.md`` describes each."""

    scheme: Scheme
    step_size: float | None
    adapt_step_size: bool
    target_accept_prob: float
    friction: float | Literal["auto", "spectral"]
    preconditioner: str | FixedPreconditioner
    steps_per_draw: int | Literal["auto"]
    metropolis: bool
    jit_compile: bool | None
    tuner: Tuner
    keep_warmup: bool
    keep_momentum: bool
    reparameterize: bool
    max_tree_depth: int  # As for NUTS, a draw may cost 2**max_tree_depth gradients.

    @property
    def adapted_preconditioner(self) -> str | None:
        """The kind of preconditioner that warm-up should fit, if any."""
        wanted = self.preconditioner
        return wanted if isinstance(wanted, str) and wanted != "identity" else None

    @property
    def tunes_anything(self) -> bool:
        automatic = "auto" in (self.friction, self.steps_per_draw)
        return automatic or self.adapt_step_size or self.adapted_preconditioner is not None

    def drop_continuous_settings(self) -> "Settings":
        """Return the settings for an all-discrete model, which has no dynamics to tune."""
        return replace(
            self,
            adapt_step_size=False,
            friction="spectral",
            preconditioner="identity",
            step_size=None,
        )

    def drop_fixed_reparam(self) -> "Settings":
        """Drop a preconditioner and a step size that suit only another run's reparameterization."""
        wanted = self.preconditioner
        if not isinstance(wanted, FixedPreconditioner) or wanted._whitening is None:
            return self
        return replace(self, preconditioner="auto", step_size=None, adapt_step_size=True)

    def get_fixed_preconditioner(self, position: Tensor) -> Preconditioner:
        """Return the user's preconditioner, or else the identity."""
        if isinstance(self.preconditioner, FixedPreconditioner):
            return self.preconditioner._place_like(position)
        return Diagonal(torch.ones_like(position[0]))

    @property
    def may_reparameterize(self) -> bool:
        """Whether warm-up is free to choose a reparameterization."""
        return not self.arguments_against_reparam

    @property
    def may_take_sweeps(self) -> bool:
        """Whether warm-up is free to choose sweeps, which change what a step is and its size."""
        is_automatic = self.friction == self.steps_per_draw == "auto" and self.adapt_step_size
        return is_automatic and self.metropolis and self.may_reparameterize

    @property
    def arguments_against_reparam(self) -> tuple[str, ...]:
        """The arguments that rule out reparameterizing, in the words that a warning uses.

        Each either fixes the geometry, or asks for the chain exactly as Song and Tan define it.
        """
        is_the_papers = self.friction != "auto" and self.steps_per_draw == 1
        is_identity = self.preconditioner == "identity"
        reasons = {
            "reparameterize=False": not self.reparameterize,
            'adapt_mass_matrix=False or preconditioner="identity"': is_identity,
            "the FixedPreconditioner": isinstance(self.preconditioner, FixedPreconditioner),
            "steps_per_draw=1 with a friction of your own": is_the_papers,
        }
        return tuple(reason for reason, holds in reasons.items() if holds)

    def get_fixed_reparam(self, layout: Layout, position: Tensor) -> Reparameterization | None:
        """Return the reparameterization that the user's preconditioner was tuned in, if any."""
        wanted = self.preconditioner
        if not isinstance(wanted, FixedPreconditioner) or wanted._whitening is None:
            return None
        if not self.reparameterize:
            raise ValueError(
                "reparameterize=False, but this preconditioner was tuned for reparameterized "
                "sites. Take tuned_settings from a run that had reparameterize=False too."
            )
        sites = dict(zip(layout.shapes, layout.free_sizes, strict=True))
        if sites != (tuned := dict(wanted._whitening.sites)):
            raise ValueError(
                f"preconditioner was tuned for a model with the latent sites {tuned}, and this "
                f'one has {sites}. Use preconditioner="auto".'
            )
        return place_like(wanted._whitening, position)

    def make_initial_tuning(
        self, preconditioner: Preconditioner, step_size: float, target: Target
    ) -> Tuning:
        """Return the initial tuning, with the user's step size, friction and sweeps if given."""
        friction = self.friction
        step_size = self.step_size or step_size
        if friction == "auto":
            friction = "spectral" if step_size <= 1 else 1.0
        return Tuning(step_size, friction, preconditioner, sweep=self._get_fixed_sweep(target))

    def _get_fixed_sweep(self, target: Target) -> SweepTuning | None:
        """Return the sweep that the user's preconditioner was tuned with, if this run can take it.

        Other data may give a model of the same sites another latent field.
        """
        sweep = getattr(self.preconditioner, "_sweep", None)
        if not (sweep and self.metropolis and target.is_field.any()) or target.layout.has_discrete:
            return None
        is_too_long = sweep.field_steps.bit_length() > self.max_tree_depth
        if is_too_long or len(sweep.force.directions) != len(target.hyperparameters):
            return None
        like = target.max_scale
        cap = self.scheme.step_size_cap("spectral")
        return place_like(sweep, like)._replace(step_size=min(sweep.step_size, cap))


def validate_number(
    name: str, value: Any, valid: str, low: float = 0.0, high: float = float("inf")
) -> float:
    """Return ``value`` as a finite float in [low, high], or raise naming the ``valid`` values."""
    number = value.item() if hasattr(value, "item") and getattr(value, "ndim", 1) == 0 else value
    is_number = isinstance(number, Real) and not isinstance(number, bool)
    if not (is_number and isfinite(number) and low <= number <= high):
        raise ValueError(f"{name} must be {valid}; got {value!r}")
    return float(number)


def validate_count(name: str, value: Any, least: int, other: str = "") -> int:
    """Return ``value`` as an int, or raise. ``other`` names any other values that are allowed."""
    if not isinstance(value, Integral) or isinstance(value, bool) or value < least:
        raise ValueError(f"{name} must be {other}an integer of at least {least}; got {value!r}")
    return int(value)


def validate_names(argument: str, given: Any) -> frozenset[str]:
    """Return the names of sites or plates that an argument lists. One name needs no list."""
    names = [given] if isinstance(given, str) or not isinstance(given, Iterable) else [*given]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"{argument} must be a list of names; got {given!r}")
    return frozenset(names)


def validate_flag(name: str, value: Any) -> bool:
    if isinstance(value, str) or getattr(value, "shape", None) or value not in (True, False):
        raise ValueError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def validate_friction(friction: Any) -> float | Literal["auto", "spectral"]:
    if isinstance(friction, str) and friction in ("auto", "spectral"):
        return friction  # type: ignore[return-value]
    return validate_number("friction", friction, '"auto", "spectral" or a number of at least 0')


def validate_step_size(step_size: Any, scheme: Scheme, friction: float | str) -> float | None:
    if step_size is None:
        return None
    limit = min(scheme.max_step_size, 1) if friction == "spectral" else scheme.max_step_size
    if limit == float("inf"):
        valid = "a positive number"
    else:
        valid = "in (0, 1]" if limit == 1 else f"in (0, {limit:g})"
        valid += ' with friction="spectral"' if limit < scheme.max_step_size else " for this scheme"
    return validate_number("step_size", step_size, f"None or {valid}", 1e-300, limit)


def validate_preconditioner(
    preconditioner: Any, adapt_mass_matrix: Any, full_mass: Any
) -> str | FixedPreconditioner:
    """Resolve ``preconditioner`` together with NUTS's two arguments for the mass matrix."""
    is_name = isinstance(preconditioner, str) and preconditioner in PRECONDITIONERS
    if not is_name and not isinstance(preconditioner, FixedPreconditioner):
        found = repr(preconditioner) if isinstance(preconditioner, str) else type(preconditioner)
        raise ValueError(
            f"preconditioner must be one of {PRECONDITIONERS}, or built by "
            f"FixedPreconditioner.from_precision or .from_covariance; got {found}"
        )
    if not validate_flag("adapt_mass_matrix", adapt_mass_matrix):
        flag, implied = "adapt_mass_matrix=False", "identity"
    elif full_mass:  # NUTS also takes a list of blocks, which a dense matrix covers.
        flag, implied = "full_mass=True", "dense"
    else:
        return preconditioner
    if is_name and preconditioner not in ("auto", implied):
        raise ValueError(
            f'{flag} means preconditioner="{implied}", but preconditioner="{preconditioner}" '
            "was given too. Pass only one of them."
        )
    return implied if is_name else preconditioner
