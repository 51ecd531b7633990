"""The Python model, or a bare potential function, evaluated at one flat position."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import config_enumerate
from pyro.infer.mcmc.util import TraceEinsumEvaluator
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Transform, biject_to

from pyro_hams.errors import ModelError
from pyro_hams.model.layout import Layout
from pyro_hams.model.validity import (
    OUTSIDE_SUPPORT,
    conditions,
    enclosing_support,
    has_inexact_support,
)

Site = dict[str, Any]
_FIXED_SITES = "Every run of the model must sample the same latent sites, in the same shapes"


@dataclass(frozen=True)
class Call:
    """A model with its arguments. ``transforms`` map values to unconstrained coordinates."""

    model: Callable
    args: tuple
    kwargs: Mapping[str, Any]
    transforms: Mapping[str, Transform] = field(default_factory=dict)

    def trace(self, handler: Messenger, plate_nesting: int | None = None) -> Any:
        """Run under ``handler``. With ``plate_nesting``, discrete sites are enumerated."""
        model = self.model
        if plate_nesting is not None:
            model = poutine.enum(config_enumerate(model), first_available_dim=-1 - plate_nesting)
        with poutine.block(), poutine.trace() as tracer, handler:
            model(*self.args, **self.kwargs)
        return tracer.trace

    def bijection(self, site: Site) -> Transform:
        """The map onto the support as it is in this run, which may depend on other latents."""
        if site["name"] in self.transforms:
            return self.transforms[site["name"]].inv
        try:
            return biject_to(enclosing_support(site["fn"].support))
        except NotImplementedError as error:
            raise no_bijection(site) from error


class LatentHandler(Messenger):
    """Gives each continuous latent site the value that ``choose`` returns."""

    def __init__(self, choose: Callable[[Site], Tensor]) -> None:
        super().__init__()
        self.choose = choose

    def _pyro_sample(self, site: Site) -> None:
        if site["value"] is not None:
            if isinstance(site["value"], np.ndarray | np.generic | list | tuple | float | int):
                site["value"] = torch.as_tensor(site["value"])
        elif isinstance(unwrapped(site["fn"]), dist.Delta):
            site["value"] = site["fn"].rsample()
            site["infer"] = {**site["infer"], "_deterministic": True}
        elif not site_is_subsample(site) and not is_enumerable(site):
            site["value"] = self.choose(site)


@dataclass(frozen=True)
class ModelDensity:
    """A Pyro model.

    ``discrete`` names the sites that are summed out. ``idle`` marks entries of latent sites
    that nothing depends on; they get a standard normal, since a flat density never settles.
    """

    call: Call
    layout: Layout
    discrete: frozenset[str] = frozenset()
    plate_nesting: int | None = None
    idle: Mapping[str, Tensor] = field(default_factory=dict)

    def __call__(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """Return the energy, and the flat values of the latent sites."""
        trace, log_density = self.run(position)
        sites = list(scored_sites(trace))
        if self.discrete:
            log_density = log_density + self._summed_out(trace, sites)
        else:
            for site in sites:
                log_density = log_density + log_prob(site).sum(dtype=log_density.dtype)
                for _, holds in self.conditions(site):
                    log_density = log_density + torch.where(holds.all(), 0.0, -torch.inf)
        values = {latent.name: trace.nodes[latent.name]["value"] for latent in self.layout.latents}
        return -log_density, self.layout.join(values).detach()

    def run(self, position: Tensor) -> tuple[Any, Tensor]:
        """Return the model's trace at ``position``, and the log Jacobian of the transforms."""
        unvisited = self.layout.split_position(position)
        shapes = {latent.name: latent.shape for latent in self.layout.latents}
        terms = [position.new_zeros((), dtype=self.layout.energy_dtype)]

        def constrain(site: Site) -> Tensor:
            name = site["name"]
            if name not in unvisited:
                raise structure_changed(name, "appears in some runs of the model only")
            if site["fn"].shape() != shapes[name]:
                raise structure_changed(name, "changes shape, or depends on a discrete site")
            free, bijection = unvisited.pop(name), self.call.bijection(site)
            value = bijection(free)
            terms.append(self._log_jacobian(site, bijection, free, value))
            return value

        trace = self.call.trace(LatentHandler(constrain), self.plate_nesting)
        discrete = {site["name"] for site in sample_sites(trace) if is_discrete_latent(site)}
        for name in sorted(unvisited.keys() | (discrete ^ self.discrete)):
            raise structure_changed(name, "appears in some runs of the model only")
        return trace, sum(terms[1:], terms[0])

    def unconstrain(self, values: Mapping[str, Tensor]) -> Tensor:
        """The position at which the latent sites have these values."""
        free = {}

        def invert(site: Site) -> Tensor:
            free[site["name"]] = self.call.bijection(site).inv(values[site["name"]])
            return values[site["name"]]

        self.call.trace(LatentHandler(invert), self.plate_nesting)
        return self.layout.join(free)

    def conditions(self, site: Site) -> Iterator[tuple[str, Tensor]]:
        """What must hold, wherever ``site`` is not masked, for its density to be positive."""
        may_leave_support = (
            site["is_observed"]
            or site["name"] in self.call.transforms
            or has_inexact_support(site["fn"])
        )
        value = site["value"].detach() if may_leave_support else None
        for subject, holds in conditions(site["fn"], value):
            yield subject, holds | ~site["mask"] if isinstance(site["mask"], Tensor) else holds

    def _log_jacobian(
        self, site: Site, bijection: Transform, free: Tensor, value: Tensor
    ) -> Tensor:
        try:
            terms = bijection.log_abs_det_jacobian(free, value)
        except NotImplementedError as error:
            raise no_bijection(site) from error
        if (idle := self.idle.get(site["name"])) is not None:
            normal = -free.square().reshape((*terms.shape, -1)).sum(-1) / 2
            extra_dims = (1,) * (terms.dim() - idle.dim())
            terms = torch.where(idle.reshape(idle.shape + extra_dims), normal, terms)
        return terms.sum(dtype=self.layout.energy_dtype)

    def _summed_out(self, trace: Any, sites: list[Site]) -> Tensor:
        scored = {site["name"] for site in sites}
        for site in list(sample_sites(trace, with_plates=True)):
            if site["name"] not in scored and not is_discrete_latent(site):
                trace.remove_node(site["name"])
                continue
            terms = log_prob(site).to(self.layout.energy_dtype)
            for _, holds in self.conditions(site):
                terms = torch.where(holds, terms, -torch.inf)
            site["log_prob"] = site["unscaled_log_prob"] = terms
        return TraceEinsumEvaluator(trace, True, self.plate_nesting).log_prob(trace)


@dataclass(frozen=True)
class FunctionDensity:
    """A user's ``potential_fn``, whose parameters are their own unconstrained coordinates."""

    potential_fn: Callable[[dict[str, Tensor]], Tensor]
    layout: Layout

    def __call__(self, position: Tensor) -> tuple[Tensor, Tensor]:
        energy = self.potential_fn(self.layout.split_position(position))
        if not isinstance(energy, Tensor) or energy.numel() != 1:
            found = tuple(energy.shape) if isinstance(energy, Tensor) else type(energy).__name__
            raise ModelError(f"potential_fn must return a tensor with one element; got {found}")
        return energy.reshape(()).to(self.layout.energy_dtype), position.detach()

    def unconstrain(self, values: Mapping[str, Tensor]) -> Tensor:
        return self.layout.join(values)


Density = ModelDensity | FunctionDensity


@contextmanager
def evaluating(gradient: bool) -> Iterator[None]:
    """The modes in which a model runs, whatever those of the caller."""
    with (
        pyro.validation_enabled(False),
        torch.inference_mode(False),
        torch.set_grad_enabled(gradient),
    ):
        yield


def differentiate(density: Density, position: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the energy, its gradient and the latent values. The model's errors pass through."""
    with evaluating(gradient=True):
        position = position.clone().requires_grad_()
        energy, values = density(position)
        return energy.detach(), gradient_of(energy, position), values


def gradient_of(total: Tensor, position: Tensor, retain_graph: bool = False) -> Tensor:
    if not total.requires_grad:
        return torch.zeros_like(position)
    return torch.autograd.grad(total, position, materialize_grads=True, retain_graph=retain_graph)[
        0
    ]


def means_zero_density(error: Exception) -> bool:
    """Whether an error is a failed factorisation, or a distribution refusing its parameters."""
    refusal = str(error).startswith(("Expected parameter", "Expected value argument"))
    return isinstance(error, torch.linalg.LinAlgError) or (
        isinstance(error, ValueError) and refusal
    )


def sample_sites(trace: Any, with_plates: bool = False) -> Iterator[Site]:
    for site in trace.nodes.values():
        if site["type"] == "sample" and (with_plates or not site_is_subsample(site)):
            yield site


def scored_sites(trace: Any) -> Iterator[Site]:
    """The sites that add to the density: not deterministic ones, nor flat priors."""
    for site in sample_sites(trace):
        if site["mask"] is not False and getattr(site["fn"], "_mask", True) is not False:
            yield site


def log_prob(site: Site) -> Tensor:
    """The site's log density, masked and scaled, before any sum."""
    fn, value = site["fn"], site["value"]
    try:
        terms = fn.log_prob(value, *site["args"], **site["kwargs"])
    except (RuntimeError, ValueError, IndexError) as error:
        # A label beyond the last class, for one, fails as an index.
        if any(s == OUTSIDE_SUPPORT and not holds.all() for s, holds in conditions(fn, value)):
            raise ValueError(
                f"Expected value argument of {site['name']!r} in its support"
            ) from error
        like = parameter_like(fn)
        if like is None or like.dtype == value.dtype or means_zero_density(error):
            error.add_note(f"Raised by the density of site {site['name']!r}.")
            raise
        # Integer or boolean data, or data in the other precision.
        return log_prob({**site, "value": value.to(like)})
    return dist.util.scale_and_mask(terms, site["scale"], site["mask"])


def parameter_like(fn: Any) -> Tensor | None:
    """The widest real tensor in a distribution. It gives the dtype and device of a draw."""
    found = []
    for part in vars(fn).values():
        if isinstance(part, torch.distributions.Distribution):
            part = parameter_like(part)
        if isinstance(part, Tensor) and part.is_floating_point():
            found.append(part)
    return max(found, key=lambda tensor: tensor.dtype.itemsize, default=None)


def unwrapped(fn: Any) -> Any:
    while isinstance(fn, torch.distributions.Independent | dist.MaskedDistribution):
        fn = fn.base_dist
    return fn


def is_enumerable(site: Site) -> bool:
    return bool(getattr(site["fn"], "has_enumerate_support", False))


def is_discrete_latent(site: Site) -> bool:
    return not site["is_observed"] and is_enumerable(site)


def no_bijection(site: Site) -> ModelError:
    return ModelError(
        f"Site {site['name']!r} has the support {site['fn'].support}, for which Pyro has no "
        "bijection with a Jacobian. Write it as a function of sites that have one (a covariance "
        "as scales and LKJCholesky, a direction with ProjectedNormalReparam), or pass transforms=."
    )


def structure_changed(name: str, how: str) -> ModelError:
    return ModelError(
        f"Site {name!r} {how}. {_FIXED_SITES}: sample it always, and choose whether to use it "
        "with torch.where."
    )
