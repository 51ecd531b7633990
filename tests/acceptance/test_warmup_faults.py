"""Reported faults of warm-up. Where a warning may stand for the answer, a twin must not warn."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from cases import warmup_faults, workflow_faults
from running import assert_moments, by_chain, collect_sampling_warnings, report, run

from pyro_hams import HAMS, tuned_settings

fail_on_sampling_warning = pytest.mark.filterwarnings("error::pyro_hams.SamplingWarning")
OF_THE_WORKFLOW = "trend_is_found small_network_mixes warmup_keeps_to_max_tree_depth"
OF_THE_WORKFLOW += " chain_moves_without_warmup"


@pytest.mark.slow
@pytest.mark.parametrize("check", warmup_faults.CHECKS)
def test_of_warmup(check):
    holds, figure = check()
    assert holds, figure


@pytest.mark.slow
@pytest.mark.parametrize("name", OF_THE_WORKFLOW.split())
def test_of_the_workflow(name):
    torch.set_default_dtype(torch.float32)
    holds, figure = getattr(workflow_faults, name)()
    assert holds, figure


@pytest.mark.parametrize("is_safe", [False, True])
def test_a_nan_gradient_at_a_finite_density_warns(is_safe):
    def model():
        x = pyro.sample("x", dist.Normal(0.5, 1.0))
        effect = torch.where(x > 0, (torch.where(x > 0, x, 1) if is_safe else x) ** 1.5, 0.0)
        pyro.sample("y", dist.Normal(effect, 1000.0), obs=torch.tensor(0.0))

    messages = collect_sampling_warnings(lambda: run(HAMS(model)))
    assert not messages if is_safe else "NaN gradient" in messages[0]


@fail_on_sampling_warning
def test_a_reused_reparameterization_follows_other_transforms():
    def model():
        v = pyro.sample("v", dist.Normal(0.0, 0.5))
        pyro.sample("x", dist.LogNormal(torch.zeros(6), 0.3 * v.exp()).to_event(1))

    tuned = tuned_settings(run(HAMS(model))).preconditioner
    transforms = {"x": dist.transforms.SoftplusTransform().inv}
    mcmc = run(HAMS(model, transforms=transforms, preconditioner=tuned), draws=1000)
    assert_moments(by_chain(mcmc)["v"], 0.0, 0.5)


@pytest.mark.parametrize("level", [1.0, 1e5])
def test_a_walk_in_float32_is_right_until_rounding_cuts_its_steps_off(level):
    torch.set_default_dtype(torch.float32)

    def model():
        step = pyro.sample("step", dist.HalfNormal(1.0))
        x = pyro.sample("x", dist.Normal(torch.zeros(20), 1.0).to_event(1).mask(False))
        pyro.factor("first", dist.Normal(level, 1.0).log_prob(x[0]))
        pyro.factor("walk", dist.Normal(0.0, step).log_prob(x.diff()).sum())

    runs = []
    messages = collect_sampling_warnings(lambda: runs.append(run(HAMS(model), draws=1000)))
    if level > 1:
        assert "Rounding errors" in messages[0]
    else:
        assert not messages
        assert_moments(by_chain(runs[0])["step"], (2 / torch.pi) ** 0.5, (1 - 2 / torch.pi) ** 0.5)


@pytest.mark.parametrize("unit", [1e-6, 1e9, 1e13])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@fail_on_sampling_warning
def test_a_posterior_is_found_at_any_scale(dtype, unit):
    torch.set_default_dtype(dtype)

    def model():
        pyro.sample("x", dist.Normal(torch.tensor([40.0, -6.0]) * unit, unit).to_event(1))

    mcmc = run(HAMS(model))
    assert_moments(by_chain(mcmc)["x"] / unit, [40, -6], 1.0)
    # Optimization finds the scale. Windows alone would take a hundred times as many steps.
    assert report(mcmc, "warm-up decisions")[-1]["step"] < 1000


@pytest.mark.parametrize("family", ["gamma", "beta"])
def test_a_concentrated_hierarchy_is_right_in_float32(family):
    torch.set_default_dtype(torch.float32)

    def model():
        spread = pyro.sample("spread", dist.Uniform(0.0, 0.1))
        size = spread.expand(10) ** -2
        pyro.sample("x", (dist.Gamma if family == "gamma" else dist.Beta)(size, size).to_event(1))

    assert_moments(by_chain(run(HAMS(model), draws=1000))["spread"], 0.05, 0.1 / 12**0.5)
