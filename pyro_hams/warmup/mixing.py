"""Choose what helps far from a Gaussian: friction, a drifting uniform, a ladder of step sizes."""

from math import inf, isfinite, sqrt

import numpy as np

from pyro_hams.dynamics.schemes import Scheme
from pyro_hams.engine.tuning import NO_JITTER, Tuning
from pyro_hams.preconditioners.choice import marginal_scale
from pyro_hams.warmup.stiffening import fit_stiffening
from pyro_hams.warmup.window import Summary, is_rough, sampled_rows, squared_forces

_DAMPING = 1.5  # In units of the slowest frequency; 2 would be critical.
_LARGEST_DRIFT = 0.3
_TOP_LEVEL = -0.7  # About one step in nine is then below the top of the ladder.


def with_mixing_aids(
    tuning: Tuning, scheme: Scheme, summary: Summary, generator: np.random.Generator
) -> Tuning:
    evidence, dim = summary.evidence, summary.means.shape[1]
    spread = evidence.draws.square().mean(0).sqrt()
    widths = spread / marginal_scale(tuning.preconditioner, spread, generator)
    # The slowest direction oscillates at a rate of one over its whitened width.
    damping = _DAMPING / max(float(widths[summary.slowest[:8]].nan_to_num(1.0).max()), 1e-3)
    tuning = tuning._replace(
        friction=scheme.friction_for(damping, tuning.step_size),
        uniform_drift=min(damping * tuning.step_size / 2, _LARGEST_DRIFT),
        stiffening=None,
    )
    forces = squared_forces(evidence, tuning.preconditioner)
    like_a_gaussian = summary.acceptance > 0.9 and forces.max() < dim + 8 * sqrt(dim) + 20
    if like_a_gaussian and tuning.step_size >= 0.9:
        return tuning._replace(steep_force=inf, top_level=NO_JITTER)
    if is_rough(forces, dim) and not summary.drifting:
        points = evidence.points[sampled_rows(evidence)]
        tuning = tuning._replace(stiffening=fit_stiffening(points, forces, evidence.effective))
    return with_ladder(tuning, scheme, float(forces.median()), dim)


def with_ladder(tuning: Tuning, scheme: Scheme, typical_force: float, dim: int) -> Tuning:
    """Step more finely where the squared force is well above its typical value."""
    typical = max(typical_force, dim) if isfinite(typical_force) else dim
    steep = typical * (2.2 + 4 / sqrt(dim))
    if tuning.stiffening is not None:
        steep *= 2.5  # The position is the less noisy guide; the force is left the surprises.
    knows_force = scheme.form.gradients_at == "ends"
    return tuning._replace(steep_force=steep if knows_force else inf, top_level=_TOP_LEVEL)
