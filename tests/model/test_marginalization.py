"""Compare marginalized discrete sites with sums written out in full."""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from densities import density_of, gradient, log_density, prepare_target
from pyro import poutine
from pyro.infer.mcmc.util import initialize_model
from scipy import stats

from pyro_hams import ModelError
from pyro_hams.model.density import evaluation_mode

Y = np.array([-0.5, 0.7, 2.2])


def flat():
    return pyro.sample("x", dist.Normal(0.0, 1.0).mask(False))


def mixture(y, outer=1.0, on_site=1.0, on_data=1.0, **plate):
    x = flat()
    with pyro.plate("rows", plate.pop("size", len(y)), **plate), poutine.scale(scale=outer):
        with poutine.scale(scale=on_site):
            z = pyro.sample("z", dist.Bernoulli(0.3))
        with poutine.scale(scale=on_data):
            pyro.sample("y", dist.Normal(x * z, 1.0), obs=y)


def mixture_terms(power=1.0):
    return np.log(0.7 * stats.norm.pdf(Y) ** power + 0.3 * stats.norm.pdf(Y, 1.5) ** power)


W = np.array([3.0, 0.0, 0.5])
WEIGHTS = {
    "a tally": ({"outer": W}, W @ mixture_terms()),
    "a tally with a spare dimension": ({"outer": W[None]}, W @ mixture_terms()),
    "a number": ({"outer": 2.5}, 2.5 * mixture_terms().sum()),
    "given twice": ({"on_site": W, "on_data": W.copy()}, W @ mixture_terms()),
    "observations alone": ({"on_data": W}, mixture_terms(W).sum()),
    "repeats within repeats": ({"outer": W, "on_data": 2.0}, W @ mixture_terms(2)),
    "a fixed subsample": ({"size": 12, "subsample": np.arange(3)}, 4 * mixture_terms().sum()),
}


def weighted(options):
    given = {k: torch.tensor(v) if isinstance(v, np.ndarray) else v for k, v in options.items()}
    return lambda: mixture(torch.tensor(Y), **given)


@pytest.mark.parametrize("name", WEIGHTS)
def test_weights_stand_for_repeated_rows(name):
    options, expected = WEIGHTS[name]
    density = density_of(weighted(options))
    assert log_density(density, 1.5) == pytest.approx(expected)
    assert gradient(density, 1.5).isfinite().all()


@pytest.mark.parametrize(
    "options",
    [
        {"on_site": W},
        {"on_site": 0.5},
        {"on_site": 2.0, "on_data": 3.0},
        {"on_site": W, "on_data": W + 3},
    ],
)
def test_weights_with_no_such_reading_are_refused(options):
    with pytest.raises(ModelError, match=r"'z' is marginalized, and has a weight .* 'y'"):
        density_of(weighted(options))


def test_weighted_groups_below_a_shared_site_equal_their_repeats():
    def model(y, tally):
        x, shared = flat(), pyro.sample("shared", dist.Bernoulli(0.4))
        with pyro.plate("groups", y.shape[1]), poutine.scale(scale=tally):
            z = pyro.sample("z", dist.Bernoulli(0.2 + 0.5 * shared))
            with pyro.plate("members", 2):
                pyro.sample("y", dist.Normal(x * z + shared, 1.0), obs=y)

    y, tally = torch.randn(2, 3), torch.tensor([2, 1, 4])
    short = density_of(model, y, tally.double())
    long = density_of(model, y.repeat_interleave(tally, 1), 1.0)
    assert log_density(short, 0.8) == pytest.approx(log_density(long, 0.8))


def chains_in_a_plate():
    x, table = pyro.sample("x", dist.Normal(0.0, 1.0)), torch.arange(27.0).sin().reshape(3, 3, 3)
    y, before, state = torch.arange(10.0).cos().reshape(5, 2), 0, 0
    with pyro.plate("series", 2):
        for t in pyro.markov(range(5), history=2):
            fn = dist.Categorical(logits=x * table[before, state])
            with poutine.mask(mask=torch.tensor([True, t < 3])):
                before, state = state, pyro.sample(f"z{t}", fn)
                pyro.sample(f"y{t}", dist.Normal(x * state, 1.0), obs=y[t])


def several_kinds():
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    count = pyro.sample("count", dist.Binomial(3, logits=x))
    only = pyro.sample("only", dist.Categorical(torch.ones(1)))
    with pyro.plate("one", 1, dim=-2):
        hot = pyro.sample("hot", dist.OneHotCategorical(torch.tensor([0.2, 0.3, 0.5])))
        with pyro.plate("rows", 3):
            mean = hot @ torch.tensor([0.0, 1.0, -2.0]) * x + count + only
            pyro.sample("y", dist.Normal(mean, 1.0), obs=torch.tensor(Y))
    pyro.factor("tilt", -count)


def a_prior_that_depends_on_a_discrete_site():
    wide = pyro.sample("wide", dist.Bernoulli(0.3))
    pyro.sample("x", dist.Normal(wide, 0.1 + wide))


@pytest.mark.parametrize(
    "model", [chains_in_a_plate, several_kinds, a_prior_that_depends_on_a_discrete_site]
)
def test_the_sum_is_pyros_where_there_are_no_weights(model):
    potential = initialize_model(model)[1]
    target, _ = prepare_target(model, traced=True)
    assert target.backend.name == "compiled"
    x = torch.tensor(0.7, requires_grad=True)
    expected = potential({"x": x})
    energy, slope = target(x.detach().reshape(1, 1))
    torch.testing.assert_close(energy[0], expected.detach())
    torch.testing.assert_close(slope[0, 0], torch.autograd.grad(expected, x)[0])


def test_states_that_cannot_be_reached_leave_the_gradient_finite():
    logits = torch.tensor([[0.5, 0.5, 0.0], [0.0, 0.5, 0.5], [0.0, 0.0, 1.0]]).log()

    def model():
        x, state = flat(), 0
        for t in pyro.markov(range(3)):
            state = pyro.sample(f"z{t}", dist.Categorical(logits=logits[state]))
            pyro.sample(f"y{t}", dist.Normal(x * state, 1.0), obs=torch.tensor(Y[t]))

    def expected(x):
        paths = np.array(list(itertools.product([0], *[range(3)] * 3)))
        prior = logits.exp().numpy()[paths[:, :-1], paths[:, 1:]]
        return np.log((prior * stats.norm.pdf(Y, x * paths[:, 1:])).prod(1).sum())

    density = density_of(model)
    assert log_density(density, 1.2) == pytest.approx(expected(1.2))
    slope = (expected(1.2001) - expected(1.1999)) / 0.0002
    assert float(gradient(density, 1.2)) == pytest.approx(slope, rel=1e-5)


def test_a_latent_parameter_must_be_valid_for_every_component():
    def model():
        scales = torch.stack([flat(), torch.tensor(1.0)])
        z = pyro.sample("z", dist.Categorical(torch.ones(2)))
        pyro.sample("y", dist.Normal(0.0, scales[z]), obs=torch.tensor(0.3))

    assert log_density(density_of(model), -0.5) == -np.inf


def test_a_count_that_only_a_discrete_site_makes_negative_excludes_that_value():
    def model():
        x, size = flat(), pyro.sample("size", dist.Categorical(torch.ones(5)))
        pyro.sample("y", dist.Binomial(size - 2, logits=x), obs=torch.tensor(1.0))

    assert log_density(density_of(model), 0.0) == pytest.approx(np.log((0.5 + 0.5) / 5))


def weight_set_by_a_discrete_site():
    mixture(torch.tensor(Y), outer=1 + pyro.sample("twice", dist.Bernoulli(0.5)))


def crossed():
    x, rows, columns = flat(), pyro.plate("rows", 2, dim=-2), pyro.plate("columns", 3, dim=-1)
    with rows:
        a = pyro.sample("a", dist.Bernoulli(0.5))
    with columns:
        b = pyro.sample("b", dist.Bernoulli(0.5))
    with rows, columns:
        pyro.sample("y", dist.Normal(x + a * b, 1.0), obs=torch.zeros(2, 3))


def used_outside_its_plate():
    x = flat()
    with pyro.plate("rows", 3):
        z = pyro.sample("z", dist.Bernoulli(0.5))
    pyro.sample("y", dist.Normal(x + z.sum(-1, keepdim=True), 1.0), obs=torch.tensor(1.0))


def support_set_by_a_discrete_site():
    pyro.sample("x", dist.Uniform(0.0, 1 + pyro.sample("z", dist.Bernoulli(0.5))))


def batch_outside_a_plate():
    z = pyro.sample("z", dist.Bernoulli(0.5))
    pyro.sample("y", dist.Normal(z + flat(), 1.0), obs=torch.zeros(2))


def not_in_parallel():
    flat(), pyro.sample("z", dist.Bernoulli(0.5), infer={"enumerate": "sequential"})


def branching():
    pyro.sample("x", dist.Normal(1.0 if pyro.sample("z", dist.Bernoulli(0.5)) > 0 else 0.0, 1.0))


def trials_set_by_a_count():
    flat(), pyro.sample("z", dist.Binomial(pyro.sample("n", dist.Poisson(3.0)), 0.5))


@pytest.mark.parametrize(
    ("model", "sampled"),
    [
        (crossed, {"b"}),
        (used_outside_its_plate, {"z"}),
        (support_set_by_a_discrete_site, {"z"}),
        (batch_outside_a_plate, {"z"}),
        (not_in_parallel, {"z"}),
        (branching, {"z"}),
        (trials_set_by_a_count, {"n", "z"}),
    ],
)
def test_sites_whose_sum_cannot_be_done_are_sampled(model, sampled):
    assert density_of(model).layout.conventions.sampled == sampled


def test_a_weight_that_a_discrete_site_sets_is_refused():
    with pytest.raises(ModelError, match=r"'z' .* weight"):
        density_of(weight_set_by_a_discrete_site)


@pytest.mark.parametrize(("count", "is_summed"), [(6, True), (40, False)])
def test_indicators_in_one_term_are_marginalized_while_they_are_few(count, is_summed):
    def model():
        total = sum(pyro.sample(f"z{i}", dist.Bernoulli(0.5)) for i in range(count))
        pyro.sample("y", dist.Normal(flat() + total, 1.0), obs=torch.tensor(1.0))

    assert len(density_of(model).discrete) == count * is_summed


def test_log_densities_by_site_add_up_to_the_whole():
    def model(summed):
        scale = pyro.sample("scale", dist.Exponential(2.0))
        with pyro.plate("rows", 3):
            z = pyro.sample("z", dist.Bernoulli(0.3)) if summed else 0.0
            pyro.sample("y", dist.Normal(1.5 * z, scale), obs=torch.tensor(Y))

    plain = {"scale": np.log(2) - 2, "y": stats.norm.logpdf(Y).sum()}
    for summed, expected in [
        (False, plain),
        (True, {"scale": plain["scale"], "z": mixture_terms().sum()}),
    ]:
        density = density_of(model, summed)
        with evaluation_mode(gradient=False):
            assert density.log_density_by_site(torch.zeros(1)) == pytest.approx(expected)
            total = sum(density.log_density_by_site(torch.ones(1)).values())
        assert float(total) == pytest.approx(log_density(density, 1.0))
