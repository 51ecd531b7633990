"""On generated models, the reparameterization is a bijection far from where it was recorded."""

import numpy as np
import pytest
import torch
from gated_models import STRUCTURES, generate_model, weighted_sum_of_a_walk
from reparam_cases import prepare_model, reparameterize

from pyro_hams.model.potential import is_finite
from pyro_hams.reparam.stages import find_stages

pytestmark = pytest.mark.filterwarnings("ignore:The density of .* is piecewise constant")
POINTS = 24
SEEDS = range(30 * len(STRUCTURES))


def choose_dtype(seed):
    return (torch.float64, torch.float32)[seed // len(STRUCTURES) % 2]


def for_models(seeds):
    """The quick tests take each structure once in each dtype."""
    cases = [
        pytest.param(
            seed,
            marks=() if seed < 2 * len(STRUCTURES) else pytest.mark.slow,
            id=f"{seed}-{generate_model(seed).structure.__name__}",
        )
        for seed in seeds
    ]
    return pytest.mark.parametrize("seed", cases)


def build_map(seed):
    """Return the model's target, the reparameterized one, and which coordinates are mapped."""
    torch.set_default_dtype(choose_dtype(seed))
    base, points = prepare_model(generate_model(seed))
    points = torch.where(base.layout.is_discrete, (points / 0.3).round(), points)
    stages, why = find_stages(base, points[:2], step_work=1e9)
    assert stages, why
    is_field = torch.from_numpy(stages[-1].is_mapped)
    mirrored = points + torch.randn_like(points) * is_field
    return base, reparameterize(base, stages, points, mirrored), is_field


def draw_far_points(base, is_field, spread):
    """Hyperparameters lie far out, or at exactly zero. The field is standard normal."""
    layout, noise = base.layout, torch.randn(POINTS, base.layout.dim)
    periods = np.repeat([latent.period or 25 for latent in layout.latents], layout.free_sizes)
    limits = torch.minimum(torch.tensor(periods), torch.randint(1, 26, (POINTS, 1)))
    discrete = (torch.rand_like(noise) * limits).floor()
    continuous = spread * noise * (torch.rand_like(noise) > 0.1)
    return torch.where(is_field, noise, torch.where(layout.is_discrete, discrete, continuous))


@pytest.mark.quick_one_in(2)
@for_models(SEEDS)
def test_the_map_is_a_bijection_at_any_hyperparameters(seed):
    base, target, is_field = build_map(seed)
    z = draw_far_points(base, is_field, spread=3.0)
    x, log_det, resolution = target.to_model(z)
    # Where the model's own density underflows, there is no posterior to preserve.
    has_density = base.energy(torch.where(is_field, 0, z)).isfinite()
    z, x, log_det, resolution = (each[has_density] for each in (z, x, log_det, resolution))
    assert len(z) >= POINTS / 3
    assert x.isfinite().all() and log_det.isfinite().all() and (resolution > 100).all()

    tolerance = 1e-5 if base.layout.is_float64 else 0.02
    torch.testing.assert_close(target.from_model(x), z, atol=tolerance, rtol=0)

    # The map is affine in the field, or in a slow sinh of its heavy-tailed entries. Central
    # differences of the eighth order are exact for the first, and good to 1e-9 for the second.
    steps = torch.eye(len(is_field))[is_field] / 2
    stencil = {1: 4 / 5, 2: -1 / 5, 3: 4 / 105, 4: -1 / 280}
    for point, expected in zip(z[:6], log_det, strict=False):
        jacobian = 2 * sum(
            weight * sign * target.to_model(point + sign * k * steps)[0][:, is_field].double()
            for k, weight in stencil.items()
            for sign in (1, -1)
        )
        assert jacobian.slogdet().logabsdet == pytest.approx(float(expected), abs=tolerance)

    (energy, gradient), (own_energy, own_gradient) = target(z), base(x)
    torch.testing.assert_close(energy, own_energy - log_det, equal_nan=True)
    has_gradient = own_energy.isfinite() & own_gradient.isfinite().all(-1)
    assert gradient[has_gradient].isfinite().all()


@pytest.mark.quick_one_in(2)
# Where a step and its link vanish together, the two floors multiply, and the map is only exact.
@for_models(
    seed
    for seed, model in zip(SEEDS, map(generate_model, SEEDS), strict=True)
    if model.is_gaussian and model.structure is not weighted_sum_of_a_walk
)
def test_a_gaussian_field_stays_near_standard_normal_where_weights_vanish(seed):
    base, target, is_field = build_map(seed)
    z = draw_far_points(base, is_field, spread=1.0)
    z = z[is_finite(*base(target.to_model(z)[0]))]
    assert len(z) >= POINTS / 2
    # An error of this size in the gradient costs a step almost nothing.
    torch.testing.assert_close(target(z)[1][:, is_field], z[:, is_field], atol=0.1, rtol=0)
