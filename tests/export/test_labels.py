"""These tests cover unused labels and sites made in loops. CI runs ArviZ 0.23 and 1.x."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from running import az, run
from small_models import heights, normal_mean

from pyro_hams import HAMS, to_arviz

pytestmark = pytest.mark.filterwarnings("error:to_arviz")


def elpd(result, **options):
    found = az.loo(result, **options)
    return float(getattr(found, "elpd_loo", None) or found.elpd)


def make_loop_model(turns):
    """``turns`` yields the name and the rows of each observed site."""

    def model(y):
        loc = pyro.sample("loc", dist.Normal(0.0, 2.0))
        for name, rows in turns():
            pyro.sample(name, dist.Normal(loc, 1.0), obs=y[rows])

    return run(HAMS(model), heights(), chains=2, draws=100)


LOOPS = {
    "plate": lambda: ((f"y_{i}", i) for i in pyro.plate("row", 6)),
    "range": lambda: ((f"y[{i}]", i) for i in range(6)),
    "words": lambda: ((f"y_{'abcdef'[i]}", i) for i in pyro.plate("row", 6)),
    "nested": lambda: (
        (f"y_{i}_{j}", 3 * i + j) for i in pyro.plate("g", 2) for j in pyro.plate(f"g{i}", 3)
    ),
    "blocks": lambda: ((f"y_{i}", slice(2 * i, 2 * i + 2)) for i in pyro.plate("g", 3)),
    "ragged": lambda: ((f"y_{i}", [slice(2), slice(2, 6)][i]) for i in pyro.plate("g", 2)),
}


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("kind", LOOPS)
def test_the_observations_of_a_loop_are_one_variable(kind, tmp_path):
    result = to_arviz(make_loop_model(LOOPS[kind]), posterior_predictive=True)
    assert list(result.log_likelihood.data_vars) == ["y"]
    terms, loc = result.log_likelihood["y"], torch.tensor(result.posterior["loc"].values)
    expected = dist.Normal(loc[..., None], 1.0).log_prob(heights())
    np.testing.assert_allclose(terms.values.reshape(2, 100, 6), expected)
    np.testing.assert_array_equal(result.observed_data["y"].values.ravel(), heights())
    assert result.posterior_predictive["y"].dims == terms.dims
    assert np.isfinite(elpd(result))
    result.to_netcdf(str(tmp_path / "run.nc"))
    assert elpd(az.from_netcdf(str(tmp_path / "run.nc"))) == elpd(result)


def test_each_site_of_a_loop_keeps_its_own_name():
    result = to_arviz(make_loop_model(LOOPS["plate"]), coords={"row": list("abcdef")})
    for group in (result.log_likelihood, result.observed_data):
        np.testing.assert_array_equal(group["y_1"], group["y"].sel(row="b"))


def test_two_numbered_outcomes_stay_apart():
    result = to_arviz(make_loop_model(lambda: [("y1", slice(3)), ("y2", slice(3, 6))]))
    assert list(result.log_likelihood.data_vars) == ["y1", "y2"]


def test_labels_that_fit_nothing_get_a_warning():
    mcmc = run(HAMS(normal_mean), heights(), draws=30)
    to_arviz(mcmc, coords={"person": range(6), "chain": list("abcd")}, dims={"y": "person"})
    with pytest.warns(UserWarning, match=r"coords\['row'\] names no dimension \(is it 'rows'\?\)"):
        to_arviz(mcmc, coords={"row": range(6)})
    with pytest.warns(UserWarning, match=r"dims\['z'\] names no exported site"):
        to_arviz(mcmc, dims={"z": ["person"]})
    with pytest.warns(UserWarning, match=r"dims\['y'\] has 2 names for 1 dimensions"):
        to_arviz(mcmc, dims={"y": ["person", "time"]})
    with pytest.raises(ValueError, match="coords must be None or a dict"):
        to_arviz(mcmc, coords=["rows"])
