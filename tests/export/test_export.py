"""These tests cover the groups of ``to_arviz``. CI runs this file under ArviZ 0.23 and 1.x."""

import matplotlib
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from running import DRIVERS, assert_moments, az, build, by_chain, run
from scipy import stats
from small_models import heights, location_scale, normal_mean, standard_normal

from pyro_hams import HAMS, VectorizedMCMC, to_arviz

matplotlib.use("Agg")
IS_OLD = az.__version__.startswith("0.")


def groups(result):
    return set(result.groups() if IS_OLD else result.children)


def export(model, *args, draws=40, **options):
    return to_arviz(run(HAMS(model), *args, chains=2, draws=draws), **options)


def prior_loc():
    return pyro.sample("loc", dist.Normal(0.0, 2.0))


@pytest.mark.slow
@pytest.mark.filterwarnings("error:to_arviz")
@pytest.mark.parametrize("driver", DRIVERS)
def test_the_whole_workflow(driver, tmp_path):
    kernel = HAMS(location_scale, keep_warmup=True, keep_momentum=True)
    mcmc = run(kernel, heights(), driver=driver, chains=2, draws=400)
    result = to_arviz(mcmc, prior=True, posterior_predictive=True, coords={"rows": list("abcdef")})
    assert type(result).__name__ == ("InferenceData" if IS_OLD else "DataTree")
    assert groups(result) == {
        *("posterior", "sample_stats", "log_likelihood", "observed_data", "posterior_predictive"),
        *("prior", "prior_predictive", "warmup_posterior", "warmup_sample_stats"),
    }
    loc, scale = (result.posterior[name].values for name in ("loc", "scale"))
    np.testing.assert_array_equal(loc, by_chain(mcmc)["loc"])
    np.testing.assert_allclose(result.posterior["ratio"], loc / scale)
    terms = stats.norm.logpdf(heights(), loc[..., None], scale[..., None])
    np.testing.assert_allclose(result.log_likelihood["y"], terms)
    log_prior = stats.norm.logpdf(loc, 0, 2) + stats.norm.logpdf(np.log(scale), 0, 0.5)
    np.testing.assert_allclose(result.sample_stats["lp"], terms.sum(-1) + log_prior)
    assert result.observed_data["y"].sel(rows="b") == 2.1
    assert result.sample_stats["diverging"].dtype == bool
    assert result.warmup_posterior["loc"].shape == (2, 150)
    assert_moments(result.sample_stats["momentum"].values, 0, 1, least_ess=50)
    assert_moments(result.prior["loc"].values, 0, 2)
    residuals = (result.posterior_predictive["y"].values - loc[..., None]) / scale[..., None]
    assert_moments(residuals, 0, 1)

    assert "ratio" in az.summary(result).index
    simpler = to_arviz(run(HAMS(normal_mean), heights(), chains=2, draws=400))
    assert np.isfinite(getattr(az.loo(result), "elpd_loo" if IS_OLD else "elpd"))
    assert len(az.compare({"scale": result, "unit": simpler})) == 2
    for plot in (
        az.plot_trace,
        az.plot_rank,
        az.plot_pair,
        az.plot_ppc if IS_OLD else az.plot_ppc_dist,
    ):
        plot(result)
    matplotlib.pyplot.close("all")
    result.to_netcdf(str(tmp_path / "run.nc"))
    loaded = az.from_netcdf(str(tmp_path / "run.nc"))
    for group in groups(result):
        assert loaded[group].equals(result[group])
    assert loaded.posterior.attrs["scheme"] == "HAMS"


@pytest.mark.skipif(not IS_OLD, reason="ArviZ 1.x has no from_pyro")
@pytest.mark.parametrize("driver", DRIVERS)
def test_from_pyro(driver):
    mcmc = run(HAMS(normal_mean), heights(), driver=driver, chains=2, draws=40)
    theirs = az.from_pyro(mcmc)
    np.testing.assert_allclose(theirs.log_likelihood["y"], to_arviz(mcmc).log_likelihood["y"])


def test_statistics_and_attributes():
    kernel = HAMS(
        normal_mean, steps_per_draw=3, step_size=0.4, adapt_step_size=False, metropolis=False
    )
    mcmc = VectorizedMCMC(kernel, 30, seed=11)
    mcmc.run(heights())
    result = to_arviz(mcmc, log_likelihood=False)
    assert groups(result) == {"posterior", "sample_stats", "observed_data"}
    for name, value in {"n_steps": 3, "step_size": 0.4, "acceptance_rate": 1}.items():
        assert (result.sample_stats[name] == value).all()
    assert "biased" in result.attrs["bias"]
    assert (result.attrs["seed"], result.attrs["torch_version"]) == (11, torch.__version__)


def test_the_log_likelihood_respects_masks_and_scales_and_omits_factors():
    def model(y):
        loc = prior_loc()
        pyro.factor("tilt", loc)
        with pyro.plate("rows", 6), poutine.scale(scale=0.5), poutine.mask(mask=y > 1):
            pyro.sample("y", dist.Normal(loc, 1.0), obs=y)

    result, y = export(model, heights(), likelihood_factors=[]), heights().numpy()
    expected = 0.5 * stats.norm.logpdf(y[y > 1], result.posterior["loc"].values[..., None])
    np.testing.assert_allclose(result.log_likelihood["y"], expected)
    assert list(result.log_likelihood.data_vars) == list(result.observed_data.data_vars) == ["y"]
    with pytest.warns(UserWarning, match="leaves out the prior"):
        assert "prior" not in groups(export(model, heights(), prior=True))


def test_a_branch_on_a_latent_is_replayed_at_every_draw():
    def model():
        loc = prior_loc()
        pyro.deterministic("size", loc if loc > 0 else -loc)

    result = export(model)
    np.testing.assert_array_equal(result.posterior["size"], abs(result.posterior["loc"]))


def mixture(y, shared):
    loc = prior_loc()
    kind = pyro.sample("kind", dist.Bernoulli(0.3)) if shared else None
    with pyro.plate("rows", len(y)):
        kind = kind if shared else pyro.sample("kind", dist.Bernoulli(0.3))
        mean = pyro.deterministic("mean", loc + kind, event_dim=0)
        pyro.sample("y", dist.Normal(mean, 1.0), obs=y)


def test_local_discrete_sites_are_summed_out_of_the_log_likelihood():
    with pytest.warns(UserWarning, match="deterministic site 'mean'"):
        result = export(mixture, heights(), False, posterior_predictive=True)
    residuals = heights().numpy() - result.posterior["loc"].values[..., None]
    expected = np.log(0.7 * stats.norm.pdf(residuals) + 0.3 * stats.norm.pdf(residuals - 1))
    np.testing.assert_allclose(result.log_likelihood["y"], expected)
    assert "mean" not in result.posterior and "posterior_predictive" in groups(result)


def test_what_cannot_be_computed_is_left_out():
    with pytest.warns(UserWarning, match="marginalized"):
        result = export(mixture, heights(), True, posterior_predictive=True)
    assert not {"log_likelihood", "posterior_predictive"} & groups(result)

    mcmc = run(HAMS(location_scale), heights(), draws=30, save_params=["loc"])
    with pytest.warns(UserWarning, match="save_params"):
        assert groups(to_arviz(mcmc)) == {"posterior", "sample_stats", "observed_data"}

    mcmc = run(HAMS(normal_mean), y := heights(), draws=30)
    y += 1
    with pytest.warns(UserWarning, match="changed since the run"):
        assert groups(to_arviz(mcmc)) == {"posterior", "sample_stats"}


def test_dimensions_and_awkward_names(tmp_path):
    def model():
        with pyro.plate("chain", 3), pyro.plate("units", 2):
            effect = pyro.sample("a/b", dist.Normal(torch.zeros(4), 1.0).to_event(1))
            pyro.deterministic("draw", effect.sum(-1))

    with pytest.warns(UserWarning, match="stores site"):
        result = export(model)
    assert result.posterior["a.b"].dims == ("chain", "draw", "units", "chain_dim", "a.b_dim_2")
    assert result.posterior["draw_"].dims == ("chain", "draw", "units", "chain_dim")
    result.to_netcdf(str(tmp_path / "run.nc"))

    mcmc = run(HAMS(normal_mean), heights(), draws=30)
    assert to_arviz(mcmc, dims={"y": ["person"]}).log_likelihood["y"].dims[-1] == "person"
    with pytest.raises(ValueError, match="2 labels for 6"):
        to_arviz(mcmc, coords={"rows": [1, 2]})
    with pytest.raises(ValueError, match="dims uses"):
        to_arviz(mcmc, dims={"y": ["loc"]})


def test_a_potential_fn_and_runs_that_cannot_be_exported():
    mcmc = build(
        "vectorized", HAMS(potential_fn=standard_normal), initial_params={"x": torch.randn(4, 2)}
    )
    with pytest.raises(ValueError, match="run"):
        to_arviz(mcmc)
    mcmc.run()
    assert groups(to_arviz(mcmc)) == {"posterior", "sample_stats"}


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("summed", [False, True])
@pytest.mark.parametrize("shape", [(), (3,), (1, 3), (3, 1), (3, 3)], ids=str)
def test_observations_that_broadcast_over_a_plate(shape, summed):
    y = torch.randn(shape)

    def model():
        with pyro.plate("outer", 3, dim=-2):
            loc = prior_loc()
            with pyro.plate("inner", 3, dim=-1):
                shift = pyro.sample("z", dist.Bernoulli(0.5)) if summed else 0.0
                pyro.sample("y", dist.Normal(loc + 0 * shift, 1.0), obs=y)

    result = export(model, prior=True, posterior_predictive=True)
    assert result.observed_data["y"].dims == ("outer", "inner")
    np.testing.assert_array_equal(result.observed_data["y"], y.expand(3, 3))
    for group in ("log_likelihood", "posterior_predictive", "prior_predictive"):
        assert result[group]["y"].dims == ("chain", "draw", "outer", "inner")
    expected = stats.norm.logpdf(y.expand(3, 3), result.posterior["loc"].values)
    np.testing.assert_allclose(result.log_likelihood["y"], expected)


def test_a_site_that_some_draws_lack_is_left_out():
    def model():
        loc = pyro.deterministic("always", prior_loc())
        if loc < 3:
            pyro.deterministic("mostly", loc)

    with pytest.warns(UserWarning, match="'mostly': the site is missing"):
        result = export(model, draws=200)
    np.testing.assert_array_equal(result.posterior["always"], result.posterior["loc"])
