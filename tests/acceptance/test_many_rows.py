"""Whole fits whose rows the compiler merges."""

import pyro
import pyro.distributions as dist
import torch
from running import standard_errors_off

from pyro_hams import HAMS, VectorizedMCMC, to_arviz


def test_merged_rows_give_the_exact_posterior_and_keep_their_log_likelihood():
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(5000, 3, generator=generator, dtype=torch.float64)
    y = X.sum(1) + torch.randn(5000, generator=generator)

    def linear():
        weights = pyro.sample("weights", dist.Normal(X.new_zeros(3), 1.0).to_event(1))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(X @ weights, 1.0), obs=y)

    mcmc = VectorizedMCMC(HAMS(linear), 200, seed=0)
    mcmc.run()
    draws = mcmc.get_samples(group_by_chain=True)["weights"]
    covariance = torch.linalg.inv(X.T @ X + torch.eye(3))
    scores = ((draws - covariance @ X.T @ y) / covariance.diagonal().sqrt()).numpy()
    assert all(standard_errors_off(scores[..., k], 0) < 4.5 for k in range(3))
    assert all(standard_errors_off(scores[..., k] ** 2, 1) < 4.5 for k in range(3))
    found = torch.tensor(to_arviz(mcmc).log_likelihood["y"].values)
    torch.testing.assert_close(found, dist.Normal(draws @ X.T, 1.0).log_prob(y))


def test_float32_with_a_large_mean_stays_compiled_and_right():
    generator = torch.Generator().manual_seed(0)
    y = 1000 + torch.randn(20_000, generator=generator, dtype=torch.float32)

    def mean():
        centre = pyro.sample("centre", dist.Normal(y.new_tensor(1000.0), 100.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(centre, 1.0), obs=y)

    mcmc = VectorizedMCMC(HAMS(mean), 300, seed=0)
    mcmc.run()
    assert to_arviz(mcmc, log_likelihood=False).posterior.attrs["execution_path"] == "compiled"
    draws = mcmc.get_samples(group_by_chain=True)["centre"].double()
    scores = (draws - y.double().mean()).numpy() * len(y) ** 0.5
    assert standard_errors_off(scores, 0) < 4.5 and standard_errors_off(scores**2, 1) < 4.5
