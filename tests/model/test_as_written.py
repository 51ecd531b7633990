"""The density is the one that the author wrote down, whatever torch would truncate or clamp."""

import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import torch.nn.functional as F
from densities import density_of, log_density, prepare_target
from pyro import poutine
from running import DRIVERS, assert_moments, build, by_chain, collect_sampling_warnings, run
from scipy import special, stats

from pyro_hams import HAMS, ModelError
from pyro_hams.model.numerics.mode import StableNumericsMode
from pyro_hams.model.transforms.stable import StableStickBreakingTransform, WideIntervalTransform
from pyro_hams.target.backend import Backend

AGES = torch.tensor([31, 45])
ls, Phi = special.log_expit, special.log_ndtr


def flat():
    return pyro.sample("x", dist.Normal(0.0, 1.0).mask(False))


def observing(make, value):
    return lambda: pyro.sample("y", make(flat()), obs=torch.tensor(value))


def assert_on_every_path(model, coordinates, expected, rtol=1e-5):
    """Check the log density, and that the gradient is its derivative."""
    target, _ = prepare_target(model, traced=True)
    assert target.backend.name == "compiled"
    at, step = np.array(coordinates, dtype=float), 1e-4
    slope = [(expected(*at + d) - expected(*at - d)) / (2 * step) for d in step * np.eye(len(at))]
    for path in ("compiled", "traced", "python"):
        target.fall_back(Backend(path))
        energy, gradient = target(torch.tensor([coordinates]))
        assert -float(energy) == pytest.approx(expected(*at), rel=rtol)
        assert (-gradient[0]).tolist() == pytest.approx(slope, rel=1e-3, abs=1e-4)


BESIDE_INTEGERS = {
    "Normal": (lambda: dist.Normal(AGES, 1.9), stats.norm(AGES, 1.9).logpdf),
    "torch's": (lambda: torch.distributions.Laplace(AGES, 1.9), stats.laplace(AGES, 1.9).logpdf),
    "number first": (lambda: dist.Gamma(2.5, AGES), stats.gamma(2.5, scale=1 / AGES).logpdf),
    "nested": (lambda: dist.LogNormal(AGES, 1.9), stats.lognorm(1.9, scale=AGES.exp()).logpdf),
    "flags": (lambda: dist.Normal(AGES > 40, 1.9), stats.norm([0, 1], 1.9).logpdf),
    "bfloat16": (lambda: dist.Normal(AGES.bfloat16(), 1.9), stats.norm(AGES, 1.9).logpdf),
    "Binomial": (lambda: dist.Binomial(AGES, 0.3), stats.binom(AGES, 0.3).logpmf),
    "Uniform": (lambda: dist.Uniform(0.5, AGES), stats.uniform(0.5, AGES - 0.5).logpdf),
}


@pytest.mark.parametrize("name", BESIDE_INTEGERS)
def test_a_number_beside_integers_keeps_its_fraction(name):
    make, truth = BESIDE_INTEGERS[name]

    def model():
        flat()
        pyro.sample("y", make(), obs=torch.tensor(3.0))
        pyro.factor("again", make().log_prob(torch.tensor(3.0)).sum())

    assert log_density(density_of(model), 0.0) == pytest.approx(2 * truth(3).sum())


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int8, torch.int16])
@pytest.mark.parametrize(
    ("make", "truth"),
    [
        (lambda x: dist.Geometric(logits=x), lambda k, x: k * ls(-x) + ls(x)),
        (lambda x: dist.Poisson(x.exp()), lambda k, x: stats.poisson(np.exp(x)).logpmf(k)),
    ],
)
def test_narrow_integer_data_do_not_wrap_around_in_a_density(make, truth, dtype):
    largest = torch.iinfo(dtype).max
    counts = torch.tensor([3, largest], dtype=dtype)
    assert_on_every_path(
        lambda: pyro.sample("y", make(flat()), obs=counts),
        [0.7],
        lambda x: truth(np.array([3, largest]), x).sum(),
    )


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_short_float_data_do_not_round_a_scalar_latent(dtype):
    data = torch.tensor([100.0, 101.0], dtype=dtype)

    def model():
        x = flat()
        pyro.sample("y", dist.Normal(x, 0.5), obs=data)
        pyro.factor("again", -(data / x - 1).sum() * 10)

    def expected(x):
        return stats.norm(x, 0.5).logpdf([100, 101]).sum() - (201 / x - 2) * 10

    assert_on_every_path(model, [100.3], expected)


def test_a_distribution_that_was_truncated_before_the_run_is_refused():
    def model(prior):
        pyro.sample("age", prior.to_event(1))

    with pytest.raises(ModelError, match="'scale' of site 'age' is the integer 1"):
        density_of(model, dist.Normal(AGES, 1.9))
    density_of(model, dist.Normal(AGES.double(), 1.9))


def three(x):
    return x * torch.tensor([1.0, 0.0, -1.0])


CUTS = [-1.0, 1.0]
# Each case is a distribution, an outcome, and the outcome's log probability.
UNLIKELY = {
    "near zero": (lambda x: dist.Bernoulli(torch.sigmoid(-x)), 1.0, lambda x: ls(-x)),
    "near one": (lambda x: dist.Bernoulli(x.sigmoid()), 0.0, lambda x: ls(-x)),
    "complement": (lambda x: dist.Bernoulli(1 - torch.special.expit(x)), 1.0, lambda x: ls(-x)),
    "indexed": (lambda x: dist.Bernoulli(three(x).sigmoid()[[0]].view(())), 0.0, lambda x: ls(-x)),
    "halved": (lambda x: dist.Bernoulli(F.sigmoid(-x) / 2), 1.0, lambda x: ls(-x) - np.log(2)),
    "guessing": (
        lambda x: dist.Bernoulli(0.25 + 0.75 * x.sigmoid()),
        0.0,
        lambda x: np.log(0.75) + ls(-x),
    ),
    "any formula": (lambda x: dist.Bernoulli((-x.abs()).exp()), 1.0, lambda x: -x),
    "probit": (lambda x: dist.Bernoulli(dist.Normal(0.0, 4.0).cdf(x)), 0.0, lambda x: Phi(-x / 4)),
    "ndtr": (lambda x: dist.Bernoulli(torch.special.ndtr(-x / 4)), 1.0, lambda x: Phi(-x / 4)),
    "Binomial": (lambda x: dist.Binomial(3, x.sigmoid()), 2.0, lambda x: np.log(3) - x),
    "Geometric": (lambda x: dist.Geometric(x.sigmoid()), 2.0, lambda x: -2 * x),
    "NegativeBinomial": (lambda x: dist.NegativeBinomial(2, x.sigmoid()), 0.0, lambda x: -2 * x),
    "Categorical": (lambda x: dist.Categorical(three(2 * x).softmax(-1)), 2, lambda x: -4 * x),
    "rest of a softmax": (lambda x: dist.Bernoulli(F.softmax(three(x), 0)[0]), 0.0, lambda x: -x),
    "Multinomial": (
        lambda x: dist.Multinomial(2, three(x).softmax(-1)),
        [0.0, 0.0, 2.0],
        lambda x: -4 * x,
    ),
    "mixture": (
        lambda x: dist.MixtureSameFamily(
            dist.Categorical(torch.stack([x.sigmoid(), 1 - x.sigmoid()])),
            dist.Laplace(torch.tensor([500.0, 0.0]), 0.5),
        ),
        0.0,
        lambda x: -x,
    ),
    "gate": (
        lambda x: dist.ZeroInflatedPoisson(torch.ones(()), gate=x.sigmoid()),
        1.0,
        lambda x: -x - 1,
    ),
    **{
        f"ordered {k}": (
            lambda x, s=sign: dist.OrderedLogistic(s * x, torch.tensor(CUTS)),
            k,
            truth,
        )
        for k, sign, truth in [
            (0, 1, lambda x: -1 - x),
            (1, -1, lambda x: np.log(np.e - 1 / np.e) - x),
            (2, -1, lambda x: -1 - x),
        ]
    },
    "the author's clamp": (
        lambda x: dist.Bernoulli(x.sigmoid().clamp(0.25, 0.75)),
        0.0,
        lambda x: np.log(0.25),
    ),
    "the author's offset": (
        lambda x: dist.Bernoulli((-x).sigmoid() * 0.5 + 1e-3),
        1.0,
        lambda x: np.log(1e-3),
    ),
    "changed in place": (
        lambda x: dist.Bernoulli(x.detach().sigmoid().clamp_(max=0.75)),
        0.0,
        lambda x: np.log(0.25),
    ),
}


@pytest.mark.quick_one_in(2)
@pytest.mark.filterwarnings("ignore:The density of .x. is piecewise constant")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", UNLIKELY)
def test_an_unlikely_outcome_has_its_whole_penalty(name, dtype):
    torch.set_default_dtype(dtype)
    make, outcome, truth = UNLIKELY[name]
    assert_on_every_path(observing(make, outcome), [50.0], truth)


def test_torchs_clamp_is_part_of_the_model_if_the_author_calls_it():
    clamp_probs = torch.distributions.utils.clamp_probs
    model = observing(lambda x: dist.Bernoulli(clamp_probs(x.sigmoid())), 1.0)
    assert log_density(density_of(model), -50.0) == pytest.approx(np.log(2.0**-52))


def test_a_logarithm_follows_its_source_as_it_was():
    def model():
        x = flat().clone()
        p = x.sigmoid()
        x += 5
        pyro.factor("log", p.log())

    assert log_density(density_of(model), 1.0) == pytest.approx(ls(1.0))


def test_a_class_that_is_ruled_out_adds_nothing_while_it_is_not_seen():
    def make(x):
        return dist.Multinomial(2, torch.stack([x, x * 0, x * 0 - torch.inf]).softmax(-1))

    assert_on_every_path(observing(make, [2.0, 0.0, 0.0]), [1.0], lambda x: 2 * ls(x))


def test_a_state_of_probability_zero_is_not_bought_with_a_good_fit():
    def model():
        z = pyro.sample("z", dist.Categorical(torch.tensor([1.0, 0.0])))
        pyro.sample("y", dist.Laplace(100.0 * z, 0.5), obs=flat())

    assert log_density(density_of(model), 100.0) == pytest.approx(-200)


def latent(make):
    return lambda: pyro.sample("x", make())


def sparse_simplex(a, b):
    a = a - np.log(2)
    return (
        special.gammaln(0.3)
        - 3 * special.gammaln(0.1)
        + 0.1 * (ls(a) + 2 * ls(-a) + ls(b) + ls(-b))
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("far", [-900.0, -60.0, 0.3, 60.0, 900.0])
def test_a_latent_may_come_as_near_to_its_boundary_as_its_prior_says(far, dtype):
    torch.set_default_dtype(dtype)
    assert_on_every_path(
        latent(lambda: dist.Beta(0.1, 0.2)),
        [far],
        lambda x: 0.1 * ls(x) + 0.2 * ls(-x) - special.betaln(0.1, 0.2),
        rtol=1e-4,
    )
    if far < 80:
        gamma = latent(lambda: dist.Gamma(0.1, 1e-26))
        constant = 0.1 * np.log(1e-26) - special.gammaln(0.1)
        assert_on_every_path(gamma, [far], lambda x: 0.1 * x - np.exp(x) / 1e26 + constant, 1e-4)
    shares = latent(lambda: dist.Dirichlet(torch.full((3,), 0.1)))
    assert_on_every_path(shares, [far, -far / 2], sparse_simplex, rtol=1e-4)
    squashed = dist.TransformedDistribution(
        dist.Normal(0.0, 30.0), dist.transforms.SigmoidTransform()
    )
    assert_on_every_path(latent(lambda: squashed), [far], stats.norm(0, 30).logpdf, rtol=1e-4)


def test_stick_breaking_has_torchs_coordinates_and_leaves_any_part_of_the_stick():
    ours, torchs, x = (
        StableStickBreakingTransform(),
        torch.distributions.StickBreakingTransform(),
        torch.randn(5, 4),
    )
    torch.testing.assert_close(y := ours(x), torchs(x))
    torch.testing.assert_close(ours.log_abs_det_jacobian(x, y), torchs.log_abs_det_jacobian(x, y))
    far = torch.tensor([100.0, 3.0])
    assert ours(far)[-1].log() == pytest.approx(np.log(2) - 100 + ls(-3))
    torch.testing.assert_close(ours.inv(ours(far)), far)
    assert dist.constraints.simplex.check(ours(torch.randn(2000, 50, dtype=torch.float32))).all()


def test_a_wide_interval_is_a_bijection_with_its_jacobian():
    onto = WideIntervalTransform(
        torch.tensor([-1e12, -1e12, -1e12, 2.0]), torch.tensor([3e12, 0, -9e11, 5])
    )
    x = torch.randn(6, 4).index_fill(0, torch.tensor([0]), 0.0).requires_grad_()
    (slope,) = torch.autograd.grad((y := onto(x)).sum(), x)
    assert onto.codomain.check(y).all()
    torch.testing.assert_close(onto.inv(y), x)
    torch.testing.assert_close(onto.log_abs_det_jacobian(x, y), slope.log())


@pytest.mark.parametrize(
    ("low", "high", "dtype"),
    [
        (-1e6, 1e6, torch.float32),
        (-1e6, 3e6, torch.float32),
        (-1e7, 0.0, torch.float32),
        (-1e16, 1e16, torch.float64),
    ],
)
@pytest.mark.parametrize("is_improper", [False, True])
def test_a_wide_interval_is_fine_near_zero(low, high, dtype, is_improper):
    torch.set_default_dtype(dtype)
    improper = dist.ImproperUniform(dist.constraints.interval(low, high), (), ())

    def model():
        mean = pyro.sample("mean", improper if is_improper else dist.Uniform(low, high))
        pyro.sample("y", dist.Normal(mean, 0.03), obs=torch.tensor(-0.53))

    draws = by_chain(run(HAMS(model), warmup=300))["mean"]
    assert_moments(draws, -0.53, 0.03)
    assert len(draws.unique()) > 500


def by_autograd(p):
    (slope,) = torch.autograd.grad(p.log() + p, p, create_graph=True)
    return slope


class Differentiating(dist.TorchDistribution):
    arg_constraints, support = {}, dist.constraints.unit_interval

    def log_prob(self, value):
        return by_autograd(value)


@pytest.mark.parametrize("in_a_density", [False, True])
def test_a_derivative_with_respect_to_a_probability_sees_its_logarithm(in_a_density):
    def model():
        p = pyro.sample("p", Differentiating() if in_a_density else dist.Uniform(0.0, 1.0))
        pyro.factor("slope", 0 * p if in_a_density else by_autograd(p))

    assert log_density(density_of(model), 0.0) == pytest.approx(3 + np.log(0.25))


def test_a_probability_that_the_model_keeps_can_be_pickled():
    with StableNumericsMode():
        p = torch.zeros(2).sigmoid()
        kept = p, p.log(), p.sum(-1, keepdim=True)
    torch.testing.assert_close(pickle.loads(pickle.dumps(kept)), kept)


def by_hand(scale):
    def model():
        x = pyro.sample("x", dist.Normal(scale, 1.0))
        pyro.sample("died", dist.Bernoulli(1 / (1 + (-x).exp())), obs=torch.tensor(0.0))

    return model


def stretched_beta(shape):
    return lambda: pyro.sample(
        "died", dist.AffineBeta(shape, shape, torch.zeros(()), torch.ones(()))
    )


def occupancy():
    p = pyro.sample("p", dist.Beta(2.0, 2.0))
    with pyro.plate("sites", 2):
        z = pyro.sample("z", dist.Bernoulli(0.5))
        pyro.sample("died", dist.Bernoulli(z * p), obs=torch.tensor([1.0, 0.0]))


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize(
    ("model", "warns"),
    [
        (by_hand(16.0), True),
        (by_hand(3.0), False),
        (stretched_beta(0.1), True),
        (stretched_beta(3.0), False),
        (occupancy, False),
        (lambda: pyro.sample("died", dist.Beta(0.1, 0.1)), False),
        (lambda: pyro.sample("died", dist.Gamma(0.02, 1.0)), False),
        (lambda: pyro.sample("died", dist.Pareto(1.0, 0.02)), True),
        (lambda: pyro.sample("died", dist.Pareto(1.0, 0.5)), False),
    ],
)
def test_a_clamp_that_remains_is_named_if_it_holds_up_a_draw(model, warns, driver):
    torch.set_default_dtype(torch.float32)
    messages = collect_sampling_warnings(build(driver, HAMS(model), chains=1).run)
    assert any("density of 'died' rests on a number" in message for message in messages) == warns


@pytest.mark.parametrize("child", [0.0, 1.0])
def test_a_replayed_site_is_fixed_and_still_informs_a_marginalized_parent(child):
    def model():
        parent = pyro.sample("parent", dist.Bernoulli(logits=flat()))
        pyro.sample("child", dist.Bernoulli(0.1 + 0.6 * parent))

    fixed = poutine.trace(lambda: pyro.sample("child", dist.Delta(torch.tensor(child)))).get_trace()
    density = density_of(poutine.replay(model, trace=fixed))
    assert density.discrete == {"parent"}
    assert log_density(density, 0.0) == pytest.approx(np.log(0.4 if child else 0.6))
    assert not fixed.nodes["child"]["infer"]
