"""Check, while a run goes on, that the reparameterization cuts nothing off the posterior.

A chain cannot reveal a region that it cannot enter. So the check moves the hyperparameters well
beyond the chains' positions, holds the latent field fixed, and maps each such point to the
sampler's coordinates and back. The round trip fails where, for example, the transform gives NaN. A
failure counts only if the model's own energy shows that the point is within a chain's reach.
"""

import numpy as np
import torch
from torch import Tensor

from pyro_hams import thresholds
from pyro_hams.mcmc.discrete.updates import init_proposal_scale, propose
from pyro_hams.mcmc.dynamics.step import MAX_ENERGY_ERROR, LinearMap
from pyro_hams.target.target import Target


def find_failing_sites(
    target: Target,
    positions: Tensor,
    preconditioner: LinearMap,
    count: int,
    generator: np.random.Generator,
) -> list[str]:
    """Return the sites that a round trip fails to restore, at ``count`` points near these."""
    layout, base = target.layout, target.model
    rounds = torch.arange(count, device=positions.device)
    choices = positions.new_tensor(thresholds.REPARAM_CHECK_DISTANCES)
    origins = positions[rounds // len(choices) % len(positions)]
    distances = choices[rounds % len(choices), None]
    moved = _move(target, origins, distances, preconditioner, generator)
    origins, moved = target.to_model(torch.cat([origins, moved]))[0].split(count)
    points = torch.where(target.is_field, origins, moved)

    restored, log_det, _ = target.to_model(target.from_model(points))
    spread = (moved - origins).abs().nan_to_num(0.0, 0.0).mean(0)
    rounding = thresholds.ACCUMULATED_ROUNDING_ERRORS * layout.epsilon * points.abs()
    allowed = thresholds.NEGLIGIBLE_SPREAD_FRACTION * spread + rounding
    is_wrong = ~((restored - points).abs() <= allowed)
    is_wrong |= ~log_det.isfinite()[:, None] & target.is_field
    if not (is_suspect := is_wrong.any(-1)).any():
        return []
    # A point is within reach unless a step to it would count as a divergence.
    rise = base.energy(points[is_suspect]) - base.energy(origins[is_suspect])
    return layout.find_sites_at(is_wrong[is_suspect][rise < MAX_ENERGY_ERROR].any(0))


def _move(
    target: Target,
    positions: Tensor,
    distances: Tensor,
    preconditioner: LinearMap,
    generator: np.random.Generator,
) -> Tensor:
    """Move all continuous coordinates, and some of the discrete ones as a step would."""
    layout = target.layout
    continuous, discrete = layout.continuous_part(positions), layout.discrete_part(positions)
    noise = positions.new_tensor(generator.normal(size=continuous.shape))
    moved = layout.replace_continuous(
        positions, continuous + distances * preconditioner.forward(noise)
    )
    if not layout.has_discrete:
        return moved
    noise = positions.new_tensor(generator.normal(size=(2, *discrete.shape)))
    proposals = propose(
        target.gibbs_blocks, discrete, init_proposal_scale(target.gibbs_blocks, discrete), noise
    ).values
    # One entry outside its support spoils a point, so some points change few entries and some many.
    fractions = float(discrete.shape[1]) ** -generator.uniform(size=(len(discrete), 1))
    changes = positions.new_tensor(generator.uniform(size=discrete.shape) < fractions) * distances
    return layout.replace_discrete(moved, torch.where(changes > 0, proposals, discrete))
