"""What the export concludes about a site holds at all draws, and not only at the last."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from running import run

from pyro_hams import HAMS, to_arviz

pytestmark = pytest.mark.filterwarnings("error:to_arviz leaves out")


def fit(extra):
    """Return a run that ends below two. The models here show their behaviour only above that."""

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(x, 5.0), obs=torch.tensor(0.0))
        extra(x)

    for seed in range(10):
        mcmc = run(HAMS(model), chains=1, draws=600, seed=seed)
        draws = mcmc.get_samples()["x"]
        if draws[-1].abs() < 2 < draws.max():
            return mcmc
    pytest.fail("no run ended below two")


def test_an_observed_comparison_of_a_latent_is_no_data():
    mcmc = fit(lambda x: pyro.sample("soft", dist.Bernoulli(0.6), obs=(x > 2).double()))
    with pytest.warns(UserWarning, match="observed site 'soft'"):
        assert list(to_arviz(mcmc).observed_data) == ["y"]


def test_a_gated_function_of_summed_sites_is_left_out():
    def extra(x):
        with pyro.plate("rows", 3):
            z = pyro.sample("z", dist.Bernoulli(0.5))
        pyro.deterministic("excess", (x - 2).relu() * z.sum())
        pyro.deterministic("hinge", (x - 2).relu())

    mcmc = fit(extra)
    with pytest.warns(UserWarning, match="deterministic site 'excess':"):
        assert set(to_arviz(mcmc).posterior) == {"x", "hinge"}


def test_a_factor_on_another_branch_is_a_part_of_the_prior():
    mcmc = fit(lambda x: x > 2 and pyro.factor("tilt", 2 - x))
    with pytest.warns(UserWarning, match="leaves out the prior.*pyro.factor"):
        assert not hasattr(to_arviz(mcmc, prior=True), "prior")


def test_an_observation_on_another_branch_is_not_dropped_in_silence():
    mcmc = fit(lambda x: x > 2 and pyro.sample("rare", dist.Normal(x, 0.5), obs=torch.tensor(2.0)))
    with pytest.warns(UserWarning, match="log-likelihood of site 'rare'"):
        to_arviz(mcmc)
