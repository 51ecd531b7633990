"""An unreliable run raises one warning, which names the sites and is kept with the results."""

from functools import cache, partial

import pyro
import pyro.distributions as dist
import pytest
import torch
from running import (
    DRIVERS,
    assert_moments,
    az,
    build,
    by_chain,
    collect_sampling_warnings,
    report,
    run,
    standard_errors_off,
)
from small_models import eight_schools, heights, location_scale, schools_data

from pyro_hams import HAMS, FixedPreconditioner, to_arviz


def two_modes(mean=7.0):
    parts = dist.Normal(torch.tensor([-mean, mean]), 1.0)
    pyro.sample("x", dist.MixtureSameFamily(dist.Categorical(torch.tensor([0.3, 0.7])), parts))


def funnel(spread=3.0):
    v = pyro.sample("v", dist.Normal(0.0, spread))
    pyro.sample("x", dist.Normal(torch.zeros(9), (v / 2).exp()).to_event(1))


def cauchy():
    pyro.sample("x", dist.Cauchy(0.0, 1.0))


def light_tails():
    pyro.sample("x", dist.StudentT(20.0, 0.0, 1.0))


def centred_schools(error_scale=1.0):
    y, sd = schools_data()
    eight_schools(y, error_scale * sd, centred=True)


def collect_warnings(driver, kernel, *args, **options):
    mcmc = build(driver, kernel, **options)
    return mcmc, collect_sampling_warnings(lambda: mcmc.run(*args))


@pytest.mark.parametrize(("driver", "chains"), [("pyro", 1), ("vectorized", 4)])
def test_a_mode_that_no_chain_visits_is_reported_once_and_kept(driver, chains):
    mcmc, found = collect_warnings(driver, HAMS(two_modes, reparameterize=False), chains=chains)
    assert len(found) == 1 and "'x' has separate modes" in found[0]
    assert any("separate modes" in text for text in report(mcmc, "sampling warnings"))
    exported = []
    again = collect_sampling_warnings(lambda: exported.append(to_arviz(mcmc)))
    assert len(again) == (driver == "pyro")
    assert "separate modes" in exported[0].posterior.attrs["sampling_warnings"]


def test_the_export_finds_chains_that_disagree():
    start = {"x": torch.tensor([-7.0, 7.0])}
    mcmc, found = collect_warnings(
        "pyro", HAMS(two_modes, reparameterize=False), chains=2, initial_params=start
    )
    assert not any("R-hat" in text for text in found)  # Neither chain knows of the other.
    assert "R-hat" in collect_sampling_warnings(lambda: to_arviz(mcmc))[0]


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize(("step_size", "text"), [(1.0, "rejected every"), (1e-4, "Few effective")])
def test_a_bad_fixed_step_size(driver, step_size, text):
    kernel = HAMS(location_scale, step_size=step_size)
    _, found = collect_warnings(
        driver,
        kernel,
        heights().repeat(500),
        chains=1,
        warmup=0,
        initial_params={"loc": torch.tensor(1.25), "scale": torch.tensor(-0.4)},
    )
    assert text in found[0] and "'loc'" in found[0]


def test_float32_that_cannot_resolve_the_posterior():
    torch.set_default_dtype(torch.float32)

    def model():
        pyro.sample("epoch", dist.Normal(1e8, 2.0))

    _, found = collect_warnings("vectorized", HAMS(model, steps_per_draw=1))
    assert "float64" in found[0] and "'epoch'" in found[0]


def test_a_short_sound_run_raises_nothing():
    for driver in DRIVERS:
        for draws in (5, 30, 100):
            assert not collect_warnings(
                driver, HAMS(location_scale), heights(), draws=draws, chains=2
            )[1]


def test_a_flat_density_with_steep_sides_is_no_funnel():
    kernel = HAMS(potential_fn=lambda params: (params["x"] ** 4).sum() / 4)
    start = {"x": torch.linspace(-1, 1, 4)}
    assert not collect_warnings("vectorized", kernel, draws=2000, chains=4, initial_params=start)[1]


def assert_funnel(draws):
    assert_moments(draws["v"], 0, 3)
    assert_moments(draws["x"] / (draws["v"][..., None] / 2).exp(), 0, 1)


def assert_centred_schools(draws):
    """The effects and mu are integrated out exactly, and tau by quadrature."""
    y, sd = schools_data()
    log_tau = torch.linspace(-12, 6, 4001)
    covariance = (sd**2 + log_tau.exp()[:, None] ** 2).diag_embed() + 25
    log_density = dist.MultivariateNormal(0 * y, covariance).log_prob(y)
    weights = (log_density + dist.HalfCauchy(5.0).log_prob(log_tau.exp()) + log_tau).softmax(0)
    mean = weights @ log_tau
    assert_moments(draws["tau"].log(), mean, (weights @ (log_tau - mean) ** 2).sqrt())


def assert_two_modes(draws):
    assert_moments(draws["x"], 2.8, (50 - 2.8**2) ** 0.5)


def assert_cauchy(draws):
    assert az.ess(draws["x"].numpy()) >= 100
    for quartile, fraction in [(-1, 0.25), (0, 0.5), (1, 0.75)]:
        assert standard_errors_off((draws["x"] < quartile).double().numpy(), fraction) < 4.5


def make_run_options(driver):
    return {"draws": 1000, "warmup": 1000, "chains": 4 if driver == "vectorized" else 1}


# A sampler that always warned would pass the tests of hard targets. So each has a twin, a model
# like it but easy, that must raise no warning. One run of a twin serves all the seeds.
HARD_TARGETS = {
    "funnel": (funnel, assert_funnel, partial(funnel, spread=0.5)),
    "centred schools": (centred_schools, assert_centred_schools, partial(centred_schools, 0.1)),
    "two modes": (two_modes, assert_two_modes, partial(two_modes, mean=0.5)),
    "cauchy": (cauchy, assert_cauchy, light_tails),
}


@cache
def collect_twin_warnings(twin, driver):
    return collect_warnings(driver, HAMS(twin), **make_run_options(driver))[1]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("name", HARD_TARGETS)
def test_a_hard_target_is_right_or_raises_the_warning(name, driver, seed):
    model, assert_right, twin = HARD_TARGETS[name]
    assert not collect_twin_warnings(twin, driver)
    mcmc, found = collect_warnings(driver, HAMS(model), seed=seed, **make_run_options(driver))
    if found:
        assert len(found) == 1 and any(repr(site) in found[0] for site in by_chain(mcmc))
    else:
        assert_right(by_chain(mcmc))


def ridge(power):
    a = pyro.sample("a", dist.Normal(0.0, 1.0))
    pyro.sample("b", dist.Normal(3 * a**power, 0.1))


def ridge_potential(power, params):
    return params["a"] ** 2 / 2 + 50 * (params["b"] - 3 * params["a"] ** power) ** 2


def sample_ridge(power, form, driver, seed):
    options = make_run_options(driver)
    kernel = HAMS(partial(ridge, power), reparameterize=form == "model")
    if form == "potential":
        kernel = HAMS(potential_fn=partial(ridge_potential, power))
        options["initial_params"] = dict.fromkeys("ab", torch.zeros(options["chains"]).squeeze())
    return collect_warnings(driver, kernel, seed=seed, **options)


@cache
def collect_straight_ridge_warnings(form, driver):
    return sample_ridge(1, form, driver, seed=0)[1]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("form", ["model", "as written", "potential"])
def test_a_curved_ridge_is_right_or_raises_the_warning(form, driver, seed):
    assert not collect_straight_ridge_warnings(form, driver)
    mcmc, found = sample_ridge(2, form, driver, seed)
    if not found:
        a, b = (by_chain(mcmc)[site].numpy() for site in "ab")
        assert_moments(a, 0, 1, least_ess=0)
        assert standard_errors_off(b, 3) < 4.5
        # The squares are so skewed that one run understates their spread whenever it understates
        # their mean. Their exact standard deviation is 9 sqrt(56), from the chi-squared's moments.
        squares = (b - 3) ** 2
        error = 9 * 56**0.5 / az.ess(squares, method="mean") ** 0.5
        assert abs(squares.mean() - 18.01) < 4.5 * error


@pytest.mark.slow
def test_short_runs_on_a_curved_ridge_do_not_share_a_thin_tail():
    runs = [sample_ridge(2, "model", "pyro", seed) for seed in range(40)]
    assert not any(found for _, found in runs)
    assert_moments(torch.cat([by_chain(mcmc)["b"] for mcmc, _ in runs]), 3, 18.01**0.5)


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_posterior_that_is_cut_off_where_it_has_mass(driver):
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(3), 1.0).to_event(1))
        pyro.factor("positive", 0 * x.sqrt().sum())

    assert "zero density" in collect_warnings(driver, HAMS(model), chains=1)[1][0]


@pytest.mark.parametrize("driver", DRIVERS)
def test_divergences_mean_trouble(driver, capsys):
    sound, _ = collect_warnings(driver, HAMS(eight_schools), *schools_data(), chains=1, draws=1000)
    sound.summary()
    assert "Number of divergences: 0" in capsys.readouterr().out
    start = {"loc": torch.tensor(1.25), "scale": torch.tensor(-0.4)}
    kernel, y = HAMS(location_scale, step_size=1.0), heights().repeat(500)
    stuck, _ = collect_warnings(driver, kernel, y, chains=1, warmup=0, initial_params=start)
    assert len(report(stuck, "divergences")) > 300
    assert to_arviz(stuck).sample_stats["diverging"].sum() == len(report(stuck, "divergences"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "culprit"),
    [
        ({"adapt_mass_matrix": False}, "adapt_mass_matrix=False"),
        ({"reparameterize": False}, "reparameterize=False"),
        ({"preconditioner": FixedPreconditioner.from_precision([1.0] * 6)}, "FixedPreconditioner"),
        ({"steps_per_draw": 1, "friction": "spectral"}, "steps_per_draw=1"),
    ],
)
def test_the_advice_on_a_funnel_names_the_one_argument_at_fault(options, culprit):
    def model():
        spread = pyro.sample("spread", dist.LogNormal(0.0, 3.0))
        pyro.sample("effects", dist.Normal(0.0, spread).expand([5]).to_event(1))

    (message,) = collect_sampling_warnings(lambda: run(HAMS(model, **options), draws=1000))
    advice = message.partition("Leave out")[2].partition(":")[0]
    assert culprit in advice and ", and " not in advice
