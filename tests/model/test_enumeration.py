"""A sum over discrete sites is used only if it is the sum of the model's concrete runs."""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from densities import density_of, log_density
from pyro import poutine
from running import DRIVERS, doubts_of, run
from scipy.special import logsumexp

from pyro_hams import HAMS


def pumps(effect):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        with pyro.plate("pumps", 12):
            is_on = pyro.sample("is_on", dist.Bernoulli(0.3))
        bystander = pyro.sample("bystander", dist.Bernoulli(0.5))
        pyro.sample("flow", dist.Normal(effect(is_on, x) + bystander, 1.0), obs=torch.tensor(0.7))

    return model


MIXING = {
    "sum": lambda z, x: z.sum(),
    "mean": lambda z, x: x * z.mean(),
    "any": lambda z, x: (z > 0).any().double(),
    "all": lambda z, x: z.prod(),
    "one entry": lambda z, x: z.flatten()[0],
    "for positive x": lambda z, x: x.relu() * z.sum(),
    "for negative x": lambda z, x: (-x).relu() * z.sum(),
}


@pytest.mark.parametrize("name", MIXING)
def test_only_the_site_whose_enumerated_values_are_mixed_is_sampled(name):
    density = density_of(pumps(MIXING[name]))
    assert density.discrete == {"bystander"} and "is_on" in density.layout.shapes


def test_mixing_is_found_behind_a_sampled_switch_that_is_off():
    def behind_a_count(z, x):
        return pyro.sample("count", dist.Poisson(1e-6)) * z.sum()

    assert density_of(pumps(behind_a_count)).discrete == {"bystander"}


def test_mixing_inside_the_plate_is_found_too():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 8):
            z = pyro.sample("z", dist.Bernoulli(0.3))
            pyro.sample("y", dist.Normal(x + z.roll(1, -1), 1.0), obs=torch.arange(8.0))

    assert "z" in density_of(model).layout.shapes


def chain(lag, history):
    def model():
        x, states = pyro.sample("x", dist.Normal(0.0, 1.0)), [torch.tensor(0.0)] * lag
        for t in pyro.markov(range(6), history=history):
            states.append(pyro.sample(f"z{t}", dist.Bernoulli(logits=x + 2 * states[-lag])))
            pyro.sample(f"y{t}", dist.Normal(states[-1], 1.0), obs=torch.tensor(t % 2.0))

    return model


@pytest.mark.parametrize("lag", [2, 3])
def test_a_chain_is_summed_out_only_with_enough_history(lag):
    assert not density_of(chain(lag, lag - 1)).discrete
    model, terms = chain(lag, lag), []
    for path in itertools.product([0.0, 1.0], repeat=6):
        values = {"x": torch.tensor(0.4)} | {f"z{t}": torch.tensor(z) for t, z in enumerate(path)}
        terms.append(
            float(poutine.trace(poutine.condition(model, values)).get_trace().log_prob_sum())
        )
    assert log_density(density_of(model), 0.4) == pytest.approx(logsumexp(np.array(terms)))


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize(("enumerate_", "warns"), [("parallel", True), (None, False)])
def test_mixing_far_from_the_start_is_reported_and_has_a_cure(enumerate_, warns, driver):
    def model():
        x = pyro.sample("x", dist.Normal(5.0, 1.0))
        with pyro.plate("rows", 3):
            z = pyro.sample("z", dist.Bernoulli(0.5), infer={"enumerate": enumerate_})
            mean = z + 0.3 * (x - 6).relu() * z.roll(1, -1)
            pyro.sample("y", dist.Normal(mean, 1.0), obs=torch.tensor([1.0, 0.0, 2.0]))

    doubts = doubts_of(lambda: run(HAMS(model), driver=driver, chains=1))
    assert "summing out 'z'" in doubts[0] if warns else not doubts
