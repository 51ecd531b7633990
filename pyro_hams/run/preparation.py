"""Turn a user's model and arguments into a checked target and starting points of finite energy.

``model/initial_points.py`` finds the density and the starts. This module traces the density, and
lends that search the sampler's discrete updates, with which it repairs a start of zero density.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from pyro_hams.errors import ModelError, SamplingWarning, raise_if_interruption, warn
from pyro_hams.mcmc.discrete.repair import repair_discrete_start
from pyro_hams.model.call import ModelCall
from pyro_hams.model.checks import (
    describe_piecewise_constant,
    refuse_random_density,
)
from pyro_hams.model.density import (
    Density,
    FunctionDensity,
    ModelDensity,
)
from pyro_hams.model.initial_points import StartSearch, add_starts, find_density_and_starts
from pyro_hams.model.layout import Conventions, Latent, Layout
from pyro_hams.model.parameter_checks import clear_check_cache
from pyro_hams.model.potential import PythonPotential, is_finite
from pyro_hams.model.recordings import Recordings
from pyro_hams.target.compatibility import warn_if_corrections_fail, warn_if_recorder_is_broken
from pyro_hams.target.gibbs_blocks import GibbsBlocks, find_gibbs_blocks
from pyro_hams.target.model_potential import ModelPotential
from pyro_hams.target.target import Target

_COSTLY_MODEL_WORK = 1e8  # A run of such a model in Python takes some hundredths of a second.


@dataclass(frozen=True)
class Source:
    """What the user gave a kernel to define the posterior."""

    model: Callable | None
    potential_fn: Callable | None
    init_strategy: Callable | None
    transforms: Mapping[str, Any] | None
    max_plate_nesting: int | None
    # The first run of the model has these, and ``discover`` adds what the model needs.
    conventions: Conventions = field(default=Conventions())


def prepare(
    source: Source,
    args: tuple,
    kwargs: Mapping[str, Any],
    initial_params: list[Mapping[str, Tensor]] | None,
    count: int,
    traced: bool,
    chains: int = 1,
) -> tuple[Target, Tensor]:
    """Return the target and ``count`` starts, the first of them for the ``chains``.

    Randomness comes from torch's global generator, since that is what models use.
    """
    clear_check_cache()
    if traced:
        warn_if_recorder_is_broken()
    if source.model is None:
        density, starts = _prepare_function(source, initial_params)
    else:
        warn_if_corrections_fail()
        call = ModelCall(
            source.model,
            args,
            kwargs,
            source.transforms or {},
            source.conventions,
        )
        search = StartSearch(
            source.init_strategy,
            source.max_plate_nesting,
            source.conventions.checks_sums_in_graph,
            _DiscreteRepair(may_compile=traced),
        )
        density, starts = find_density_and_starts(search, call, initial_params, chains, count)
    target = Target(ModelPotential(density, starts[0]))
    if traced:
        # The trace is checked at points near the starts. With discrete sites, one of them is near
        # the last start, which has other discrete values.
        far = starts[-1] if target.layout.has_discrete else starts[0]
        others = _perturb(target.layout, far, 1.0), _perturb(target.layout, starts[0], 0.01)
        target.model.try_tracing(torch.cat(others))
    try:
        starts = add_starts(target, target.layout, starts, count)
    except Exception as error:
        raise_if_interruption(error)
        if not initial_params:
            raise
    # This check comes last. It runs the model a varying number of times, which may advance the
    # generator and would otherwise change the starts.
    # A trace that matches other runs of the model has already passed it, as far as a costly model
    # can afford.
    if not (target.traced and target.model.python_work > _COSTLY_MODEL_WORK):
        refuse_random_density(target.density, starts[0])
    if target.density.piecewise_constant:
        warn(describe_piecewise_constant(target.density.piecewise_constant), SamplingWarning)
    return target, starts


def _prepare_function(
    source: Source, initial_params: list[Mapping[str, Tensor]] | None
) -> tuple[Density, Tensor]:
    """Return the density of a ``potential_fn``, and the ``initial_params`` as starts."""
    assert source.potential_fn is not None
    if not initial_params or not initial_params[0]:
        raise ValueError(
            "potential_fn needs initial_params: pass a dict of tensors to the MCMC driver"
        )
    first = sorted(initial_params[0].items())
    for name, value in first:
        if not (isinstance(value, Tensor) and value.is_floating_point()):
            raise ValueError(f"initial_params[{name!r}] must be a floating-point tensor")
    latents = tuple(Latent(name, value.shape, value.shape, value.dtype) for name, value in first)
    layout = Layout(latents, first[0][1].device)
    starts = torch.stack([layout.join(params).detach() for params in initial_params])
    density = FunctionDensity(source.potential_fn, layout)
    if not is_finite(*PythonPotential(density)(starts)).all():
        raise ModelError(
            "potential_fn or its gradient is not finite at initial_params. Start at a point "
            "where the density is positive."
        )
    return density, starts


class _DiscreteRepair:
    """Changes a start's discrete values, to try to reach a point of positive density.

    It caches the Gibbs blocks, since one search may need several repairs.
    """

    def __init__(self, may_compile: bool) -> None:
        self._may_compile = may_compile
        self._gibbs_blocks: dict[Layout, GibbsBlocks] = {}

    def __call__(self, density: ModelDensity, position: Tensor) -> Tensor:
        layout = density.layout
        if layout not in self._gibbs_blocks:
            energy = Recordings(density, position).try_energy()
            self._gibbs_blocks[layout] = find_gibbs_blocks(layout, energy)
        if (gibbs_blocks := self._gibbs_blocks[layout]).terms is None:
            return position
        if not self._may_compile:
            gibbs_blocks.terms.interpret()
        return repair_discrete_start(gibbs_blocks, position)


def _perturb(layout: Layout, position: Tensor, distance: float) -> Tensor:
    """Return one row: ``position`` with Gaussian noise added to its continuous coordinates."""
    return (position + distance * torch.randn_like(position) * ~layout.is_discrete)[None]
