"""Effects with a small, learnt concentration are sampled well, despite their one long tail."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from densities import prepare_target
from running import DRIVERS, assert_moments, assert_same_draws, by_chain, quadrature, report, run

from pyro_hams import HAMS, to_arviz, tuned_settings
from pyro_hams.reparam.tail_transforms import find_sinh_transform

WORDS = [[12, 0, 0, 0], [0, 0, 9, 1], [0, 7, 0, 0], [0, 0, 0, 11], [8, 0, 0, 0]]
COUNTS = [0, 0, 0, 7, 0, 0, 1, 0, 0, 15]


def reals(values):
    return torch.tensor(values, dtype=torch.get_default_dtype())


def shares(concentration=None):
    weight = concentration or pyro.sample("weight", dist.LogNormal(-1.5, 1.0))
    with pyro.plate("texts", len(WORDS)):
        effect = pyro.sample("effect", dist.Dirichlet(weight * torch.ones(4)))
        pyro.sample("words", dist.Multinomial(1, effect), obs=reals(WORDS))


def rates():
    weight = pyro.sample("weight", dist.LogNormal(-1.5, 1.0))
    with pyro.plate("plots", len(COUNTS)):
        effect = pyro.sample("effect", dist.Gamma(weight, 0.1))
        pyro.sample("counts", dist.Poisson(effect), obs=reals(COUNTS))


MARGINALS = {
    shares: lambda weight: dist.DirichletMultinomial(
        weight[:, None, None].expand(-1, 1, 4), validate_args=False
    ).log_prob(reals(WORDS)),
    rates: lambda weight: dist.GammaPoisson(weight[:, None], 0.1).log_prob(reals(COUNTS)),
}


@pytest.mark.parametrize(("concentration", "count"), [(None, 15), (0.3, 15), (1.0, 0)])
def test_only_simplexes_that_may_be_sparse_are_transformed(concentration, count):
    target, start = prepare_target(lambda: shares(concentration), traced=False)
    transform = find_sinh_transform(target, start, np.zeros(target.layout.dim, bool))
    assert (transform.coordinates.tolist() if transform else []) == list(range(count))


@pytest.mark.quick_one_in(8)
@pytest.mark.filterwarnings("error::pyro_hams.SamplingWarning")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize(("model", "most_steps"), [(shares, 60), (rates, 300)])
def test_the_concentration_has_its_posterior_in_few_steps(model, most_steps, driver, dtype):
    truth = quadrature(lambda u: MARGINALS[model](u.exp()).sum(1) - (u + 1.5) ** 2 / 2, -9, 3)
    torch.set_default_dtype(dtype)
    mcmc = run(HAMS(model), driver=driver, chains=2, draws=1000, warmup=500)
    assert_moments(by_chain(mcmc)["weight"].log(), *truth, least_ess=400)
    settings = report(mcmc, "tuned settings")
    assert settings["reparameterized"] == {"effect": "by site"}
    assert settings["steps_per_draw"] < most_steps


def prior_shares(with_count):
    pyro.sample("effect", dist.Dirichlet(reals([0.2, 0.3, 0.5])))
    if with_count:
        pyro.sample("count", dist.Poisson(3.0))


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("jit_compile", [None, False])
@pytest.mark.parametrize("with_count", [False, True])
def test_a_sinh_transformed_run_has_the_models_own_lp(with_count, jit_compile):
    kernel = HAMS(prior_shares, jit_compile=jit_compile, steps_per_draw=2, max_tree_depth=3)
    mcmc = run(kernel, with_count, chains=1, draws=10, warmup=20)
    assert report(mcmc, "tuned settings")["reparameterized"] == {"effect": "by site"}
    draws, conc = mcmc.get_samples(), reals([0.2, 0.3, 0.5])
    expected = dist.Dirichlet(conc).log_prob(draws["effect"]) + draws["effect"].log().sum(-1)
    if with_count:
        expected += dist.Poisson(3.0).log_prob(draws["count"])
    np.testing.assert_allclose(to_arviz(mcmc).sample_stats["lp"][0], expected)


def test_a_sinh_transformed_simplex_beside_a_sampled_discrete_site():
    draws = by_chain(run(HAMS(prior_shares), True, draws=1000))
    mean = reals([0.2, 0.3, 0.5])
    assert_moments(draws["effect"], mean, (mean * (1 - mean) / 2).sqrt(), 400)
    assert_moments(draws["count"], 3, 3**0.5, 400)


def test_a_sinh_transformed_run_resumes_and_lends_its_tuning(tmp_path):
    options = {"checkpoint": tmp_path / "run", "seed": 1, "chains": 2}
    run(HAMS(shares), draws=10, **options)
    whole = run(HAMS(shares), draws=30, seed=1, chains=2)
    assert_same_draws(run(HAMS(shares), draws=30, **options), whole)
    again = run(HAMS(shares, preconditioner=tuned_settings(whole).preconditioner), draws=10)
    assert report(again, "tuned settings")["reparameterized"] == {"effect": "by site"}
