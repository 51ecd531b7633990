"""A row whose outcome the data make certain adds nothing to the density, nor to its gradient."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from densities import prepare_target
from pyro import poutine
from running import assert_moments, report, run

from pyro_hams import HAMS, ModelError, to_arviz
from pyro_hams.model.potential import is_finite

DTYPES = [torch.float64, torch.float32]


def classes(first):
    return torch.stack([first, torch.ones_like(first), torch.full_like(first, 2.0)], -1)


def counted(family):
    return lambda e, a, b, y: pyro.sample("y", family(e, a, b), obs=y)


def factor(formula):
    return lambda e, a, b, y: pyro.factor("y", formula(e, a, b, y))


def of_three_classes(family):
    """The first class has the exposure. Without it, ``family`` gives the others a fixed term."""

    def observe(e, a, b, y):
        pyro.sample("y", family(classes(e * a)), obs=torch.stack([y, 1 - y, 2 + 0 * y], -1))

    return observe


def observe_label(family):
    return lambda e, a, b, y: pyro.sample("y", family(classes(e * a)), obs=(1 - y).long())


# Each takes the exposure, two positive latents, and counts that are zero or one.
LIKELIHOODS = {
    "Poisson": counted(lambda e, a, b: dist.Poisson(e * a)),
    "Poisson with an offset": counted(lambda e, a, b: dist.Poisson((e.log() + a).exp())),
    "Poisson with a slope": counted(lambda e, a, b: dist.Poisson((b * e.log() + a).exp())),
    "Poisson with a power": counted(lambda e, a, b: dist.Poisson((e / a) ** b)),
    "Poisson with a root": counted(lambda e, a, b: dist.Poisson((e * a) ** 0.5)),
    "Poisson with a wait": counted(lambda e, a, b: dist.Poisson(1 / (a / e))),
    "Binomial": counted(lambda e, a, b: dist.Binomial(3, -(-e * a).expm1())),
    "Binomial by logits": counted(lambda e, a, b: dist.Binomial(3, logits=(e * a).log())),
    "Binomial by a sigmoid": counted(lambda e, a, b: dist.Binomial(3, (e.log() + a).sigmoid())),
    "Binomial of no trials": counted(lambda e, a, b: dist.Binomial(e.ceil(), logits=a)),
    "Bernoulli": counted(lambda e, a, b: dist.Bernoulli(e * a / (1 + e * a))),
    "Bernoulli by logits": counted(lambda e, a, b: dist.Bernoulli(logits=e.log() + a)),
    "Bernoulli that is certain": lambda e, a, b, y: pyro.sample(
        "y", dist.Bernoulli(logits=-(e * a).log()), obs=1 - y
    ),
    "BetaBinomial": counted(lambda e, a, b: dist.BetaBinomial(e * a, b, 3)),
    "NegativeBinomial": counted(lambda e, a, b: dist.NegativeBinomial(b, e * a / (e * a + b))),
    "NegativeBinomial by logits": counted(
        lambda e, a, b: dist.NegativeBinomial(b, logits=(e * a).log() - b.log())
    ),
    "NegativeBinomial by count": counted(lambda e, a, b: dist.NegativeBinomial(e * a, logits=b)),
    "GammaPoisson by rate": counted(lambda e, a, b: dist.GammaPoisson(b, b / (e * a))),
    "GammaPoisson by shape": counted(lambda e, a, b: dist.GammaPoisson(e * a, b)),
    "inflated Poisson": counted(lambda e, a, b: dist.ZeroInflatedPoisson(e * a, gate=b / (1 + b))),
    "inflated NegativeBinomial": counted(
        lambda e, a, b: dist.ZeroInflatedNegativeBinomial(b, logits=e.log() + a, gate_logits=-a)
    ),
    "mixture": counted(
        lambda e, a, b: dist.MixtureSameFamily(
            dist.Categorical(torch.ones(len(e), 2)), dist.Poisson(e[:, None] * torch.stack([a, b]))
        )
    ),
    "Multinomial": of_three_classes(lambda weights: dist.Multinomial(3, weights)),
    "Multinomial by logits": of_three_classes(lambda w: dist.Multinomial(3, logits=w.log())),
    "DirichletMultinomial": of_three_classes(lambda w: dist.DirichletMultinomial(w, 3)),
    "Categorical": observe_label(dist.Categorical),
    "Categorical by logits": observe_label(lambda weights: dist.Categorical(logits=weights.log())),
    "Categorical by a softmax": observe_label(lambda w: dist.Categorical(w.log().softmax(-1))),
    "xlogy": factor(lambda e, a, b, y: torch.xlogy(y, e * a) - e * a),
    "xlog1py": factor(lambda e, a, b, y: torch.special.xlog1py(y, -(-e * a).exp())),
}


def exposed(observe, exposure, counts):
    a, b = (pyro.sample(name, dist.LogNormal(0.0, 0.5)) for name in "ab")
    with pyro.plate("rows", len(counts)):
        observe(exposure, a, b, counts)


def assert_zero_exposure_adds_nothing(kind, traced):
    exposure, counts = torch.tensor([1.5, 0.0, 0.5, 2.0]), torch.tensor([1.0, 0.0, 0.0, 1.0])
    target, start = prepare_target(exposed, LIKELIHOODS[kind], exposure, counts, traced=traced)
    without = prepare_target(
        exposed, LIKELIHOODS[kind], exposure[exposure > 0], counts[exposure > 0]
    )[0]
    assert start.abs().max() <= 2 and not without.layout.conventions.guarded
    assert target.backend.name == ("compiled" if traced else "python")
    points = 0.7 * torch.randn(4, 2)
    (energy, gradient), (expected, slopes) = target(points), without(points)
    tolerance = 1e3 * torch.finfo(points.dtype).eps
    torch.testing.assert_close(gradient, slopes, rtol=tolerance, atol=tolerance)
    # With the first class ruled out, the others have a constant probability.
    constant = energy[0] - expected[0] if "Categorical" in kind or "Multinomial" in kind else 0
    torch.testing.assert_close(energy - constant, expected, rtol=tolerance, atol=tolerance)
    if traced:
        target.traced.interpret()
        torch.testing.assert_close(target(points)[1], slopes, rtol=tolerance, atol=tolerance)


@pytest.mark.quick_one_in(6)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", LIKELIHOODS)
def test_a_row_with_no_exposure_adds_nothing(kind, dtype):
    torch.set_default_dtype(dtype)
    assert_zero_exposure_adds_nothing(kind, traced=False)


QUICK = ("Poisson with an offset", "Binomial", "GammaPoisson by rate", "Multinomial by logits")


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=[pytest.mark.slow] * (k not in QUICK)) for k in LIKELIHOODS]
)
def test_it_adds_nothing_to_the_compiled_or_the_traced_model(kind, dtype):
    torch.set_default_dtype(dtype)
    assert_zero_exposure_adds_nothing(kind, traced=True)


def test_a_masked_row_may_have_any_count():
    def model(exposure):
        rate = pyro.sample("rate", dist.Gamma(3.0, 2.0))
        with pyro.plate("rows", 2), poutine.mask(mask=exposure > 0):
            pyro.sample("y", dist.Poisson(exposure * rate), obs=torch.tensor([4.0, 1.0]))

    gradient = prepare_target(model, torch.tensor([1.0, 0.0]))[0](torch.zeros(1, 1))[1]
    assert float(gradient) == pytest.approx(3 - 7)


def test_a_marginalized_indicator_may_take_a_rate_to_zero():
    def model(summed):
        rate, counts = pyro.sample("rate", dist.Gamma(3.0, 2.0)), torch.tensor([0.0, 2.0])
        with pyro.plate("rows", 2):
            if summed:
                fn = dist.Poisson(rate * pyro.sample("is_open", dist.Bernoulli(0.7)))
            else:
                fn = dist.ZeroInflatedPoisson(rate, gate=torch.tensor(0.3))
            pyro.sample("y", fn, obs=counts)

    summed, inflated = (prepare_target(model, each, traced=each)[0] for each in (True, False))
    assert summed.density.discrete == {"is_open"} and summed.backend.name == "compiled"
    points = torch.randn(3, 1)
    torch.testing.assert_close(summed(points), inflated(points))


WITH_EFFECTS = {
    "Poisson": lambda e, effect: dist.Poisson(e * effect.exp()),
    "GammaPoisson": lambda e, effect: dist.GammaPoisson(5.0, 5 / (e * effect.exp())),
    "offset": lambda e, effect: dist.NegativeBinomial(5.0, logits=(e / 5).log() + effect),
}


@pytest.mark.filterwarnings("error::pyro_hams.SamplingWarning")
@pytest.mark.parametrize("family", ["Poisson", "GammaPoisson", "offset"])
def test_a_hierarchy_with_no_exposure_in_a_group_is_still_reparameterized(family):
    exposure = torch.tensor([0.0, 1, 2, 0.5, 1, 3, 0, 1])
    counts = torch.tensor([0.0, 1, 3, 0, 2, 2, 0, 1])

    def model():
        spread = pyro.sample("spread", dist.LogNormal(-1.0, 0.7))
        with pyro.plate("groups", len(counts)):
            effect = pyro.sample("effect", dist.Normal(0.0, spread))
            pyro.deterministic("score", effect / spread)
            pyro.sample("y", WITH_EFFECTS[family](exposure, effect), obs=counts)

    mcmc = run(HAMS(model), draws=500, chains=2)
    assert "effect" in report(mcmc, "tuned settings")["reparameterized"]
    result = to_arviz(mcmc)
    assert_moments(result.posterior["score"].values[..., [0, 6]], 0, 1)
    assert not result.log_likelihood["y"].values[..., [0, 6]].any()


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", ["Poisson", "NegativeBinomial by logits", "GammaPoisson by rate"])
def test_a_count_with_no_exposure_is_an_error_that_names_the_site(kind, dtype):
    torch.set_default_dtype(dtype)
    with pytest.raises(ModelError, match=r"site 'y'.*exposure of zero.*mask those rows"):
        prepare_target(exposed, LIKELIHOODS[kind], torch.tensor([1.0, 0.0]), torch.ones(2))


def unused_arm(prior):
    def model():
        x = pyro.sample("x", prior)
        pyro.factor("culprit", torch.where(x < 0, (-x).sqrt(), -x))

    return model


def negative_exposure(link):
    def model():
        rate = -link(pyro.sample("x", dist.Normal(0.0, 1.0)))
        pyro.sample("culprit", dist.Poisson(rate), obs=torch.tensor(0.0))

    return model


FINITE_ONLY_BY_UNDERFLOW = {
    "a positive latent": lambda: unused_arm(dist.Gamma(3.0, 2.0)),
    "a probability": lambda: unused_arm(dist.Beta(3.0, 2.0)),
    "an exponential": lambda: negative_exposure(torch.exp),
    "a softplus": lambda: negative_exposure(torch.nn.functional.softplus),
    "a complement": lambda: negative_exposure(lambda x: 1 - x.sigmoid()),
}


@pytest.mark.quick_one_in(4)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", FINITE_ONLY_BY_UNDERFLOW)
def test_a_start_does_not_rest_on_underflow(kind, dtype):
    torch.set_default_dtype(dtype)
    with pytest.raises(ModelError, match=r"no finite starting point.*'culprit'"):
        prepare_target(FINITE_ONLY_BY_UNDERFLOW[kind]())


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_start_may_lie_far_out_beside_a_harmless_underflow(dtype):
    torch.set_default_dtype(dtype)

    def model():
        low = pyro.sample("low", dist.Normal(0.0, 1e3))
        pyro.sample("y", dist.Uniform(low, 1.0), obs=torch.tensor(-800.0))
        pyro.factor("bump", low.exp())

    target, start = prepare_target(model)
    assert start < -800 and is_finite(*target(start[None]))
