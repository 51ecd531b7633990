"""Applied posteriors as their authors wrote them, with defaults."""

from functools import cache, partial

import pytest
import torch
from cases import real_data
from hierarchies import funnel
from running import (
    assert_moments,
    az,
    build,
    by_chain,
    collect_sampling_warnings,
    columns,
    compute_min_ess,
    report,
    standard_errors_off,
)
from shared_data import read_or_skip
from small_models import eight_schools, schools_data

from pyro_hams import HAMS

APPLIED = [*real_data.NAMES, "growth", "sparse_gp"]
# NUTS mixes badly on these with its defaults, so they have stored reference moments.
WITH_REFERENCE = ("radon", "pilots", "drivers", "growth")
# These are the fewest effective draws that 1,000 gradients may give.
EFFICIENCY = {"funnel": 50, "schools": 50, "prices": 50, "growth": 40, "radon": 25}
EFFICIENCY |= {"pilots": 10, "irt_2pl": 10}

pytestmark = pytest.mark.slow


def load(name):
    if name in ("funnel", "schools"):
        centred = partial(eight_schools, centred=True)
        return (funnel, ()) if name == "funnel" else (centred, schools_data())
    workload = real_data.load_workload(name)
    return workload.model, workload.args


def non_centred_prices(y):
    """The same posterior, in a form on which NUTS mixes."""
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    step = numpyro.sample("step", dist.Exponential(10.0))
    tails = numpyro.sample("tails", dist.Gamma(2.0, 0.1))
    shocks = numpyro.sample("shocks", dist.Normal(jnp.zeros(len(y)), 1.0).to_event(1))
    x = numpyro.deterministic("x", jnp.cumsum(shocks * jnp.full(len(y), step).at[0].set(2.0)))
    numpyro.sample("y", dist.StudentT(tails, 0.0, jnp.exp(x)).to_event(1), obs=y)


@cache
def sample_with_numpyro(name):
    """Return draws from a long run of NUTS, for the models on which it mixes."""
    numpyro, jax = pytest.importorskip("numpyro"), pytest.importorskip("jax")
    numpyro.enable_x64()
    workload = real_data.load_workload(name)
    model, draws = (
        (non_centred_prices, 3000) if name == "prices" else (workload.numpyro_model, 8000)
    )
    kernel = numpyro.infer.NUTS(model, target_accept_prob=0.95)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=1000, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.PRNGKey(0), *map(jax.numpy.asarray, workload.arrays))
    return {site: torch.tensor(draws.tolist()) for site, draws in mcmc.get_samples().items()}


def integrate_log_sigma_a(group, scenario, y):
    """The mean and sd of log sigma_a in pilots, by quadrature with the effects integrated out."""
    parts = [(index[:, None] == index).double() for index in (group, scenario, 0 * group)]
    # The design is balanced, so these matrices share their eigenvectors.
    basis = torch.linalg.eigh(torch.pi * parts[0] + torch.e * parts[1] + parts[2]).eigenvectors
    by_group, by_scenario, by_mean = ((basis.T @ part @ basis).diag().relu() for part in parts)
    bounds = (-14, 4.6, 150), (-4, 3, 50), (-2.3, -0.6, 40)
    a, b, noise = torch.meshgrid(*(torch.linspace(*each) for each in bounds), indexing="ij")
    variance = 200 * by_mean + sum(
        (2 * x).exp()[..., None] * part for x, part in ((a, by_group), (b, by_scenario), (noise, 1))
    )
    log_density = a + b + noise - (variance.log() + (basis.T @ y) ** 2 / variance).sum(-1) / 2
    weights, logs = log_density.logsumexp((1, 2)).softmax(0), a[:, 0, 0]
    mean = weights @ logs
    return float(mean), float((weights @ (logs - mean) ** 2).sqrt())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["funnel", "schools", "prices", *APPLIED])
def test_it_mixes_well_and_raises_no_warning(name, seed):
    model, args = load(name)
    mcmc = build("vectorized", HAMS(model), 1000, 1000, seed=seed)
    assert not collect_sampling_warnings(lambda: mcmc.run(*args))
    draws = by_chain(mcmc)
    series = [column for values in draws.values() for column in columns(values)]
    assert max(map(az.rhat, series)) < 1.02
    if name in EFFICIENCY:
        gradients = 4000 * report(mcmc, "tuned settings")["steps_per_draw"]
        assert 1000 * min(map(compute_min_ess, series)) / gradients >= EFFICIENCY[name]
    if name in WITH_REFERENCE:
        reference = read_or_skip("benchmarks/applied_data/reference.json")[name]
        for site, (mean, sd) in reference["sites"].items():
            if (name, site) == ("pilots", "sigma_a"):
                # Its density falls as the fourth power, so its variance has no standard error:
                # independent exact draws miss by over 4.5 apparent ones in one run of 16.
                assert standard_errors_off(draws[site].numpy(), mean) < 4.5
                assert_moments(draws[site].log(), *integrate_log_sigma_a(*args))
            else:
                assert_moments(draws[site], mean, sd, reference_draws=reference["ess"])


@pytest.mark.parametrize(
    "name", [name for name in ("prices", *APPLIED) if name not in WITH_REFERENCE]
)
def test_it_agrees_with_numpyro(name):
    """Through arctangents, since some of these sites have no variance."""
    model, args = load(name)
    mcmc = build("vectorized", HAMS(model), 1000, 1000)
    mcmc.run(*args)
    for site, draws in by_chain(mcmc).items():
        expected = columns(sample_with_numpyro(name)[site][None].atan())
        for found, wanted in list(zip(columns(draws.atan()), expected, strict=True))[:4]:
            assert_moments(
                found, wanted.mean(), wanted.std(), reference_draws=compute_min_ess(wanted)
            )
