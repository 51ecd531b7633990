"""Marginalization is used only if enumeration agrees with the model's concrete runs."""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from densities import density_of, log_density
from pyro import poutine
from pyro.ops.indexing import Vindex
from running import DRIVERS, assert_moments, by_chain, collect_sampling_warnings, quadrature, run
from scipy.special import logsumexp
from torch.nn.functional import one_hot

from pyro_hams import HAMS
from pyro_hams.model.enumeration.validation import is_marginalization_valid_at_draws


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
    "far from the start": lambda z, x: (x - 6).relu() * z.sum(),
    "faint at the start": lambda z, x: (4 * (x - 6)).exp() * z.mean(),
    "by class, far away": lambda z, x: (x > 6) * one_hot(z.long(), 2).flatten(0, -2).sum(0)[1],
}


@pytest.mark.parametrize("name", MIXING)
def test_only_the_site_whose_enumerated_values_are_mixed_is_sampled(name):
    density = density_of(pumps(MIXING[name]))
    assert density.discrete == {"bystander"} and "is_on" in density.layout.shapes


def test_mixing_is_found_behind_a_sampled_indicator_that_is_off():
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


def rows_of(effect, rows=4):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", rows):
            z = pyro.sample("z", dist.Categorical(torch.ones(3)))
            pyro.sample("y", dist.Normal(z + effect(z, x), 1.0), obs=torch.ones(rows))

    return model


@pytest.mark.parametrize(
    ("effect", "rows"),
    [
        (lambda z, x: z.roll(1, -1), 4),
        (lambda z, x: z.cumsum(-1), 4),
        (lambda z, x: z.sum(), 1),
        (lambda z, x: z.sum(), 20_000),
        (lambda z, x: torch.stack([x, -x, 2 * x])[z].amax(), 4),
        (lambda z, x: one_hot(z, 3).sum(-2, keepdim=True)[..., 1], 4),
    ],
    ids=["neighbour", "running total", "one row", "many rows", "greatest", "class sizes"],
)
def test_mixing_behind_a_hinge_is_read_from_the_graph(effect, rows):
    assert not density_of(rows_of(lambda z, x: (x - 6).relu() * effect(z, x), rows)).discrete


def by_a_second_label(z, x):
    table = torch.stack([z * x, z - x], -1)
    label = pyro.sample("label", dist.Categorical(logits=table))
    return Vindex(table)[..., label]


@pytest.mark.parametrize(
    "effect",
    [
        lambda z, x: (x - 6).relu() * z,
        lambda z, x: one_hot(z, 3).double() @ (x * torch.arange(3)),
        lambda z, x: (z[..., None] * x * torch.arange(-2, 2)).sort().values[..., 0],
        lambda z, x: torch.special.bessel_j0(z * x.detach()),
        lambda z, x: (torch.eye(2) * (1 + z + x * x)[..., None, None]).logdet(),
        lambda z, x: Vindex(x * torch.arange(12.0).view(4, 3))[torch.arange(4), z],
        by_a_second_label,
    ],
    ids=["hinge", "one-hot", "sorted", "no rule", "matrices", "own row", "second label"],
)
def test_what_stays_within_its_row_is_marginalized(effect):
    assert "z" in density_of(rows_of(effect)).discrete


def test_a_wrong_sum_cannot_cut_off_the_region_where_it_is_wrong():
    """Under enumeration ``is_on.sum()`` is one, so no draw would reach x > 4 to be checked."""

    def model():
        x = pyro.sample("x", dist.Normal(3.5, 1.0))
        with pyro.plate("pumps", 6):
            is_on = pyro.sample("is_on", dist.Bernoulli(0.7))
        flow = torch.where(x > 4, is_on.sum(), 3.5)
        pyro.sample("flow", dist.Normal(flow, 0.5), obs=torch.tensor(4.0))

    def log_density(x):
        totals = torch.arange(7.0)
        flow = torch.where(x[:, None] > 4, totals, 3.5)
        terms = dist.Binomial(6, 0.7).log_prob(totals) - 2 * (flow - 4) ** 2
        return terms.logsumexp(1) - (x - 3.5) ** 2 / 2

    mcmc = run(HAMS(model), draws=1000, seed=1)
    assert_moments(by_chain(mcmc)["x"], *quadrature(log_density, -4, 11))


@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize("varies", [False, True])
def test_trials_that_follow_a_latent_in_steps_are_no_fixed_list(varies, rows):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", rows):
            trials = torch.where(x > 6 + torch.arange(rows), 9.0, 2.0) if varies else 2
            count = pyro.sample("count", dist.Binomial(trials, logits=x))
            pyro.sample("y", dist.Normal(count, 1.0), obs=torch.ones(rows))

    assert ("count" in density_of(model).layout.shapes) == varies


def chain(lag, history, weight=lambda x: 2):
    def model():
        x, states = pyro.sample("x", dist.Normal(0.0, 1.0)), [torch.tensor(0.0)] * lag
        for t in pyro.markov(range(6), history=history):
            states.append(pyro.sample(f"z{t}", dist.Bernoulli(logits=x + weight(x) * states[-lag])))
            pyro.sample(f"y{t}", dist.Normal(states[-1], 1.0), obs=torch.tensor(t % 2.0))

    return model


@pytest.mark.parametrize("lag", [2, 3])
def test_a_chain_is_marginalized_only_with_enough_history(lag):
    assert not density_of(chain(lag, lag - 1)).discrete
    model, terms = chain(lag, lag), []
    for path in itertools.product([0.0, 1.0], repeat=6):
        values = {"x": torch.tensor(0.4)} | {f"z{t}": torch.tensor(z) for t, z in enumerate(path)}
        terms.append(
            float(poutine.trace(poutine.condition(model, values)).get_trace().log_prob_sum())
        )
    assert log_density(density_of(model), 0.4) == pytest.approx(logsumexp(np.array(terms)))


@pytest.mark.parametrize(("history", "is_summed"), [(1, False), (2, True)])
def test_a_longer_memory_behind_a_hinge_needs_its_history_too(history, is_summed):
    assert bool(density_of(chain(2, history, lambda x: (x - 6).relu())).discrete) == is_summed


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize(("enumerate_", "warns"), [("parallel", True), (None, False)])
def test_mixing_in_a_branch_of_python_is_reported_and_has_a_remedy(enumerate_, warns, driver):
    def model():
        x = pyro.sample("x", dist.Normal(5.0, 1.0))
        with pyro.plate("rows", 3):
            z = pyro.sample("z", dist.Bernoulli(0.5), infer={"enumerate": enumerate_})
            mean = z + 0.3 * (x - 6) * z.roll(1, -1) if x > 6 else z
            pyro.sample("y", dist.Normal(mean, 1.0), obs=torch.tensor([1.0, 0.0, 2.0]))

    messages = collect_sampling_warnings(lambda: run(HAMS(model), driver=driver, chains=1))
    assert "marginalizing 'z'" in messages[0] if warns else not messages


def test_mixing_of_rows_is_found_at_every_draw_where_it_happens():
    def model():
        x = pyro.sample("x", dist.Normal(5.0, 1.0))
        with pyro.plate("rows", 2):
            z = pyro.sample("z", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
            mean = z + (x - 6) * z.roll(1, -1) if x > 6 else z
            pyro.sample("y", dist.Normal(mean, 1.0), obs=torch.tensor([1.0, 0.0]))

    density = density_of(model)
    for x in torch.linspace(6.5, 8, 12):
        assert not is_marginalization_valid_at_draws(density, x.view(1, 1))
    assert is_marginalization_valid_at_draws(density, torch.tensor([[5.0]]))
