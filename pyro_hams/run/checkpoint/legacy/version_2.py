"""Translate checkpoints of format version 2, and undo that version's reparameterization.

Everything here works on the stored JSON and arrays, so it does not depend on the sampler's types.
The attributes of ``reparam``, ``block`` and their parts are names in the stored files. The
arithmetic must stay exactly that of version 2.

That version first transformed the scale hyperparameters (its ``warp``). It then mapped one site, or
*block*, at a time, from standard normal coordinates to a Gaussian approximation of the block's
conditional posterior. The blocks "by precision" came first, whose curvature was stored in a fixed
basis. The blocks "by site" followed in the order in which the model draws them, since each takes
its prior's location and scale from a run of the model.
"""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as td
from torch.nn.functional import logsigmoid

from pyro_hams.model.call import LatentHandler
from pyro_hams.model.density import Density, ModelDensity, Site, evaluation_mode
from pyro_hams.model.probes import Probe

# This tolerance is in nats. Version 2's log(1 - p) was wrong by this much at a logit of 14.
_SLACK_IN_FLOAT32 = 0.1

# These constants were part of version 2's transforms, and must not change.
_LINEAR_BELOW, _MIN_CURVATURE_FRACTION, _LARGEST_FACTOR = -20.0, 1e-6, 1024
_LINKS = ([td.ExpTransform], [td.SigmoidTransform])


def upgrade_state(state: Mapping[str, Any]) -> dict[str, Any]:
    """Drop the reparameterization and the record of warm-up, which the sampler then makes anew."""
    # "stiffening" was a fit of the curvature to the position, which guided the step-size levels.
    # They are exact without it.
    kept = {k: v for k, v in state["fields"]["tuning"]["fields"].items() if k != "stiffening"}
    changed = {"warmup": None, "whitening": None, "tuning": {"type": "Tuning", "fields": kept}}
    return {"type": "State", "fields": {**state["fields"], **changed}}


def upgrade_probe(probe: Probe) -> Probe:
    """Keep only the probe's two points at which the chains stood, with more tolerance in float32.

    Version 2 kept torch's clamps on probabilities, which change a density in its tails and change
    its rounding everywhere.
    """
    slack = _SLACK_IN_FLOAT32 if probe.positions.dtype == np.float32 else probe.slack
    return Probe(probe.positions[:2], {name: at[:2] for name, at in probe.terms.items()}, slack)


def map_positions_to_model(
    state: Mapping[str, Any], arrays: Mapping[str, np.ndarray], density: Density, positions: Tensor
) -> Tensor:
    """Map rows from the coordinates of a stored ``state`` to the model's unconstrained ones."""
    reparam = _load(state["fields"].get("whitening"), arrays, positions.device)
    if reparam is None or not len(positions):
        return positions
    with evaluation_mode(gradient=False):
        return torch.stack([_map_to_model(reparam, density, row) for row in positions]).detach()


def _load(stored: Any, arrays: Mapping[str, np.ndarray], device: torch.device) -> Any:
    """Turn a stored tree into namespaces, whose attributes are the stored names of the fields."""
    if isinstance(stored, list):
        return [_load(item, arrays, device) for item in stored]
    if not isinstance(stored, dict):
        return stored
    if "array" in stored:
        return torch.tensor(arrays[stored["array"]], device=device)
    return SimpleNamespace(**{k: _load(v, arrays, device) for k, v in stored["fields"].items()})


def _map_to_model(reparam: Any, density: Density, position: Tensor) -> Tensor:
    """Map one position to the model's unconstrained coordinates, a block at a time."""
    position = _undo_scale_transform(reparam.warp, position) if reparam.warp else position
    latents, scales = {latent.name: latent for latent in density.layout.latents}, reparam.scales
    free = dict(zip(latents, position.split(density.layout.free_sizes), strict=True))
    stretched: dict[str, Tensor] = {}  # Later blocks see a non-centred site times its scale.
    waiting = {block.site: block for block in reparam.blocks if block.by_site}

    def apply(block: Any, prior: tuple[Tensor, Tensor] | None) -> None:
        selected = position[scales.coordinates]
        log_ratios = torch.where(scales.bounded, logsigmoid(selected), selected) - scales.reference
        given = block.given if waiting.keys().isdisjoint(block.given) or not prior else []
        parents = [stretched.get(name, free[name]) for name in given]
        curvature, gradient = _evaluate_quadratic(block, log_ratios, position, parents)
        factor = 1 if block.stretch is None else (block.stretch * log_ratios).sum().exp()
        if prior:
            loc, scale = (part.to(block.centre) for part in prior)
            gradient = factor * (gradient + curvature * (loc - block.centre))
            offsets = _map_block_by_site(scale, factor**2 * curvature, gradient, free[block.site])
        else:
            modes = free[block.site] * curvature.rsqrt() - gradient / curvature
            loc, offsets = (
                block.centre,
                _expand_in_basis(block.basis, modes) if block.basis else modes,
            )
        free[block.site] = loc + offsets
        stretched[block.site] = factor * free[block.site]

    def get_value(site: Site) -> Tensor:
        assert isinstance(density, ModelDensity)
        latent, bijection = latents[site["name"]], density.call.bijection(site)
        if block := waiting.pop(latent.name, None):
            apply(
                block,
                _read_prior(site) or _match_prior_moments(site["fn"], bijection, block.centre),
            )
        return bijection(free[latent.name].reshape(latent.free_shape).to(latent.dtype))

    for block in reparam.blocks:
        if not block.by_site:
            apply(block, None)
    position = torch.cat(list(free.values()))
    if waiting and isinstance(density, ModelDensity):
        density.call.trace(LatentHandler(get_value), density.plate_nesting)
    return torch.cat(list(free.values()))


def _undo_scale_transform(warp: Any, position: Tensor) -> Tensor:
    """Replace each stored coordinate ``u`` by ``sign * log(knee * ((1 + exp(u))**rate - 1))``."""
    source = position[warp.coordinates]
    near = source.clamp(min=_LINEAR_BELOW)
    exponent = -warp.rates * logsigmoid(-near)
    logarithm = warp.log_knees + exponent + (-(-exponent).expm1()).log() + (source - near)
    return position.index_put((warp.coordinates,), warp.signs * logarithm)


def _evaluate_quadratic(
    block: Any, log_ratios: Tensor, position: Tensor, parents: list[Tensor]
) -> tuple[Tensor, Tensor]:
    """Return the curvature of a block's energy, and its gradient at the block's centre."""
    weights = (block.powers * log_ratios).sum(1, keepdim=True).exp()
    total = block.centre.new_zeros(2, len(block.centre))
    for part in block.quadratics:
        curvature, gradient = part.curvature, part.gradient
        if parents:
            gradient = gradient + (torch.cat(parents) - block.given_centre) @ part.coupling
        if shapes := part.shapes:
            selected = position[shapes.coordinates]
            parameters = torch.where(
                shapes.rates > 0, (shapes.rates * selected).sigmoid(), selected
            )
            factors = torch.cat([selected.new_ones(1), parameters - shapes.reference])
            monomials = factors.outer(factors).flatten()
            curvature = (monomials @ curvature).maximum(
                _MIN_CURVATURE_FRACTION * curvature.abs().amax(0)
            )
            gradient = monomials @ gradient
        total += (weights * part.shares).sum(0) * torch.stack([curvature, gradient])
    return total[0], total[1]


def _expand_in_basis(basis: Any, modes: Tensor) -> Tensor:
    """Map a block's coefficients in its stored basis to offsets from its centre.

    A long latent field was cut into segments. Each segment is a linear function of the values at
    the cuts on either side of it and of its own coefficients.
    """
    coarse = basis.coarse @ modes[: len(basis.coarse)]
    if basis.segments is None:
        return coarse
    count, inputs, length = basis.segments.shape
    width = inputs - length
    cuts = coarse[: (count + 1) * width].view(-1, width)
    sources = torch.cat([cuts[:-1], cuts[1:], modes[len(coarse) :].view(count, -1)], 1)
    return torch.cat([(sources[:, None] @ basis.segments).flatten(), coarse[count * width :]])


def _map_block_by_site(
    scale: Tensor, curvature: Tensor, gradient: Tensor, source: Tensor
) -> Tensor:
    """Map standard normal coordinates to a block's offsets from its prior's location.

    The offsets are Gaussian, with the prior's precision plus ``curvature``. ``scale`` is the
    prior's vector of scales, or a stack of its Cholesky factors.
    """
    lower = scale if scale.dim() > 1 else scale[:, None, None]
    columns, solve = (*lower.shape[:2], 1), torch.linalg.solve_triangular
    precision = lower.mT @ (curvature.view(columns) * lower)
    precision.diagonal(0, 1, 2).add_(1)
    root = torch.linalg.cholesky(precision)
    shift = solve(root, lower.mT @ gradient.view(columns), upper=False)
    return (lower @ solve(root.mT, source.view(columns) - shift, upper=True)).flatten()


def _read_prior(site: Site) -> tuple[Tensor, Tensor] | None:
    """Return the prior's location and scale in flat coordinates, if version 2 knew its family."""
    fn, shape = _unwrap_independent(site["fn"]), site["fn"].shape()
    is_weighted = isinstance(site["scale"], Tensor) or site["scale"] != 1
    if is_weighted or not (site["mask"] is None or site["mask"] is True):
        return None
    if isinstance(fn, td.MultivariateNormal):
        if (size := shape[-1]) > _LARGEST_FACTOR:
            return None
        factors = fn.scale_tril.expand(*shape, size).reshape(-1, size, size)
        return fn.loc.expand(shape).flatten(), factors
    if isinstance(fn, td.Gamma):
        loc, scale = (fn.concentration / fn.rate).log(), fn.concentration.rsqrt()
    elif isinstance(fn, td.Beta):
        successes, failures = fn.concentration1, fn.concentration0
        loc, scale = (successes / failures).log(), (1 / successes + 1 / failures).sqrt()
    else:
        if isinstance(fn, td.TransformedDistribution) and [*map(type, fn.transforms)] in _LINKS:
            fn = _unwrap_independent(fn.base_dist)
        has_both = all(isinstance(vars(fn).get(name), Tensor) for name in ("loc", "scale"))
        if not has_both or fn.support is not td.constraints.real:
            return None
        loc, scale = fn.loc, fn.scale
    return loc.expand(shape).flatten(), scale.expand(shape).flatten()


def _match_prior_moments(fn: Any, bijection: td.Transform, centre: Tensor) -> tuple[Tensor, Tensor]:
    """Approximate a prior's location and scale from its mean and standard deviation.

    This serves a site to which a Python branch has given a family that ``_read_prior`` does not
    know.
    """
    try:
        mean, spread = fn.mean.expand(fn.shape()), fn.stddev.expand(fn.shape())
    except NotImplementedError:
        return centre, torch.ones_like(centre)
    while isinstance(bijection, td.transforms.IndependentTransform):
        bijection = bijection.base_transform
    loc = bijection.inv(mean)
    scale = (spread / bijection.log_abs_det_jacobian(loc, mean).exp()).flatten()
    is_known = scale.isfinite() & (scale > 0)
    return torch.where(is_known, loc.flatten(), centre), torch.where(is_known, scale, 1)


def _unwrap_independent(fn: Any) -> Any:
    while isinstance(fn, td.Independent):
        fn = fn.base_dist
    return fn
