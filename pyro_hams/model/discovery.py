"""Run a model to find its sites, and refuse those that no gradient sampler can draw."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.utils._pytree import tree_leaves

from pyro_hams.errors import ModelError
from pyro_hams.model.density import (
    Call,
    LatentHandler,
    ModelDensity,
    Site,
    evaluating,
    gradient_of,
    is_discrete_latent,
    log_prob,
    parameter_like,
    sample_sites,
    scored_sites,
)
from pyro_hams.model.layout import Latent, Layout

Draw = Callable[[Tensor], Tensor]
"""Returns unconstrained coordinates shaped like its argument."""


def discover(
    call: Call,
    draw: Draw,
    init_strategy: Callable | None,
    given: Mapping[str, Tensor],
    max_plate_nesting: int | None,
) -> tuple[ModelDensity, Tensor]:
    """Run the model once. Return its density and the position visited.

    A site takes its coordinates from ``given``, else from ``init_strategy``, else from ``draw``.
    """
    latents: list[Latent] = []
    free: dict[str, Tensor] = {}

    def choose(site: Site) -> Tensor:
        _refuse_unless_continuous(site)
        name, shape, bijection = site["name"], site["fn"].shape(), call.bijection(site)
        like = _like(site, call).new_empty(bijection.inverse_shape(shape))
        if name in given:
            free[name] = _given_coordinates(name, given[name], like)
        elif (value := _by_strategy(init_strategy, site)) is not None:
            free[name] = bijection.inv(torch.as_tensor(value).to(like).expand(shape))
        else:
            free[name] = draw(like)
        latents.append(Latent(name, shape, like.shape, like.dtype))
        return bijection(free[name])

    with evaluating(gradient=False):
        trace = call.trace(WithoutEnumeration(choose))
        discrete = [site for site in sample_sites(trace) if is_discrete_latent(site)]
        plate_nesting = _plate_nesting(trace, max_plate_nesting) if discrete else None
    if not sum(latent.free_shape.numel() for latent in latents):
        raise ModelError(
            "The model has no continuous latent site to sample. Check that a site is left "
            "without obs=; for discrete sites alone, use pyro.infer.infer_discrete."
        )
    names = frozenset(site["name"] for site in discrete)
    if unknown := sorted(given.keys() - free.keys()):
        raise ValueError(
            f"initial_params has {unknown}, but the continuous latent sites are {sorted(free)}"
        )
    device = max((value.device for value in free.values()), key=lambda d: d.type != "cpu")
    layout = Layout(tuple(sorted(latents, key=lambda latent: latent.name)), device)
    density = ModelDensity(call, layout, names, plate_nesting)
    return density, layout.join(free)


def with_idle_entries(density: ModelDensity, positions: Tensor) -> ModelDensity:
    """Find latent entries that are masked out and unused, as padding and ``obs_mask`` leave."""
    idle: dict[str, Tensor] = {}
    for position in positions:
        with evaluating(gradient=True):
            trace, _ = density.run(position.clone().requires_grad_())
            masked = list(_partly_masked_latents(density, trace))
            if not masked:
                return density
            total = sum((log_prob(site).sum() for site in scored_sites(trace)), position.sum())
            for site, is_out in masked:
                gradient = gradient_of(total, site["value"], retain_graph=True)
                unused = (gradient == 0).reshape((*is_out.shape, -1)).all(-1)
                idle[site["name"]] = idle.get(site["name"], is_out) & unused
    return replace(density, idle={name: mask for name, mask in idle.items() if mask.any()})


def _partly_masked_latents(density: ModelDensity, trace: Any) -> Iterator[tuple[Site, Tensor]]:
    for latent in density.layout.latents:
        site = trace.nodes[latent.name]
        masks = [
            m for m in (site["mask"], getattr(site["fn"], "_mask", None)) if torch.is_tensor(m)
        ]
        batch_shape = site["fn"].batch_shape
        if masks and torch.broadcast_shapes(masks[0].shape, batch_shape) == batch_shape:
            yield site, ~masks[0].expand(batch_shape)


class WithoutEnumeration(LatentHandler):
    """Gives each discrete site its first value, and refuses sites that MCMC cannot handle."""

    def _pyro_sample(self, site: Site) -> None:
        if site_is_subsample(site):
            plate = site["fn"]
            if site["value"] is None and (plate.subsample_size or plate.size) < plate.size:
                raise ModelError(
                    f"Plate {site['name']!r} draws a random subsample, so the density differs from "
                    "run to run. Remove subsample_size: MCMC needs all the data at every step."
                )
        elif site["value"] is None and is_discrete_latent(site):
            site["value"] = _first_of_support(site)
        super()._pyro_sample(site)


def _first_of_support(site: Site) -> Tensor:
    if site["infer"].get("enumerate", "parallel") != "parallel" or "num_samples" in site["infer"]:
        raise ModelError(
            f"Discrete site {site['name']!r} must be summed out in parallel. Remove its "
            "infer= argument, or set infer={'enumerate': 'parallel'}."
        )
    try:
        return site["fn"].enumerate_support(expand=True)[0]
    except NotImplementedError as error:
        raise _not_summable(site) from error


def _refuse_unless_continuous(site: Site) -> None:
    if not hasattr(site["fn"], "support"):
        raise ModelError(
            f"Site {site['name']!r} needs a distribution with a density and a support."
        )
    try:
        is_discrete = site["fn"].support.is_discrete
    except NotImplementedError:
        is_discrete = False
    if is_discrete:
        raise _not_summable(site)


def _not_summable(site: Site) -> ModelError:
    return ModelError(
        f"Site {site['name']!r} is discrete and cannot be summed out, so no gradient sampler can "
        "draw it. Observe it, or give it a finite support (Categorical, Bernoulli) inside "
        "pyro.plate and not to_event, or use a continuous distribution."
    )


def _plate_nesting(trace: Any, declared: int | None) -> int:
    """The dimensions that plates use. Enumeration would mistake any other for its own."""
    deepest = 0
    for site in scored_sites(trace):
        dims = {frame.dim for frame in site["cond_indep_stack"] if frame.vectorized}
        deepest = max(deepest, -min(dims, default=0))
        value_dims = site["value"].dim() - len(site["fn"].event_shape)
        shape = torch.broadcast_shapes(site["fn"].batch_shape, site["value"].shape[:value_dims])
        if any(size > 1 and dim not in dims for dim, size in enumerate(shape, -len(shape))):
            raise ModelError(
                f"Site {site['name']!r} has batch shape {tuple(shape)} with a dimension outside "
                "any plate, in a model whose discrete sites are summed out. Put it in a "
                "pyro.plate, or declare the dimension with .to_event(1)."
            )
    return max(deepest, declared or 0)


def _like(site: Site, call: Call) -> Tensor:
    """A tensor with the dtype and device of the site. An improper prior follows the data."""
    if (like := parameter_like(site["fn"])) is not None:
        return like
    data = tree_leaves((call.args, dict(call.kwargs)))
    return next((t for t in data if torch.is_tensor(t) and t.is_floating_point()), torch.empty(0))


def _by_strategy(init_strategy: Callable | None, site: Site) -> Tensor | None:
    try:
        return None if init_strategy is None else init_strategy(site)
    except NotImplementedError:  # Most strategies sample the prior, which may be improper.
        return None


def _given_coordinates(name: str, value: Any, like: Tensor) -> Tensor:
    value = torch.as_tensor(value).detach().to(like)
    if value.squeeze().shape != like.squeeze().shape:
        raise ValueError(
            f"initial_params[{name!r}] has shape {tuple(value.shape)} for each chain, but the "
            f"site's unconstrained shape is {tuple(like.shape)}"
        )
    return value.reshape(like.shape)
