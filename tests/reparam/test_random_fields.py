"""A Gaussian field becomes standard normal after any random chain of linear operations."""

import random

import pytest
import torch
from hierarchies import wiggle
from latent_field_models import normal, observe, positive
from reparam_cases import prepare_model, reparameterize

from pyro_hams.reparam.stages import find_stages

SIZE = 18
INDEX, MASK = (7 * torch.arange(SIZE) ** 2) % SIZE, wiggle(SIZE) > -0.6


def shifted_in_place(x, y, scale):
    x = x.clone()
    x[3:9] = scale * x[:6].clone()
    x[5:] += y[:-5]
    return x


def looped(x, y, scale):
    result = torch.zeros(SIZE)
    for t in range(1, SIZE):
        result[t] = result[t - 1].clone() * scale / (1 + scale) + x[t]
    return result


def solved(x, y, scale):
    matrix = torch.eye(6) + scale * torch.ones(5).diag(-1) / 2
    return torch.linalg.solve_triangular(matrix, x.view(6, 3), upper=False).flatten()


STEPS = [
    lambda x, y, scale: x + y,
    lambda x, y, scale: x - scale * y,
    lambda x, y, scale: x / (1 + scale) + scale,
    lambda x, y, scale: -x * MASK,
    lambda x, y, scale: torch.where(MASK, x, y),
    lambda x, y, scale: x.flip(0),
    lambda x, y, scale: x[INDEX],
    lambda x, y, scale: x - x.mean(),
    lambda x, y, scale: x.cumsum(0) / 3,
    lambda x, y, scale: x.view(6, 3).cumsum(0).T.flatten() / 2,
    lambda x, y, scale: x.diff(prepend=y[:1]),
    lambda x, y, scale: torch.cat([torch.zeros(4), x[:10], y[:4]]),
    lambda x, y, scale: torch.zeros(SIZE).index_add(0, INDEX, x),
    lambda x, y, scale: (x.view(6, 3) @ (scale * wiggle(9).view(3, 3).tril())).flatten(),
    shifted_in_place,
    looped,
    solved,
]


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize(
    "seed", [pytest.param(k, marks=() if 7 <= k < 20 else pytest.mark.slow) for k in range(100)]
)
def test_the_field_is_standard_normal_and_the_map_has_its_inverse(seed):
    def model():
        rng, scales = random.Random(seed), positive("scales", 3)
        values = [normal("centred", SIZE, scale=scales[0]), scales[1] * normal("offsets", SIZE)]
        for _ in range(rng.randint(2, 6)):
            values.append(rng.choice(STEPS)(values[-1], rng.choice(values), scales[2]))
        observe(values[-1])
        observe(rng.choice(values)[::2], name="other")

    base, points = prepare_model(model)
    stages, why = find_stages(base, points[:2], step_work=1e9)
    assert stages, why
    target, is_field = reparameterize(base, stages, points), torch.from_numpy(stages[0].is_mapped)
    torch.testing.assert_close(target.to_model(target.from_model(points))[0], points)
    z = torch.randn_like(points) / 2
    torch.testing.assert_close(target(z)[1][:, is_field], z[:, is_field], atol=1e-6, rtol=0)
