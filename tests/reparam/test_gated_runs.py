"""Series whose steps can vanish stay reparameterized, and get their exact posteriors."""

import pytest
import torch
from gated_posteriors import CASES
from running import assert_moments, by_chain, report, run

from pyro_hams import HAMS

QUICK = ("rectified", "beginning late", "dying down", "scaled by a count", "restarted")
pytestmark = pytest.mark.filterwarnings("error::pyro_hams.SamplingWarning")


def assert_right_and_reparameterized(case, dtype, **options):
    truth = case.compute_moments()
    torch.set_default_dtype(dtype)
    mcmc = run(HAMS(case.model), **options)
    assert report(mcmc, "tuned settings")["reparameterized"] == {"moves": "by precision"}
    assert_moments(by_chain(mcmc)["knob"], *truth, least_ess=200)


@pytest.mark.quick_one_in(4)
@pytest.mark.parametrize("name", QUICK)
def test_the_posterior_is_exact(name):
    assert_right_and_reparameterized(CASES[name], torch.float32, draws=500)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(("driver", "chains"), [("pyro", 1), ("vectorized", 4)])
@pytest.mark.parametrize("name", CASES)
def test_the_posterior_is_exact_under_both_drivers(name, driver, chains, dtype):
    options = {
        "driver": driver,
        "chains": chains,
        "draws": 4000 // chains,
        "warmup": 500,
        "seed": 1,
    }
    assert_right_and_reparameterized(CASES[name], dtype, **options)
