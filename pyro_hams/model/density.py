"""Evaluate a Pyro model, or a user's potential function, in Python at one flat position.

The energy is minus the log joint density in unconstrained coordinates: the sites' log densities
plus the log Jacobians of their transforms, with the enumerated discrete sites marginalized. It is
infinite where a parameter is invalid or a value lies outside its support. The compiler traces this
code, so it is also the reference that compiled code is checked against.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import IndependentTransform, Transform
from torch.distributions.transforms import identity_transform

from pyro_hams.errors import ModelError
from pyro_hams.model.call import LatentHandler, ModelCall, make_no_bijection_error
from pyro_hams.model.distribution_utils import find_widest_parameter, unwrap
from pyro_hams.model.enumeration import variable_elimination
from pyro_hams.model.layout import Layout
from pyro_hams.model.parameter_checks import Condition, iter_parameter_conditions
from pyro_hams.model.sites import (
    Site,
    is_discrete,
    is_marginalized,
    is_scored,
    iter_sample_sites,
    iter_scored_sites,
    log_prob,
    means_zero_density,
    unweighted_log_prob,
)
from pyro_hams.model.stacking import stack_alike_sites
from pyro_hams.model.transforms.supports import has_inexact_support, in_support, is_restricted

__all__ = [
    "Density",
    "FunctionDensity",
    "LatentHandler",
    "ModelCall",
    "ModelDensity",
    "Site",
    "compute_gradient",
    "differentiate",
    "evaluation_mode",
    "find_widest_parameter",
    "iter_sample_sites",
    "iter_scored_sites",
    "log_prob",
    "make_structure_error",
    "means_zero_density",
    "unwrap",
]

OUTSIDE_SUPPORT = "support"
_FIXED_SITES = "Every run of the model must sample the same latent sites, in the same shapes"


@dataclass(frozen=True)
class ModelDensity:
    """The potential energy of a Pyro model.

    ``discrete`` names the discrete sites that are marginalized. The other discrete sites are
    sampled, and so are in the ``layout``. ``plate_nesting`` counts the dimensions that plates use,
    and is None if nothing is marginalized.

    ``unused_entries`` marks, by site, the latent entries that have no prior and that nothing
    depends on. Their coordinates get a standard normal density, since a chain would drift for ever
    on a flat one.

    ``piecewise_constant`` names the sites in which the likelihood is piecewise constant. ``scored``
    names the sites that contributed to the density in the first run.
    """

    call: ModelCall
    layout: Layout
    discrete: frozenset[str] = frozenset()
    plate_nesting: int | None = None
    unused_entries: Mapping[str, Tensor] = field(default_factory=dict)
    piecewise_constant: tuple[str, ...] = ()
    scored: tuple[str, ...] = ()

    def __call__(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """Return the energy, and the flat values of the latent sites."""
        return self.evaluate_with_terms(position)[:2]

    def evaluate_with_terms(self, position: Tensor) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """Return the energy, the flat latent values and the terms of the log density.

        The terms are keyed by site, and the sum of the log Jacobians has the key ``""``.
        """
        trace, log_jacobian = self.run(position)
        values = {latent.name: trace.nodes[latent.name]["value"] for latent in self.layout.latents}
        total, terms = self._compute_log_joint_and_terms(trace, log_jacobian)
        return -total, self.layout.join(values).detach(), {"": log_jacobian, **terms}

    def run(self, position: Tensor) -> tuple[Any, Tensor]:
        """Return the model's trace at ``position``, and the log Jacobian of the transforms."""
        unvisited = self.layout.split_position(position)
        terms = [position.new_zeros((), dtype=self.layout.energy_dtype)]

        def constrain(site: Site) -> Tensor:
            name = site["name"]
            if name not in unvisited:
                raise make_structure_error(name, "appears in some runs of the model only")
            if not self._has_expected_shape(site):
                raise make_structure_error(name, "changes shape")
            free, bijection = unvisited.pop(name), _unwrap_transform(self.call.bijection(site))
            if bijection is identity_transform and name not in self.unused_entries:
                return free
            value = bijection(free)
            if value.shape != self.layout.shapes[name]:
                raise make_structure_error(name, "has a support that depends on a discrete site")
            site["log_jacobian"] = self._log_jacobian(site, bijection, free, value)
            terms.append(site["log_jacobian"])
            return value

        trace = self.call.trace(LatentHandler(constrain), self.plate_nesting)
        discrete = {site["name"] for site in iter_sample_sites(trace) if is_marginalized(site)}
        for name in sorted(unvisited.keys() | (discrete ^ self.discrete)):
            raise make_structure_error(name, "appears in some runs of the model only")
        return trace, sum(terms[1:], terms[0])

    def log_joint(self, trace: Any, log_jacobian: Tensor) -> Tensor:
        """Return the log density of the result of ``run``, with discrete sites marginalized."""
        return self._compute_log_joint_and_terms(trace, log_jacobian)[0]

    def _compute_log_joint_and_terms(
        self, trace: Any, log_jacobian: Tensor
    ) -> tuple[Tensor, dict[str, Tensor]]:
        if self.discrete:
            roots, _ = variable_elimination.eliminate(self.factors(trace))
            terms = {root.site: variable_elimination.sum_factor(root) for root in roots}
            return sum(terms.values(), log_jacobian), terms
        total, terms, conditions = log_jacobian, {}, []
        for members, site in stack_alike_sites(
            iter_scored_sites(trace), apart=self.call.transforms
        ):
            conditions += [condition.holds.all() for condition in self.conditions(site)]
            entries = log_prob(site)
            total = total + (subtotal := entries.sum(dtype=total.dtype))
            if len(members) == 1:
                terms[site["name"]] = subtotal
            else:
                by_site = entries.detach().reshape(len(members), -1).sum(1, dtype=total.dtype)
                terms.update(zip((each["name"] for each in members), by_site, strict=True))
        if conditions:
            total = torch.where(reduce(torch.logical_and, conditions), total, -torch.inf)
        return total, terms

    def log_density_by_site(self, position: Tensor) -> dict[str, Tensor]:
        """Return each site's log density plus its log Jacobian. They sum to minus the energy.

        Sites that marginalization couples have a single entry, named after one of the discrete
        sites.
        """
        trace, _ = self.run(position)
        if self.discrete:
            roots, _ = variable_elimination.eliminate(self.factors(trace))
            found = {factor.site: variable_elimination.sum_factor(factor) for factor in roots}
        else:
            found = {site["name"]: self._sum_log_prob(site) for site in iter_scored_sites(trace)}
        for site in iter_sample_sites(trace):
            if "log_jacobian" in site:
                found[site["name"]] = found.get(site["name"], 0) + site["log_jacobian"]
        return {name: found[name].detach() for name in sorted(found)}

    def factors(self, trace: Any) -> list[variable_elimination.Factor]:
        """Convert the sites of an enumerated trace into factors for variable elimination."""
        sites = [s for s in iter_sample_sites(trace) if is_scored(s) or is_marginalized(s)]
        nesting, found = self.plate_nesting or 0, {}
        for group in stack_alike_sites(sites, nesting, self.call.transforms):
            terms = group.add_member_dim(self._score_enumerated(group.site))
            for factor in variable_elimination.make_factors(group.members, terms, nesting):
                found[factor.site] = factor
        return [found[site["name"]] for site in sites]

    def _score_enumerated(self, site: Site) -> Tensor:
        """Return the masked but unweighted log density of a site in an enumerated trace."""
        # One value of a discrete site may exclude an observation that another allows.
        restrict_to_support = self._may_leave_support(site) and not is_discrete(site)
        restrict_to_support = restrict_to_support and is_restricted(site["fn"])
        conditions = list(self.conditions(site, support=not restrict_to_support))
        terms = unweighted_log_prob(site, restrict_to_support).to(
            self.layout.device, self.layout.energy_dtype
        )
        terms = dist.util.scale_and_mask(terms, mask=site["mask"])
        # A parameter that depends on continuous latents must be valid for every enumerated value,
        # as it must be for every component of any other mixture.
        for _, holds, depends_on_latents in conditions:
            for _ in range(holds.dim() - (self.plate_nesting or 0) if depends_on_latents else 0):
                holds = holds.all(0)
            terms = torch.where(holds, terms, -torch.inf)
        return terms

    def unconstrain(self, values: Mapping[str, Tensor]) -> Tensor:
        """Return a position at which the latent sites have these values."""
        free = {}

        def invert(site: Site) -> Tensor:
            free[site["name"]] = self.call.bijection(site).inv(values[site["name"]])
            return values[site["name"]]

        self.call.trace(LatentHandler(invert), self.plate_nesting)
        return self.layout.join(free).detach()

    def conditions(self, site: Site, support: bool = True) -> Iterator[Condition]:
        """Yield the conditions that the unmasked entries of ``site`` need for a positive density.

        The subject of each is the name of a parameter, or ``OUTSIDE_SUPPORT`` for the check of the
        site's value. That check is left out if ``support`` is false.
        """
        found = list(iter_parameter_conditions(site["fn"]))
        if support and self._may_leave_support(site):
            inside = in_support(site["fn"], site["value"])
            found += [] if inside is None else [Condition(OUTSIDE_SUPPORT, inside)]
        mask = site["mask"]
        for each in found if mask is not False else ():
            yield each._replace(holds=each.holds | ~mask) if isinstance(mask, Tensor) else each

    @property
    def piecewise_constant_mask(self) -> Tensor | None:
        """A mask of the coordinates of the piecewise constant sites, or None if there are none."""
        if not self.piecewise_constant:
            return None
        flags = [latent.name in self.piecewise_constant for latent in self.layout.latents]
        sizes = torch.tensor(self.layout.free_sizes, device="cpu")
        return torch.tensor(flags, device="cpu").repeat_interleave(sizes).to(self.layout.device)

    def _sum_log_prob(self, site: Site) -> Tensor:
        conditions = list(self.conditions(site))
        total = log_prob(site).sum(dtype=self.layout.energy_dtype)
        for condition in conditions:
            total = torch.where(condition.holds.all(), total, -torch.inf)
        return total

    def _may_leave_support(self, site: Site) -> bool:
        """Whether the value needs a check, since no transform of ours keeps it in the support."""
        return (
            site["is_observed"]
            or site["name"] in self.call.transforms
            or has_inexact_support(site["fn"])
        )

    def _has_expected_shape(self, site: Site) -> bool:
        """Whether the site's distribution has the shape that the layout records.

        A prior that depends on a marginalized site has extra dimensions to the left of the plates,
        and these are ignored.
        """
        found, shape = site["fn"].shape(), self.layout.shapes[site["name"]]
        if found == shape or self.plate_nesting is None:
            return found == shape
        kept = self.plate_nesting + len(site["fn"].event_shape)
        return (1,) * (kept - len(shape)) + shape == found[max(len(found) - kept, 0) :]

    def _log_jacobian(
        self, site: Site, bijection: Transform, free: Tensor, value: Tensor
    ) -> Tensor:
        """Return the site's log Jacobian, with a standard normal in its place at unused entries."""
        try:
            terms = bijection.log_abs_det_jacobian(free, value)
        except NotImplementedError as error:
            raise make_no_bijection_error(site) from error
        if (unused_entries := self.unused_entries.get(site["name"])) is not None:
            normal = -free.square().reshape((*terms.shape, -1)).sum(-1) / 2
            extra_dims = (1,) * (terms.dim() - unused_entries.dim())
            terms = torch.where(
                unused_entries.reshape(unused_entries.shape + extra_dims), normal, terms
            )
        return terms.sum(dtype=self.layout.energy_dtype)


@dataclass(frozen=True)
class FunctionDensity:
    """A user's ``potential_fn``. Its parameters are unconstrained, so it needs no transforms."""

    potential_fn: Callable[[dict[str, Tensor]], Tensor]
    layout: Layout
    piecewise_constant: tuple[str, ...] = ()
    piecewise_constant_mask: None = None

    def __call__(self, position: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():  # The function may take derivatives of its own.
            tracked = position if position.requires_grad else position.clone().requires_grad_()
            energy = self.potential_fn(self.layout.split_position(tracked))
        if not isinstance(energy, Tensor) or energy.numel() != 1:
            found = tuple(energy.shape) if isinstance(energy, Tensor) else type(energy).__name__
            raise ModelError(f"potential_fn must return a tensor with one element; got {found}")
        energy = energy.reshape(()).to(self.layout.energy_dtype)
        return energy if torch.is_grad_enabled() else energy.detach(), position.detach()

    def log_density_by_site(self, position: Tensor) -> dict[str, Tensor]:
        return {"potential_fn": -self(position)[0].detach()}

    def unconstrain(self, values: Mapping[str, Tensor]) -> Tensor:
        return self.layout.join(values)


Density = ModelDensity | FunctionDensity


@contextmanager
def evaluation_mode(gradient: bool) -> Iterator[None]:
    """Set the modes in which a model is evaluated, whatever the caller's are.

    Pyro's validation is off, because an invalid parameter must give zero density and not an error.
    """
    with (
        pyro.validation_enabled(False),
        torch.inference_mode(False),
        torch.set_grad_enabled(gradient),
    ):
        yield


def differentiate(density: Density, position: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the energy, its gradient and the latent values. The model's errors pass through."""
    with evaluation_mode(gradient=True):
        position = position.clone().requires_grad_()
        energy, values = density(position)
        return energy.detach(), compute_gradient(energy, position), values


def compute_gradient(total: Tensor, position: Tensor, retain_graph: bool = False) -> Tensor:
    """Return the gradient of ``total``, which is zero if it does not depend on ``position``."""
    if not total.requires_grad:
        return torch.zeros_like(position)
    return torch.autograd.grad(total, position, materialize_grads=True, retain_graph=retain_graph)[
        0
    ]


def make_structure_error(name: str, how: str) -> ModelError:
    """Return the error for a model whose latent sites differ from run to run."""
    return ModelError(
        f"Site {name!r} {how}. {_FIXED_SITES}: sample it always, and choose whether to use it "
        "with torch.where."
    )


def _unwrap_transform(bijection: Transform) -> Transform:
    """Strip ``IndependentTransform``, so that the log Jacobian is not summed over the event."""
    while isinstance(bijection, IndependentTransform):
        bijection = bijection.base_transform
    return bijection
