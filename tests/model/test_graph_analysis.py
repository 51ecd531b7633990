"""Unused entries and piecewise constant sites are found from the graph, at any values."""

import math
import sys

import pyro
import pyro.distributions as dist
import pytest
import torch
from densities import density_of
from pyro import poutine
from running import (
    DRIVERS,
    assert_moments,
    by_chain,
    collect_sampling_warnings,
    quadrature,
    report,
    run,
)
from torch.nn import functional

from pyro_hams import HAMS, SamplingWarning

pytestmark = pytest.mark.filterwarnings("error::pyro_hams.SamplingWarning")
HAS_PRIOR = torch.tensor([True, False, False])
KEPT = torch.tensor([True, True, False])


def filled(x):
    path = torch.zeros(2, 3)
    row = path[0]
    path[:] = x
    path[:, 2] = 0
    return row


def overwritten_factor(x):
    factor = torch.ones(3)
    result = x.detach() * factor
    factor.zero_()
    return result


# Each uses the second entry, however faintly, and not the third.
USES = {
    "slice": lambda x: x[:2],
    "far hinge": lambda x: (x[:2] - 1e3).relu(),
    "clamp": lambda x: x.clamp(min=1e3)[1],
    "comparison": lambda x: (x > 1e3).double()[1],
    "unused arm": lambda x: torch.where(x[0] > 1e3, x[1], 0.0),
    "underflow": lambda x: (-1e6 - x.square()).exp() * KEPT,
    "detached": lambda x: x.detach()[1],
    "where": lambda x: torch.where(KEPT, x.exp(), 0.0),
    "masked_fill": lambda x: x.masked_fill(~KEPT, 0.0).logsumexp(0),
    "boolean index": lambda x: x[KEPT],
    "gather": lambda x: x.gather(0, torch.tensor([1, 1, 0])),
    "index_add": lambda x: torch.zeros(2).index_add(0, torch.tensor([0, 0, 1]), x)[0],
    "design": lambda x: torch.tensor([[1.0, 1.0, 0.0], [1.0, -1.0, 0.0]]) @ x,
    "linear": lambda x: functional.linear(x[None], KEPT[None].double(), x[:1]),
    "einsum": lambda x: torch.einsum("i,ij->j", x, KEPT.diag().double()),
    "cumsum": lambda x: x.cumsum(0)[1],
    "softmax": lambda x: torch.stack([x, -x], -1).softmax(-1)[:2],
    "in place": filled,
    "vmap": lambda x: torch.vmap(torch.sin)(x)[:2],
    "entrywise with no rule": lambda x: torch.special.bessel_j0(x.detach())[:2],
    "along rows with no rule": lambda x: torch.stack([x, -x]).sort(0).values[:, :2],
    "beside an unknown operation": lambda x: torch.fft.rfft(x[:2]).real,
}


def padded(use, form="mask"):
    def model():
        prior = dist.Normal(torch.zeros(3), 1.0)
        if form == "handler":
            with pyro.plate("units", 3), poutine.mask(mask=HAS_PRIOR):
                x = pyro.sample("x", prior)
        else:
            x = pyro.sample("x", prior.mask(HAS_PRIOR).to_event(int(form == "event")))
        pyro.sample("y", dist.Normal(use(x).sum(), 1.0), obs=torch.tensor(0.5))

    return model


@pytest.mark.parametrize("name", USES)
def test_only_an_entry_that_nothing_uses_is_given_a_prior(name):
    assert density_of(padded(USES[name])).unused_entries["x"].tolist() == [False, False, True]


@pytest.mark.parametrize("form", ["handler", "event"])
def test_masks_in_other_forms(form):
    assert density_of(padded(USES["far hinge"], form)).unused_entries["x"].tolist() == [
        False,
        False,
        True,
    ]


@pytest.mark.parametrize(
    "use",
    [
        lambda x: x if x[0] > 1e3 else x[:1],
        lambda x: x if x[:1].tolist()[0] > 1e3 else x[:1],
        lambda x: x[(x[0] > 1e3).long() * torch.tensor([1, 2])],
        lambda x: torch.fft.rfft(x).real[0],
        overwritten_factor,
        lambda x: x if x[0].item() ** 2 > 1e3 else x[:1],
        lambda x: x if int(x[0]) > 1e3 else x[:1],
        lambda x: x if x.detach()[:1].numpy()[0] > 1e3 else x[:1],
        lambda x: x if torch.equal(x[0], x[0] * 2) else x[:1],
        lambda x: x if len(x[:1][x[:1] > 1e3]) else x[:1],
        lambda x: torch.tensor([x[0].detach(), x[1].detach(), x[2].detach()]),
    ],
    ids=[
        *("branch", "list", "index", "unknown operation", "overwritten factor", "item", "int"),
        *("numpy", "equal", "length", "rebuilt"),
    ],
)
def test_an_entry_that_may_be_used_stays_flat(use):
    assert not density_of(padded(use)).unused_entries


def test_a_use_by_a_prior_counts_whatever_that_site_starts_at():
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(3), 1.0).mask(HAS_PRIOR))
        pyro.sample("angle", Tilted(x[1]))

    class Tilted(dist.Normal):
        def __init__(self, tilt):
            super().__init__(0.0, 1.0)
            self.tilt = tilt

        def log_prob(self, value):
            return super().log_prob(value) + value * self.tilt

    density = density_of(model, given={"angle": torch.tensor(0.0)})
    assert density.unused_entries["x"].tolist() == [False, False, True]


def test_entries_whose_observations_are_masked_too():
    def model():
        with pyro.plate("units", 3), poutine.mask(mask=HAS_PRIOR):
            x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
            pyro.sample("y", dist.Categorical(logits=x), obs=torch.tensor([0, 1, 0]))
            pyro.sample("share", dist.Beta(2.0, 2.0))  # A flat density is proper here.

    idle = density_of(model).unused_entries
    assert list(idle) == ["x"] and torch.equal(idle["x"], ~HAS_PRIOR[:, None].expand(3, 2))


def test_an_entry_that_a_latent_may_unmask_gets_no_second_prior():
    def model():
        has_prior = KEPT & (torch.arange(3) <= pyro.sample("count", dist.Poisson(1e-6)))
        x = pyro.sample("x", dist.Normal(torch.zeros(3), 1.0).mask(has_prior).to_event(1))
        pyro.sample("y", dist.Normal(x[0], 1.0), obs=torch.tensor(0.5))

    assert density_of(model).unused_entries["x"].tolist() == [False, False, True]


def test_without_torchs_hook_every_entry_counts_as_used(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyro_hams.compiler.tracing.dispatch_mode", None)
    monkeypatch.delitem(sys.modules, "pyro_hams.compiler.tracing.dependency_tracing", raising=False)
    assert not density_of(padded(USES["slice"])).unused_entries


def test_obs_mask_needs_no_graph():
    def model():
        loc = pyro.sample("loc", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 3):
            fn = dist.Normal(loc if loc < 1e3 else -loc, torch.ones(2)).to_event(1)
            pyro.sample("y", fn, obs=torch.zeros(3, 2), obs_mask=KEPT)

    assert torch.equal(density_of(model).unused_entries["y_unobserved"], KEPT[:, None].expand(3, 2))


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("jit_compile", [None, False])
def test_a_used_entry_with_no_gradient_at_the_start_is_flat(jit_compile):
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).mask(HAS_PRIOR[:2]))
        pyro.factor("walls", -((x[1].abs() - 4).relu() ** 2))

    mcmc = run(HAMS(model, jit_compile=jit_compile), chains=2, draws=300)
    truth = quadrature(lambda x: -((x.abs() - 4).relu() ** 2), -12, 12)
    assert_moments(by_chain(mcmc)["x"][..., 1], *truth, least_ess=50)


TIMES = torch.arange(8.0)
STEPS = {
    "comparison": lambda tau: torch.where(tau > TIMES, 1.0, 0.0),
    "product": lambda tau: (tau <= TIMES).double(),
    "sign": lambda tau: (TIMES - tau).sign(),
    "division": lambda tau: tau.div(1, rounding_mode="floor"),
    "nearest": lambda tau: (TIMES - tau).abs().min(0).indices,
    "floor": lambda tau: tau.floor(),
    "index": lambda tau: TIMES[tau.long().clamp(max=7)],
    "searchsorted": lambda tau: torch.searchsorted(TIMES, tau).double(),
    "slice": lambda tau: TIMES[: int(tau)].sum(),
    "loop": lambda tau: sum(1.0 for t in range(8) if t < tau),
    "period": lambda tau: TIMES.div(tau + 1, rounding_mode="floor"),
    "decimals": lambda tau: tau.round(decimals=1),
    "two edges": lambda tau: torch.bucketize(tau, TIMES[2:4]).double(),
    "beside a number": lambda tau: (tau > TIMES) * (1 + 0 * math.exp(tau.item())),
    "beside text": lambda tau: (tau > TIMES) * float(bool(f"{tau:.2f}")),
}
NO_STEPS = {
    "sigmoid": lambda tau: (TIMES - tau).sigmoid(),
    "hinge": lambda tau: torch.where(tau < TIMES, TIMES - tau, 0.0),
    "one threshold": lambda tau: (tau > 3).double(),
    "one threshold on many rows": lambda tau: ((tau > 3) * TIMES > 2).double(),
    "sawtooth": lambda tau: tau - tau.floor(),
    "a check": lambda tau: 0.0 if (tau > TIMES - 9).all() else 1.0,
    "reported only": lambda tau: 0 * len(pyro.deterministic("after", tau < TIMES)),
}


def change_point(effect):
    def model():
        tau, size = (
            pyro.sample("tau", dist.Uniform(0.0, 8.0)),
            pyro.sample("size", dist.Normal(0.0, 1.0)),
        )
        with pyro.plate("rows", 8):
            pyro.sample("y", dist.Normal(size * effect(tau), 1.0), obs=TIMES.sin())

    return model


@pytest.mark.parametrize("name", STEPS)
def test_a_piecewise_constant_site_is_named_before_warmup(name):
    with pytest.warns(SamplingWarning, match=r"'tau' is piecewise constant.*Categorical"):
        density = density_of(change_point(STEPS[name]))
    assert density.piecewise_constant == ("tau",)
    assert density.piecewise_constant_mask.tolist() == [False, True]


@pytest.mark.parametrize("name", NO_STEPS)
def test_what_is_not_piecewise_constant(name):
    assert density_of(change_point(NO_STEPS[name])).piecewise_constant_mask is None


def test_bounds_are_not_piecewise_constant():
    def model():
        limit = pyro.sample("limit", dist.Gamma(3.0, 1.0))
        with pyro.plate("units", 8):
            level = pyro.sample("level", dist.Uniform(0.0, limit))
        pyro.factor("walls", torch.where(level[0] < TIMES + 9, 0.0, -torch.inf).sum())

    assert not density_of(model).piecewise_constant


def test_change_points_that_bound_each_other_or_act_on_latents():
    def model():
        first = pyro.sample("first", dist.Uniform(0.0, 8.0))
        second = pyro.sample("second", dist.Uniform(first, 8.0))
        hidden = pyro.sample("hidden", dist.Uniform(0.0, 8.0))
        with pyro.plate("rows", 8):
            level = pyro.sample("level", dist.Normal((hidden < TIMES).double(), 1.0))
            pyro.sample(
                "y", dist.Normal(level + (first < TIMES) + (second < TIMES), 1.0), obs=TIMES
            )

    with pytest.warns(SamplingWarning):
        assert density_of(model).piecewise_constant == ("first", "hidden", "second")


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_piecewise_constant_site_does_not_slow_the_whole_run(driver):
    times = torch.arange(100.0)
    counts = torch.poisson(torch.where(times < 40, 3.0, 1.0))

    def model():
        tau = pyro.sample("tau", dist.Uniform(0.0, 100.0))
        rates = pyro.sample("rates", dist.Exponential(torch.ones(2)).to_event(1))
        with pyro.plate("years", 100):
            pyro.sample("y", dist.Poisson(torch.where(times < tau, rates[0], rates[1])), obs=counts)

    runs = []
    messages = collect_sampling_warnings(
        lambda: runs.append(run(HAMS(model), driver=driver, chains=2, warmup=500))
    )
    assert "'tau' is piecewise constant" in messages[0]
    assert report(runs[0], "tuned settings")["steps_per_draw"] <= 64
