"""A step stays on its device. Meta tensors have no values, so reading one would raise."""

from dataclasses import replace
from unittest.mock import patch

import pytest
import torch
from mcmc import step_cases
from running import DRIVERS, assert_moments, by_chain, run
from small_models import random_walk, random_walk_truth

from pyro_hams import HAMS
from pyro_hams.adaptation.sweeps import estimate_step_work
from pyro_hams.devices import LAUNCHES_PER_STEP, estimate_latency
from pyro_hams.target.target import Target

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


def test_forking_chains_with_cuda_tensors_is_refused_at_once(monkeypatch):
    class OnCuda(torch.Tensor):
        is_cuda = True

    monkeypatch.setattr(torch.multiprocessing, "cpu_count", lambda: 4)
    y = torch.randn(3).as_subclass(OnCuda)
    with pytest.raises(ValueError, match='mp_context="spawn"'):
        run(HAMS(random_walk), y, driver="pyro", chains=2, mp_context="fork")


def test_a_gpus_launches_and_levels_count_as_work():
    case = step_cases.case("short walk", "cpu")
    on_cpu = estimate_step_work(target := case.stepper.target, case.tuning)
    is_field, target.layout = target.is_field, replace(target.layout, device=torch.device("cuda"))
    with patch.object(Target, "is_field", is_field):
        extra = estimate_step_work(target, case.tuning) - on_cpu
    assert extra > estimate_latency(torch.device("cuda"), LAUNCHES_PER_STEP) > on_cpu
