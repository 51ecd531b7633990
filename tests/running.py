"""Run either driver, and judge draws in Monte Carlo standard errors."""

import warnings

import numpy as np
import pyro
import torch
from pyro.infer import MCMC

from pyro_hams import SamplingWarning, VectorizedMCMC

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz as az

DRIVERS = ["pyro", "vectorized"]


def build(driver, kernel, draws=400, warmup=150, chains=4, seed=0, **options):
    pyro.set_rng_seed(seed)
    kind = VectorizedMCMC if driver == "vectorized" else MCMC
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="num_chains=")
        return kind(kernel, draws, warmup, num_chains=chains, disable_progbar=True, **options)


def run(kernel, *args, driver="vectorized", **options):
    mcmc = build(driver, kernel, **options)
    mcmc.run(*args)
    return mcmc


def compute_min_ess(series):
    return min(az.ess(series), az.ess((series - series.mean()) ** 2))


def collect_sampling_warnings(action):
    """The text of the sampling warnings that ``action`` raises."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SamplingWarning)
        action()
    return [str(w.message) for w in caught if w.category is SamplingWarning]


def report(mcmc, key):
    return mcmc.diagnostics()[key]["chain 0"]


def by_chain(mcmc):
    return mcmc.get_samples(group_by_chain=True)


def columns(draws):
    draws = np.asarray(draws, dtype=np.float64)
    return np.moveaxis(draws.reshape(*draws.shape[:2], -1), -1, 0)


def standard_errors_off(series, truth, truth_error=0.0):
    error = series.std() / np.sqrt(az.ess(series, method="mean"))
    return abs(series.mean() - truth) / np.hypot(error, truth_error)


def assert_moments(draws, mean, sd, least_ess=100, reference_draws=np.inf):
    """Means and variances of ``(chains, draws, ...)`` are within 4.5 standard errors.

    A truth that is itself an average of ``reference_draws`` adds its own error.
    """
    shape = np.shape(draws)[2:]
    means, sds = (
        np.broadcast_to(np.asarray(v, dtype=np.float64), shape).ravel() for v in (mean, sd)
    )
    for series, m, s in zip(columns(draws), means, sds, strict=True):
        if s == 0:
            np.testing.assert_allclose(series, m, atol=1e-6)
            continue
        squares = (series - m) ** 2
        assert az.ess(series) >= least_ess
        assert standard_errors_off(series, m, s / reference_draws**0.5) < 4.5
        assert standard_errors_off(squares, s**2, squares.std() / reference_draws**0.5) < 4.5


def quadrature(log_density, low, high):
    """The mean and standard deviation of a density on an interval."""
    x = torch.linspace(low, high, 200_001, dtype=torch.float64)
    weights = log_density(x).softmax(0)
    mean = weights @ x
    return float(mean), float((weights @ (x - mean) ** 2).sqrt())


def assert_same_draws(a, b):
    torch.testing.assert_close(by_chain(a), by_chain(b), rtol=0, atol=0)
