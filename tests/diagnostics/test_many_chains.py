"""A thousand short chains, as a GPU runs them: a short warm-up, and alarms only where due."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from running import collect_sampling_warnings, report, run
from small_models import eight_schools, schools_data

from pyro_hams import HAMS
from pyro_hams.diagnostics.findings import diagnose_run


def simulate_chains(draws, memory, first):
    """Return 1,024 autoregressions of three entries, whose stationary law is standard normal."""
    states = [first.expand(1024, 3)]
    for _ in range(draws - 1):
        states.append(memory * states[-1] + (1 - memory**2) ** 0.5 * torch.randn(1024, 3))
    return {"x": torch.stack(states, 1)}


def list_kinds(samples):
    return {finding.kind for finding in diagnose_run(samples)}


@pytest.mark.parametrize("draws", [5, 20])
@pytest.mark.parametrize("memory", [0.0, 0.5, 0.8])
def test_chains_at_equilibrium_raise_no_alarm(draws, memory):
    for _ in range(10):
        assert not list_kinds(simulate_chains(draws, memory, torch.randn(1024, 3)))


@pytest.mark.parametrize("draws", [5, 20])
@pytest.mark.parametrize(("shift", "spread"), [(1.0, 1.0), (0.0, 0.2), (0.0, 3.0)])
def test_chains_that_are_still_on_their_way_are_reported(draws, shift, spread):
    first = shift + spread * torch.randn(1024, 3)
    assert list_kinds(simulate_chains(draws, 0.8, first)) == {"drift"}


def test_chains_that_hardly_move_are_reported():
    assert "r-hat" in list_kinds(simulate_chains(20, 0.99, 3 * torch.randn(1024, 3)))


def test_many_chains_warm_up_in_fewer_steps_and_raise_no_alarm():
    runs = {}

    def fit(chains, draws):
        runs[chains] = run(
            HAMS(eight_schools), *schools_data(), True, chains=chains, draws=draws, warmup=None
        )

    assert not collect_sampling_warnings(lambda: fit(1024, 20))
    fit(4, 1000)
    few, many = (report(runs[chains], "warm-up decisions")[-1]["step"] for chains in (4, 1024))
    assert many < 0.7 * few
    means = runs[1024].get_samples(group_by_chain=True)["mu"].mean(1)
    assert abs(means.mean() - 4.40) < 4.5 * means.std() / 32 + 0.005  # By quadrature over tau


def test_a_run_with_no_warm_up_is_reported():
    def model():
        pyro.sample("x", dist.Normal(3.0, 4.0))

    kernel = HAMS(model, step_size=0.5, adapt_step_size=False, preconditioner="identity")
    (text,) = collect_sampling_warnings(lambda: run(kernel, chains=1024, draws=20, warmup=0))
    assert "still drifting in 'x'" in text
