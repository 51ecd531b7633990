"""Small models that once failed, through both drivers and on every path.

Each truth is an exact sum or a quadrature, computed without Pyro.
"""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.reparam import ConjugateReparam
from running import DRIVERS, assert_moments, build, report
from scipy import stats

from pyro_hams import HAMS, to_arviz
from pyro_hams.target import model_potential

FAULTS = [3.0, 0, 7, 2, 4, 1, 9, 2]


def midpoints(low, high, count):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def moments(log_density, values):
    weights = np.exp(log_density - log_density.max())
    mean = (weights * values).sum() / weights.sum()
    return mean, np.sqrt((weights * (values - mean) ** 2).sum() / weights.sum())


def late_reports():
    """A latent multinomial whose last class is almost surely empty."""
    decay = pyro.sample("decay", dist.Beta(5.0, 15.0))
    by_delay = pyro.sample("by_delay", dist.Multinomial(80, logits=torch.arange(14) * decay.log()))
    pyro.sample("counted", dist.Normal(by_delay[:2], 6.0).to_event(1), obs=torch.tensor([62.0, 13]))


def truth_of_late_reports():
    decay, second = midpoints(0, 0.8, 200)[:, None, None], np.arange(81)
    shares, first = decay[..., None] ** np.arange(14), second[:, None]
    shares /= shares.sum(-1, keepdims=True)
    joint = stats.binom.logpmf(first, 80, shares[..., 0]) + stats.beta.logpdf(decay, 5, 15)
    joint = joint + stats.binom.logpmf(second, 80 - first, shares[..., 1] / (1 - shares[..., 0]))
    joint = joint + stats.norm.logpdf(62, first, 6) + stats.norm.logpdf(13, second, 6)
    return "decay", *moments(joint, decay)


def conjugate_rates():
    """``ConjugateReparam`` draws a site that no trace keeps."""
    faults = torch.tensor(FAULTS)
    with poutine.reparam(config={"rate": ConjugateReparam(dist.Gamma(1 + faults, 1.0))}):
        shape = pyro.sample("shape", dist.LogNormal(0.5, 0.7))
        with pyro.plate("machines", len(faults)):
            rate = pyro.sample("rate", dist.Gamma(shape, 0.5))
            pyro.sample("faults", dist.Poisson(rate), obs=faults)


def truth_of_conjugate_rates():
    log_shape = midpoints(-3, 3, 4000)
    fit = stats.nbinom.logpmf(np.c_[FAULTS], np.exp(log_shape), 1 / 3).sum(0)
    return "shape", *moments(fit + stats.norm.logpdf(log_shape, 0.5, 0.7), np.exp(log_shape))


def unused_vans():
    """A van that was never driven has a rate of zero."""
    miles = torch.tensor([[2, 1], [0, 3], [4, 0.5]])
    repairs = torch.tensor([[3.0, 0], [0, 2], [5, 1]])
    with pyro.plate("makes", 2):
        wear = pyro.sample("wear", dist.Gamma(3.0, 2.0))
        with pyro.plate("vans", 3):
            pyro.sample("repairs", dist.Poisson(miles * wear), obs=repairs)


TRUTHS = {
    late_reports: truth_of_late_reports,
    conjugate_rates: truth_of_conjugate_rates,
    unused_vans: lambda: ("wear", [11 / 8, 6 / 6.5], [11**0.5 / 8, 6**0.5 / 6.5]),
}
PATHS = ["compiled", *(pytest.param(path, marks=pytest.mark.slow) for path in ("traced", "python"))]


def select_traced_backend(traced, device):
    traced.interpret()
    return model_potential.Backend("traced", "there is no compiler in this test")


@pytest.mark.quick_one_in(4)
@pytest.mark.filterwarnings("error::pyro_hams.SamplingWarning")
@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("model", TRUTHS, ids=lambda model: model.__name__)
def test_model_has_its_posterior(model, driver, path, monkeypatch):
    if path == "traced":
        monkeypatch.setattr(model_potential, "select_backend", select_traced_backend)
    # Left to itself this model takes some 35,000 steps, which is too many without the compiler.
    is_shortened = model is late_reports and path != "compiled"
    options = {"steps_per_draw": 10, "max_tree_depth": 4} if is_shortened else {}
    kernel = HAMS(model, jit_compile=False if path == "python" else None, **options)
    mcmc = build(driver, kernel, 500, chains=2 if driver == "vectorized" else 1)
    mcmc.run()
    site, mean, sd = TRUTHS[model]()
    assert_moments(to_arviz(mcmc).posterior[site].values, mean, sd, 80)
    assert report(mcmc, "execution path")["name"] == path


@pytest.mark.parametrize("model", TRUTHS, ids=lambda model: model.__name__)
def test_model_takes_the_same_steps_on_every_path(model, monkeypatch):
    def sample(path):
        jit_compile = False if path == "python" else None
        kernel = HAMS(model, step_size=0.01, steps_per_draw=2, jit_compile=jit_compile)
        mcmc = build("vectorized", kernel, 10, 0, chains=1)
        mcmc.run()
        assert report(mcmc, "execution path")["name"] == path
        return mcmc.get_samples()

    compiled = sample("compiled")
    monkeypatch.setattr(model_potential, "select_backend", select_traced_backend)
    torch.testing.assert_close(sample("traced"), compiled, rtol=1e-3, atol=1e-3)
