"""A step stays on its device. Meta tensors have no values, so reading one would raise."""

import pytest
import torch
from running import DRIVERS, assert_moments, by_chain, run
from small_models import random_walk, random_walk_truth

from pyro_hams import HAMS, to_arviz

DIM = 101


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("kind", ["auto", "dense", "low_rank"])
def test_a_whole_run_follows_the_data_and_not_the_defaults(driver, kind):
    """With meta as the default device, any tensor made without regard to the data's would fail."""
    y = torch.randn(DIM - 1, dtype=torch.float32)
    truth = [t[:3] for t in random_walk_truth(y.double())]

    def potential_fn(params):
        return 50 * params["x"].diff().square().sum() + (params["x"] - y).square().sum() / 2

    kernel = HAMS(potential_fn=potential_fn, preconditioner=kind)
    with torch.device("meta"):
        mcmc = run(kernel, driver=driver, chains=1, initial_params={"x": y})
    draws = by_chain(mcmc)["x"]
    assert (draws.dtype, draws.device.type) == (torch.float32, "cpu")
    assert_moments(draws[..., :3], *truth, least_ess=40)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
@pytest.mark.parametrize("jit_compile", [False, None, True])
@pytest.mark.parametrize("kind", ["auto", "diagonal", "dense", "low_rank"])
@pytest.mark.parametrize("driver", DRIVERS)
def test_cuda(driver, kind, jit_compile):
    y = torch.randn(DIM - 1)
    kernel = HAMS(random_walk, preconditioner=kind, jit_compile=jit_compile)
    mcmc = run(kernel, y.cuda(), driver=driver)
    assert by_chain(mcmc)["x"].is_cuda
    assert_moments(to_arviz(mcmc).posterior["x"].values, *random_walk_truth(y))
