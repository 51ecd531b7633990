"""Pyro's densities and transforms compile whole, gradient included, with no callback into torch."""

import pyro
import pyro.contrib.gp as gp
import pyro.distributions as dist
import pytest
import torch
from compiler.comparing import append_gradient, assert_like_torch
from pyro.distributions import constraints, transforms


def covariance(x):
    return torch.eye(3) * x[3:].exp() + x[:3, None] * x[:3]


def tril(x):
    return torch.linalg.cholesky(covariance(x))


def normal(x, size=3):
    return dist.MultivariateNormal(x[:size], covariance(x)[:size, :size])


def make_series(make, length=5):
    return lambda x: make(normal(x), covariance(x) / 9, normal(x), covariance(x)[:, :2], length, x)


# Each family is built from six real numbers. These get them as a real and a positive vector.
FROM_TWO_VECTORS = {
    **{
        name: lambda m, s, name=name: getattr(dist, name)(m, s)
        for name in "Normal Cauchy Laplace Gumbel LogNormal Logistic SoftLaplace VonMises".split()  # noqa: SIM905
    },
    **{
        name: lambda m, s, name=name: getattr(dist, name)(1 + m.exp(), 1 + s)
        for name in "Gamma InverseGamma Beta Kumaraswamy Weibull Pareto FisherSnedecor".split()  # noqa: SIM905
    },
    **{
        name: lambda m, s, name=name: getattr(dist, name)(s)
        for name in "Exponential HalfNormal HalfCauchy Chi2 Poisson Dirichlet".split()  # noqa: SIM905
    },
    **{
        name: lambda m, s, name=name: getattr(dist, name)(logits=m)
        for name in "Bernoulli Categorical OneHotCategorical Geometric ContinuousBernoulli".split()  # noqa: SIM905
    },
    "Categorical by probs": lambda m, s: dist.Categorical(s),
    "Bernoulli by probs": lambda m, s: dist.Bernoulli(m.sigmoid()),
    "StudentT": lambda m, s: dist.StudentT(1 + s, m, s),
    "AsymmetricLaplace": lambda m, s: dist.AsymmetricLaplace(m, s, s),
    "SoftAsymmetricLaplace": lambda m, s: dist.SoftAsymmetricLaplace(m, s, s),
    "SkewLogistic": lambda m, s: dist.SkewLogistic(m, s, s),
    "Uniform": lambda m, s: dist.Uniform(-5 - s, 5 + s),
    "Folded": lambda m, s: dist.FoldedDistribution(dist.Normal(m, s)),
    "AffineBeta": lambda m, s: dist.AffineBeta(s, 1 + s, -1.0, 3.0),
    "Binomial": lambda m, s: dist.Binomial(9, logits=m),
    "BetaBinomial": lambda m, s: dist.BetaBinomial(s, m.exp(), 9),
    "GammaPoisson": lambda m, s: dist.GammaPoisson(s, m.exp()),
    "NegativeBinomial": lambda m, s: dist.NegativeBinomial(s, logits=m),
    "Multinomial": lambda m, s: dist.Multinomial(9, logits=m),
    "DirichletMultinomial": lambda m, s: dist.DirichletMultinomial(s, 9),
    "ZeroInflatedPoisson": lambda m, s: dist.ZeroInflatedPoisson(s, gate_logits=m),
    "ZeroInflatedNB": lambda m, s: dist.ZeroInflatedNegativeBinomial(s, logits=m, gate_logits=m),
    "OrderedLogistic": lambda m, s: dist.OrderedLogistic(m, s.cumsum(0)),
    "RelaxedBernoulli": lambda m, s: dist.RelaxedBernoulli(1 + s[0], logits=m),
    "RelaxedOneHot": lambda m, s: dist.RelaxedOneHotCategorical(1 + s[0], logits=m),
    "ProjectedNormal": lambda m, s: dist.ProjectedNormal(m),
    "LKJCholesky": lambda m, s: dist.LKJCholesky(4, s[0]),
    "LKJ": lambda m, s: dist.LKJ(3, s[0]),
    "Mixture": lambda m, s: dist.MixtureSameFamily(dist.Categorical(s), dist.Normal(m, s)),
    "LowRank": lambda m, s: dist.LowRankMultivariateNormal(m, torch.stack([m, s], 1), s),
    "DiscreteHMM": lambda m, s: dist.DiscreteHMM(m, m[:, None] * s, dist.Normal(m, s), duration=7),
}
FAMILIES = {
    **{
        name: lambda x, make=make: make(x[:3], x[3:].exp())
        for name, make in FROM_TWO_VECTORS.items()
    },
    "by covariance": normal,
    "by precision": lambda x: dist.MultivariateNormal(x[:3], precision_matrix=covariance(x)),
    "MultivariateStudentT": lambda x: dist.MultivariateStudentT(3 + x[0].exp(), x[:3], tril(x)),
    "Wishart": lambda x: dist.Wishart(4 + x[0].exp(), covariance(x)),
    "GaussianHMM": make_series(
        lambda a, f, q, h, n, x: dist.GaussianHMM(a, f, q, h, normal(x, 2), duration=n)
    ),
}
CONSTRAINTS = {
    name: getattr(constraints, name)
    for name in (  # noqa: SIM905
        "positive unit_interval simplex corr_cholesky corr_matrix ordered_vector "
        "positive_ordered_vector softplus_positive"
    ).split()
}


@pytest.fixture(autouse=True)
def disable_validation():
    with pyro.validation_enabled(False):
        yield


@pytest.mark.filterwarnings("ignore:Singular sample")
@pytest.mark.parametrize("name", FAMILIES)
def test_a_density(name):
    rows = torch.randn(3, 6) / 3
    values = FAMILIES[name](rows[0]).sample((2,)) if name != "DiscreteHMM" else torch.randn(2, 7)
    if values.is_floating_point() and name != "DiscreteHMM" and FAMILIES[name](rows[0]).has_rsample:
        function = append_gradient(lambda x, value: FAMILIES[name](x).log_prob(value))
        assert_like_torch(function, rows, values.expand(3, *values.shape))
    else:
        assert_like_torch(append_gradient(lambda x: FAMILIES[name](x).log_prob(values)), rows)


TRANSFORMS = {
    **{name: lambda c=c: torch.distributions.biject_to(c) for name, c in CONSTRAINTS.items()},
    "tanh": transforms.TanhTransform,
    "elu": transforms.ELUTransform,
    "haar": transforms.HaarTransform,
    "planar": lambda: transforms.Planar(6).requires_grad_(False),
    "normal cdf": lambda: transforms.CumulativeDistributionTransform(dist.Normal(0.0, 2.0)),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_transform(name):
    transform = TRANSFORMS[name]()

    def function(x):
        y = transform(x)
        return y, transform.log_abs_det_jacobian(x, y)

    assert_like_torch(append_gradient(function), torch.randn(3, 6))


POINTS = torch.rand(9, 6, dtype=torch.float64)
OTHERS = {
    "Matern": lambda x: gp.kernels.Matern52(6).requires_grad_(False)(POINTS * x),
    "cdist": lambda x: torch.cdist(POINTS * x, POINTS[:4] + 1),
    "cdist of many": lambda x: torch.cdist((POINTS * x).repeat(3, 1), POINTS + 1),
    "network": lambda x: torch.nn.functional.linear(POINTS, x.repeat(5, 1), x[:5]).relu() @ x[1:],
    "outer": lambda x: torch.outer(x, x).addr(x, x.exp()) + torch.kron(x[:2], x[3:]),
    "squared error": lambda x: torch.nn.functional.mse_loss(POINTS * x, POINTS, reduction="sum"),
    "digamma": lambda x: x.digamma(),
    "diff": lambda x: x.diff().repeat_interleave(2),
    "moments": lambda x: torch.var_mean(x.view(2, 3), 1),
}


@pytest.mark.parametrize("name", OTHERS)
def test_what_else_models_often_use(name):
    assert_like_torch(append_gradient(OTHERS[name]), torch.randn(3, 6))
