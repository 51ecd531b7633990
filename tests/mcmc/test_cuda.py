"""Steps and whole runs on a real GPU. These need no ArviZ, which a stock image lacks."""

import pyro
import pytest
import torch
from mcmc import step_cases
from pyro.infer import MCMC
from small_models import random_walk, random_walk_truth

from pyro_hams import HAMS, VectorizedMCMC
from pyro_hams.autocorrelation import estimate_autocorrelation_time

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
DEVICE = "cuda"


def assert_right(mcmc, y, path):
    """Every mean and variance is within five standard errors, and no chain fell back."""
    for found in mcmc.diagnostics()["execution path"].values():
        assert found["name"] == path and (path == "python" or not found["reason"]), found
    draws = mcmc.get_samples(group_by_chain=True)["x"]
    assert draws.device.type == DEVICE
    mean, sd = map(torch.as_tensor, random_walk_truth(y))
    scores = (draws.cpu().transpose(0, 1) - mean) / sd
    series = torch.cat([scores, scores.square() - 1], -1)
    sizes = series[..., 0].numel() / estimate_autocorrelation_time(series, pooled=True)
    assert sizes.min() > 100
    assert (series.mean((0, 1)).abs() < 5 * series.std((0, 1)) / sizes.sqrt()).all()


@pytest.mark.parametrize("name", ["short walk", "small grid", "sweeps", "cholesky", "discrete"])
def test_captured_steps_are_torchs_own(name):
    traced = step_cases.case(name, DEVICE)
    traced.stepper.target.fall_back(traced.stepper.target.backend._replace(name="traced"))
    expected, found = (
        step_cases.run(traced, 32),
        step_cases.run(fused := step_cases.case(name, DEVICE), 32),
    )
    assert fused.stepper.target.backend == ("compiled", "")
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-6, equal_nan=True)


@pytest.mark.quick_one_in(4)
@pytest.mark.parametrize("kind", ["auto", "diagonal", "dense", "low_rank"])
def test_many_chains(kind):
    y = torch.randn(100)
    mcmc = VectorizedMCMC(HAMS(random_walk, preconditioner=kind), 100, num_chains=64, seed=0)
    mcmc.run(y.to(DEVICE))
    assert_right(mcmc, y, "compiled")


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize(("jit_compile", "path"), [(None, "compiled"), (False, "python")])
def test_pyros_driver_with_spawned_chains(jit_compile, path):
    pyro.set_rng_seed(0)
    y, kernel = torch.randn(20), HAMS(random_walk, jit_compile=jit_compile)
    mcmc = MCMC(kernel, 400, 150, num_chains=2, mp_context="spawn", disable_progbar=True)
    mcmc.run(y.to(DEVICE))
    assert_right(mcmc, y, path)
