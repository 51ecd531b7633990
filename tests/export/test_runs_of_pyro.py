"""These tests export runs of Pyro's NUTS and HMC. CI runs them under ArviZ 0.23 and 1.x."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import HMC, NUTS, RandomWalkKernel
from running import az, build, by_chain, run
from scipy import stats
from small_models import heights, location_scale, normal_mean, standard_normal

from pyro_hams import HAMS, to_arviz

pytestmark = pytest.mark.filterwarnings("error:to_arviz")


def short(kernel, *args, chains=1, draws=10, warmup=10, **options):
    return run(kernel, *args, driver="pyro", chains=chains, draws=draws, warmup=warmup, **options)


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("kernel", [NUTS, lambda model: HMC(model, trajectory_length=0.5)])
def test_a_run_has_its_log_likelihood_and_compares_with_ours(kernel, tmp_path):
    mcmc = short(kernel(location_scale), heights(), chains=2, draws=60, warmup=30)
    result = to_arviz(mcmc, prior=True, posterior_predictive=True)
    loc, scale = (by_chain(mcmc)[name].numpy()[..., None] for name in ("loc", "scale"))
    np.testing.assert_allclose(result.log_likelihood["y"], stats.norm.logpdf(heights(), loc, scale))
    np.testing.assert_allclose(result.posterior["ratio"], (loc / scale)[..., 0])
    assert result.posterior_predictive["y"].dims == ("chain", "draw", "rows")
    assert result.prior["scale"].shape == (1, 60) and result.attrs["inference_library"] == "pyro"
    ours = to_arviz(run(HAMS(location_scale), heights(), chains=2, draws=60))
    assert len(az.compare({"theirs": result, "ours": ours})) == 2
    result.to_netcdf(str(tmp_path / "run.nc"))


def test_divergences_stay_with_their_chain_and_draw():
    kernel = NUTS(location_scale, step_size=1.0, adapt_step_size=False, max_tree_depth=2)
    mcmc = short(kernel, heights(), chains=12, draws=12, warmup=0)
    flags = to_arviz(mcmc).sample_stats["diverging"].values
    assert 0 < flags.mean() < 1
    for chain, row in enumerate(flags):
        assert np.flatnonzero(row).tolist() == mcmc.diagnostics()["divergences"][f"chain {chain}"]


def test_discrete_sites_are_summed_out_and_not_drawn_from_the_prior():
    def model(y):
        loc = pyro.sample("loc", dist.Normal(0.0, 2.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(loc + pyro.sample("z", dist.Bernoulli(0.3)), 1.0), obs=y)

    result = to_arviz(short(NUTS(model), heights()), discrete=True)
    residuals = heights().numpy() - result.posterior["loc"].values[..., None]
    expected = np.log(0.7 * stats.norm.pdf(residuals) + 0.3 * stats.norm.pdf(residuals - 1))
    np.testing.assert_allclose(result.log_likelihood["y"], expected)
    assert result.posterior["z"].shape == (1, 10, 6)


def test_what_a_run_cannot_give_is_left_out():
    with pytest.warns(UserWarning, match="save_params"):
        result = to_arviz(short(NUTS(location_scale), heights(), save_params=["loc"]))
    assert not hasattr(result, "log_likelihood")
    positive = NUTS(normal_mean, transforms={"loc": dist.transforms.ExpTransform().inv})
    mcmc = short(positive, heights(), draws=30, initial_params={"loc": torch.zeros(())})
    with pytest.warns(UserWarning, match="the prior.*transforms="):
        assert not hasattr(to_arviz(mcmc, prior=True), "prior")
    bare = short(NUTS(potential_fn=standard_normal), initial_params={"x": torch.zeros(2)})
    assert to_arviz(bare).posterior["x"].shape == (1, 10, 2)


def test_runs_that_cannot_be_exported():
    with pytest.raises(ValueError, match="run"):
        to_arviz(build("pyro", NUTS(normal_mean), chains=1))
    with pytest.raises(TypeError, match="pyro_hams kernel"):
        to_arviz(short(RandomWalkKernel(normal_mean), heights()))
