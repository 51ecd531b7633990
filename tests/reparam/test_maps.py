"""The reparameterization is exact for every kind of model. No chain runs here."""

from functools import partial

import hierarchies
import latent_field_models
import pyro
import pyro.distributions as dist
import pytest
import torch
from latent_field_models import normal, observe, positive
from reparam_cases import KINDS, name_hyperparameters, plan_stages, prepare_model, reparameterize

from pyro_hams.compiler.backends.torch.interpreter import TorchInterpreter
from pyro_hams.target.transforms import build_forward, build_gradient

# Between them these models have every part of a transform: rounds of elimination, a dense corner,
# wide rows in that corner, a rank-one update, a series, dropped blocks and a second stage.
COMPILED = ["trend", "process", "lattice, pairs", "many items", "slopes by matmul"]


def assert_exact(base, target, points):
    """Check that the map is a bijection, and the density is the model's times its Jacobian."""
    z = torch.randn_like(points[:1]) / 2
    (x, log_det, _), (energy, gradient) = target.to_model(z), target(z)
    torch.testing.assert_close(target.from_model(x), z, atol=1e-8, rtol=0)
    torch.testing.assert_close(energy, base.model.python(x)[0] - log_det, atol=1e-9, rtol=1e-10)

    steps = 1e-5 * torch.eye(z.shape[1])
    ahead, behind = target.to_model(z + steps), target.to_model(z - steps)
    jacobian, of_log_det = ((ahead[k] - behind[k]) / 2e-5 for k in range(2))
    torch.testing.assert_close(jacobian.slogdet().logabsdet, log_det[0], atol=1e-6, rtol=0)
    expected = jacobian @ base.model.python(x)[1][0] - of_log_det
    torch.testing.assert_close(gradient[0], expected, atol=1e-6 * (1 + expected.norm()), rtol=0)


def assert_standard_normal(target, stage, points, tolerance=1e-7):
    is_field = torch.from_numpy(stage.is_mapped)
    z = torch.randn_like(points[:3]) * torch.where(is_field, 1, 0.7).to(points)
    torch.testing.assert_close(target(z)[1][:, is_field], z[:, is_field], atol=tolerance, rtol=0)


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("name", KINDS)
def test_the_map_is_exact_and_standardizes_a_gaussian_field(name):
    base, points = prepare_model(KINDS[name].model)
    stages, _ = plan_stages(base, points)
    assert name_hyperparameters(base, stages) == KINDS[name].hyperparameters
    target = reparameterize(base, stages, points)
    assert_exact(base, target, points)
    if KINDS[name].is_gaussian:
        assert_standard_normal(target, stages[0], points)


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("name", COMPILED)
def test_native_code_is_exact_and_agrees_with_torch(name):
    base, points = prepare_model(KINDS[name].model, traced=True)
    stages, _ = plan_stages(base, points)
    target = reparameterize(base, stages, points)
    assert_exact(base, target, points)
    assert target.backend.name == "compiled"
    assert bool(stages[0].plan.dropped) == (name == "many items")
    for build in (build_forward, build_gradient):
        function = target.get_function(build)
        assert function.is_native
        inputs = points, target.parameters
        torch.testing.assert_close(function(*inputs), TorchInterpreter(function.traces[0])(*inputs))


@pytest.mark.parametrize("name", ["nested", "trend", "known scale_tril", "lattice, sparse"])
def test_float32_is_reparameterized_to_its_own_rounding(name):
    torch.set_default_dtype(torch.float32)
    base, points = prepare_model(KINDS[name].model)
    stages, _ = plan_stages(base, points)
    target = reparameterize(base, stages, points)
    assert_standard_normal(target, stages[0], points, tolerance=2e-3)
    torch.testing.assert_close(target.to_model(target.from_model(points))[0], points)


def test_a_map_is_exact_on_the_python_branch_that_it_was_not_read_from():
    base, points = prepare_model(latent_field_models.with_a_branch, traced=True)
    spread = [latent.name for latent in base.layout.latents].index("spread") * 6
    target = reparameterize(base, plan_stages(base, points)[0], points)
    for side in (-1.0, 1.0):
        z = torch.randn_like(points[:1])
        z[0, spread] = side
        x, log_det, _ = target.to_model(z)
        torch.testing.assert_close(target(z)[0], base.model.python(x)[0] - log_det)


@pytest.mark.parametrize("name", ["poisson", "logits", "ordered", "volatility", "counts on a ring"])
def test_a_fitted_term_has_the_models_curvature_and_gradient_where_it_was_fitted(name):
    base, points = prepare_model(KINDS[name].model)
    stages, _ = plan_stages(base, points)
    is_field = torch.from_numpy(stages[0].is_mapped)
    nudges = 1e-5 * torch.randn_like(points) * is_field
    target = reparameterize(base, stages, points[0] + nudges, points[0] - nudges)
    z, steps = target.from_model(points[:1]), 1e-5 * torch.eye(len(is_field))[is_field]
    torch.testing.assert_close(target(z)[1][:, is_field], z[:, is_field], atol=1e-6, rtol=0)
    hessian = (target(z + steps)[1] - target(z - steps)[1])[:, is_field] / 2e-5
    torch.testing.assert_close(hessian, torch.eye(len(hessian)), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda shape, x: dist.GammaPoisson(shape, shape * (-x).exp()),
        lambda shape, x: dist.Gamma(shape, shape / x.exp()),
    ],
)
def test_a_learnt_dispersion_does_not_move_the_fields_mean(likelihood):
    def model():
        shape, x = positive("a_shape"), normal("x", 6, scale=positive("b_spread"))
        pyro.sample("y", likelihood(shape, x).to_event(1), obs=torch.arange(1.0, 7.0))

    base, points = prepare_model(model)
    target = reparameterize(base, plan_stages(base, points)[0], points)
    z = torch.zeros_like(points[:2])
    z[1, 0] = 2.0
    torch.testing.assert_close(*target.to_model(z).position[:, 2:])


def test_a_term_with_a_kink_has_curvature_though_it_was_seen_on_one_side_only():
    base, points = prepare_model(latent_field_models.trend_filter)
    (stage,), _ = plan_stages(base, points)
    ramp = torch.arange(base.layout.dim) * torch.from_numpy(stage.is_mapped)
    pairs = torch.stack([points + 5 * ramp, points + 6 * ramp])
    assert (stage.plan.form.fitted.fit_coefficients(pairs)[:19] > 0.01).all()


def test_with_blocks_dropped_each_site_is_reparameterized_given_the_others_means(monkeypatch):
    monkeypatch.setattr("pyro_hams.thresholds.MOST_FIELD_STEPS", 0)
    monkeypatch.setattr("pyro_hams.thresholds.NEGLIGIBLE_WORK", 0)
    monkeypatch.setattr("pyro_hams.reparam.stages.estimate_block_loss", lambda *_: 1)
    base, points = prepare_model(partial(latent_field_models.crossed_table, 40, 30))
    (stage,), _ = plan_stages(base, points)
    assert stage.plan.dropped == "between sites"
    target = reparameterize(base, [stage], points[:1], points[:1])
    z, is_field = target.from_model(points[:1]), torch.from_numpy(stage.is_mapped)
    torch.testing.assert_close(target(z)[1][:, is_field], z[:, is_field])


def test_a_precision_that_is_singular_to_rounding_still_gives_a_map():
    def model():
        spread = positive("spread")
        observe(normal("a", 3, scale=spread) + normal("b", 3, scale=spread))

    base, points = prepare_model(model)
    target = reparameterize(base, plan_stages(base, points)[0], points)
    x, log_det, _ = target.to_model(torch.where(target.is_field, points, 40.0))
    assert x.isfinite().all() and log_det.isfinite().all()


def test_the_floor_of_a_tiny_step_does_not_raise_the_large_steps_beside_it():
    def model():
        steps = (-3 * torch.arange(20.0)).exp() * normal("steps", 20)
        observe((positive("step") * steps).cumsum(0))

    base, points = prepare_model(model)
    stages, _ = plan_stages(base, points)
    assert_standard_normal(reparameterize(base, stages, points), stages[0], points, tolerance=0.1)


def test_the_floor_of_a_step_follows_steps_far_larger_than_those_it_was_fitted_at():
    def model():
        sizes = torch.where(torch.arange(20) != 1, *positive("sizes", 2))
        observe((sizes * normal("steps", 20)).cumsum(0), noise=1e6)

    base, points = prepare_model(model)
    target = reparameterize(base, plan_stages(base, points)[0], points)
    z = torch.randn_like(points)
    z[:, ~target.is_field] = torch.tensor([8.0, -30.0])
    torch.testing.assert_close(
        target(z)[1][:, target.is_field], z[:, target.is_field], atol=0.3, rtol=0
    )


def test_a_neck_narrower_than_rounding_is_cut_off_and_not_flat():
    torch.set_default_dtype(torch.float32)
    base, points = prepare_model(partial(hierarchies.funnel, 1000.0))
    target, z = reparameterize(base, plan_stages(base, points)[0], points), torch.randn(2, 15)
    z[:, 0] = torch.tensor([-4.0, -40.0])
    assert target(z)[0].isfinite().tolist() == [True, False]


@pytest.mark.parametrize("centred", [True, False])
def test_the_tails_of_student_effects_are_shortened_unless_the_data_confine_them(centred):
    def model():
        spread = positive("spread")
        with pyro.plate("groups", 6):
            drawn = pyro.sample("effects", dist.StudentT(4.0, 0.0, spread if centred else 1.0))
        # The first three groups have precise data, and the others next to none.
        observe((drawn if centred else spread * drawn).repeat(9) * weights.repeat(9))

    weights = torch.tensor([3.0, 3.0, 3.0, 0.003, 0.003, 0.003])
    base, points = prepare_model(model)
    target = reparameterize(base, plan_stages(base, points)[0], points)
    assert_exact(base, target, points)
    x = target.to_model(torch.tensor([[0.0], [1.0], [8.0]]) * target.is_field).position[:, :6]
    stretch = (x[2] - x[0]) / (x[1] - x[0]) / 8
    assert (stretch[:3] < 1.01).all() and (stretch[3:] > 2.5).all()
