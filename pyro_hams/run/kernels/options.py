"""Declare the keyword arguments of every kernel for type checkers, editors and ``help``."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, Literal, TypedDict, TypeVar

from torch.distributions import Transform

from pyro_hams.adaptation.step_size import Tuner
from pyro_hams.mcmc.metrics.fixed import FixedPreconditioner
from pyro_hams.run.kernels.base import Kernel

Constructor = TypeVar("Constructor", bound=Callable[..., None])


class KernelOptions(TypedDict, total=False):
    """Every kernel takes these keyword arguments. ``Kernel.__init__`` describes them."""

    step_size: float | None
    adapt_step_size: bool
    target_accept_prob: float
    friction: float | Literal["auto", "spectral"]
    preconditioner: str | FixedPreconditioner
    reparameterize: bool
    steps_per_draw: int | Literal["auto"]
    metropolis: bool
    jit_compile: bool | None
    tuner: Tuner
    keep_warmup: bool
    keep_momentum: bool
    init_strategy: Callable
    max_plate_nesting: int | None
    transforms: Mapping[str, Transform] | None
    ignore_jit_warnings: bool
    adapt_mass_matrix: bool
    full_mass: bool
    jit_options: Any
    max_tree_depth: int
    use_multinomial_sampling: bool
    num_steps: int | None
    trajectory_length: float | None
    min_stepsize: float
    max_stepsize: float


def document_options(constructor: Constructor) -> Constructor:
    """Spell out a constructor's ``**options`` in its signature and its docstring."""
    signature = inspect.signature(constructor)
    own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    shared = inspect.signature(Kernel.__init__).parameters
    options = [shared[name] for name in shared if name in KernelOptions.__annotations__]
    constructor.__signature__ = signature.replace(parameters=[*own, *options])  # type: ignore[attr-defined]
    constructor.__doc__ = Kernel.__init__.__doc__
    return constructor
