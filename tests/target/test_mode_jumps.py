"""Jumps between modes keep the posterior exactly, and give separate modes their right weights."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from densities import prepare_target
from running import (
    DRIVERS,
    assert_moments,
    assert_same_draws,
    by_chain,
    report,
    run,
    standard_errors_off,
)

from pyro_hams import HAMS, to_arviz, tuned_settings
from pyro_hams.diagnostics.convergence import are_jumps_too_rare
from pyro_hams.target.mode_jumps import JumpingTarget, ModeMixture


def make_mixture(count, dim, seed):
    """Gaussians of unequal weight, width and shape, whose centres lie where the starts do."""
    generator = torch.Generator().manual_seed(seed)
    angles = 2 * torch.pi * torch.arange(count) / count + 0.4
    directions = torch.linalg.qr(torch.randn(dim, dim, generator=generator)).Q[:2]
    means = 2.5 * torch.stack([angles.cos(), angles.sin()], 1) @ directions
    widths = 0.2 * torch.linspace(1, 0.5 ** (2 / dim), count)[:, None]
    widths = widths * (0.2 * torch.randn(count, dim, generator=generator) / dim**0.5).exp()
    weights = dist.Categorical(torch.arange(1.0, count + 1))
    return dist.MixtureSameFamily(weights, dist.Normal(means, widths).to_event(1))


def bind(mixture):
    return lambda: pyro.sample("x", mixture)


def assert_weights(draws, mixture):
    nearest = torch.cdist(draws, mixture.component_distribution.mean).argmin(-1).numpy()
    for index, weight in enumerate(mixture.mixture_distribution.probs.tolist()):
        assert standard_errors_off(1.0 * (nearest == index), weight) < 4


def test_the_draws_follow_the_posterior_however_poor_the_approximations_are():
    posterior = dist.MixtureSameFamily(
        dist.Categorical(torch.tensor([0.3, 0.7])), dist.StudentT(9.0, torch.tensor([-2.0, 3]), 0.6)
    )
    wrong = ModeMixture(
        torch.tensor([[-1.0], [2]]), torch.tensor([[[1.5]], [[0.8]]]), torch.zeros(2)
    )
    target = JumpingTarget(prepare_target(bind(posterior), traced=True)[0], wrong)
    z = (torch.rand(400_000, 1) - 0.5) * 40
    (energy, gradient), x = target(z), target.to_model(z)
    weights = 40 * (-energy).exp() / len(z)
    assert weights.sum() == pytest.approx(1, abs=0.01)
    assert weights @ x.position[:, 0] == pytest.approx(float(posterior.mean), abs=0.04)
    assert weights @ (x.position[:, 0] < 0.5).double() == pytest.approx(0.3, abs=0.01)
    torch.testing.assert_close(energy + x.log_det, -posterior.log_prob(x.position[:, 0]))
    slopes = (target.energy(z[:99] + 1e-6) - target.energy(z[:99] - 1e-6)) / 2e-6
    torch.testing.assert_close(gradient[:99, 0], slopes, rtol=1e-5, atol=1e-6)
    # The way back takes draws of the posterior to draws of the target.
    back = target.from_model(posterior.sample((100_000, 1)))
    assert back.mean() == pytest.approx(float(weights @ z[:, 0]), abs=0.03)


@pytest.mark.quick_one_in(5)
@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("dim", [2, 10, 50])
@pytest.mark.parametrize("count", [2, 3, 4])
def test_separate_modes_get_their_weights_and_nothing_is_said(count, dim, driver):
    mixture = make_mixture(count, dim, seed=count + dim)
    chains = 1 if driver == "pyro" else 4
    mcmc = run(HAMS(bind(mixture)), driver=driver, chains=chains, draws=1000, warmup=500)
    assert_weights(by_chain(mcmc)["x"], mixture)
    assert_moments(by_chain(mcmc)["x"], mixture.mean, mixture.stddev)
    assert not report(mcmc, "sampling warnings")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_mirror_images_of_unequal_weight_are_no_relabellings(dtype):
    torch.set_default_dtype(dtype)
    parts = dist.Normal(torch.tensor([[-2.0], [2]]), torch.tensor([[0.06], [0.14]])).to_event(1)
    mixture = dist.MixtureSameFamily(dist.Categorical(torch.tensor([0.3, 0.7])), parts)
    mcmc = run(HAMS(bind(mixture)), draws=1000)
    assert_weights(by_chain(mcmc)["x"], mixture)
    assert not report(mcmc, "sampling warnings")


def test_jumps_are_resumed_carried_over_exported_and_run_in_python(tmp_path):
    mixture = make_mixture(2, 2, seed=0)
    model = bind(mixture)
    whole = run(HAMS(model), draws=300)
    run(HAMS(model), draws=100, checkpoint=tmp_path)
    assert_same_draws(run(HAMS(model), draws=300, checkpoint=tmp_path), whole)
    lp = torch.tensor(to_arviz(whole).sample_stats["lp"].values)
    torch.testing.assert_close(lp, mixture.log_prob(by_chain(whole)["x"]))
    tuned = tuned_settings(whole)._asdict()
    again = run(HAMS(model, **tuned, jit_compile=False), draws=200, warmup=0, chains=1)
    assert_weights(by_chain(again)["x"], mixture)


def test_a_hierarchy_jumps_behind_its_reparameterization():
    means = torch.tensor([-2.0, 1.5])
    switch = dist.MixtureSameFamily(
        dist.Categorical(torch.tensor([0.25, 0.75])), dist.Normal(means, 0.1)
    )

    def model():
        centre, scale = (
            pyro.sample("centre", switch),
            pyro.sample("scale", dist.LogNormal(0.0, 1.0)),
        )
        pyro.sample("effects", dist.Normal(centre, scale).expand([8]).to_event(1))

    mcmc = run(HAMS(model), draws=1000, warmup=500)
    assert report(mcmc, "tuned settings")["reparameterized"]
    assert standard_errors_off((by_chain(mcmc)["centre"] < 0).double().numpy(), 0.25) < 4
    assert_moments(by_chain(mcmc)["scale"].log(), 0.0, 1.0)
    assert not report(mcmc, "sampling warnings")


@pytest.mark.parametrize(
    ("centre", "spread", "is_in_doubt"), [(0, 1, False), (-12, 1, False), (-60, 11, True)]
)
def test_a_mode_that_jumps_cannot_reach_is_told_from_one_with_no_mass(centre, spread, is_in_doubt):
    odds = centre + spread * torch.randn(1000, 4)
    assert are_jumps_too_rare(torch.stack([0 * odds, odds], -1).log_softmax(-1), 50) == is_in_doubt


def test_a_chain_that_seldom_jumps_is_in_doubt():
    odds = torch.tensor([-20.0, 20, -20]).repeat_interleave(300)[:, None] + torch.randn(900, 1)
    assert are_jumps_too_rare(torch.stack([0 * odds, odds], -1).log_softmax(-1), 50)
