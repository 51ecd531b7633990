"""Test supports that a distribution does not state, and the coordinates that cover them."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from densities import density_of, gradient, log_density, prepare_target
from pyro.distributions import constraints
from pyro.distributions import transforms as T
from pyro.infer.autoguide import init_to_median
from running import DRIVERS, assert_moments, by_chain, quadrature, report, run
from scipy import integrate, special, stats

from pyro_hams import HAMS, FixedPreconditioner, ModelError, to_arviz, tuned_settings
from pyro_hams.model.density import evaluation_mode
from pyro_hams.model.layout import Conventions
from pyro_hams.model.numerics.corrections import correct_log_prob
from pyro_hams.model.transforms.continuous import CovarianceFactorTransform, CovarianceTransform

pytestmark = pytest.mark.filterwarnings("error")
PYRO_COORDINATES = Conventions().use_pyro_coordinates()
SHIFTS, Y = np.array([0.0, 2.0]), np.array([0.5, 1.5, 3.0])


def shifted(base, x, shifts):
    return dist.TransformedDistribution(base, T.AffineTransform(shifts, x.exp()))


# Each case is a family of components, in Pyro's form and in SciPy's.
COMPONENTS = {
    "pareto": (
        lambda x, s: dist.Pareto(s + 0.4, x.exp()),
        lambda x: stats.pareto(np.exp(x), scale=SHIFTS + 0.4),
    ),
    "shifted exponential": (
        lambda x, s: shifted(dist.Exponential(1.0), x, s),
        lambda x: stats.expon(SHIFTS, np.exp(x)),
    ),
    "shifted log-normal": (
        lambda x, s: shifted(dist.LogNormal(0.0, 1.0), x, s),
        lambda x: stats.lognorm(1, SHIFTS, np.exp(x)),
    ),
    "affine beta": (
        lambda x, s: dist.AffineBeta(x.exp() + 0 * s, 2.0, s, 2.5),
        lambda x: stats.beta(np.exp(x), 2, SHIFTS, 2.5),
    ),
}


@pytest.mark.parametrize("form", ["mixture", "marginalized", "hidden Markov"])
@pytest.mark.parametrize("family", COMPONENTS)
def test_a_component_adds_nothing_outside_its_support(family, form):
    make, truth = COMPONENTS[family]
    shifts, y, weights = torch.tensor(SHIFTS), torch.tensor(Y), torch.tensor([0.3, 0.7])

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0).mask(False))
        if form == "hidden Markov":
            logits = weights.log()
            pyro.sample("y", dist.DiscreteHMM(logits, logits.expand(2, 2), make(x, shifts)), obs=y)
            return
        with pyro.plate("rows", 3):
            which = dist.Categorical(weights)
            if form == "mixture":
                pyro.sample("y", dist.MixtureSameFamily(which, make(x, shifts)), obs=y)
            else:
                pyro.sample("y", make(x, shifts[pyro.sample("z", which)]), obs=y)

    def expected(x):
        return np.log(truth(x).pdf(Y[:, None]) @ weights.numpy()).sum()

    density = density_of(model)
    assert log_density(density, 0.4) == pytest.approx(expected(0.4))
    slope = (expected(0.4001) - expected(0.3999)) / 0.0002
    assert float(gradient(density, 0.4)) == pytest.approx(slope, rel=1e-5)


def test_masked_mixtures_and_folded_distributions():
    def model():
        x, y = pyro.sample("x", dist.Normal(0.0, 1.0).mask(False)), torch.tensor([-1.0, 2.0])
        either = dist.MaskedMixture(y > 0, dist.Normal(x, 1.0), dist.LogNormal(x, 1.0))
        pyro.sample("y", either.to_event(1), obs=y)
        pyro.sample("size", dist.FoldedDistribution(dist.Exponential(x.exp())), obs=y[1])

    density = density_of(model)
    expected = stats.norm.logpdf(-1) + stats.lognorm.logpdf(2, 1) + stats.expon.logpdf(2)
    assert log_density(density, 0.0) == pytest.approx(expected)
    assert float(gradient(density, 0.0)) == pytest.approx(-1 + math.log(2) + 1 - 2)


def logit_normal(loc=0.0, nested=False):
    steps = [T.SigmoidTransform(), T.AffineTransform(0.0, 10.0)]
    return dist.TransformedDistribution(
        dist.Normal(loc, 3.0), [T.ComposeTransform(steps)] if nested else steps
    )


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("value", [-1.0, 11.0])
def test_data_beyond_a_chain_of_transforms_are_refused(value, nested):
    def model():
        loc = pyro.sample("loc", dist.Normal(0.0, 1.0))
        pyro.sample("level", logit_normal(loc, nested), obs=torch.tensor([4.0, value]))

    with pytest.raises(ModelError, match="'level' lies outside the support"):
        density_of(model)


def test_a_latent_chain_of_transforms_has_the_coordinates_of_its_base():
    def model():
        pyro.sample("level", logit_normal())

    target, start = prepare_target(model, given={"level": torch.tensor(7.5)})
    assert float(start) == pytest.approx(special.logit(0.75))  # initial_params are still Pyro's.
    assert log_density(target.density, 2.0) == pytest.approx(stats.norm.logpdf(2, 0, 3))
    with pytest.raises(ModelError, match="initial_params"):
        prepare_target(model, given={"level": torch.tensor(12.0)})

    as_released = density_of(model, conventions=PYRO_COORDINATES)
    assert log_density(as_released, 7.5) == pytest.approx(
        logit_normal().log_prob(torch.tensor(7.5))
    )
    assert log_density(as_released, 10.5) == -math.inf


@pytest.mark.parametrize("size", [1, 2, 4])
@pytest.mark.parametrize(
    "chart", [CovarianceTransform(), CovarianceFactorTransform()], ids=["matrix", "factor"]
)
def test_the_jacobian_and_inverse_of_a_covariance(chart, size):
    x, lower = torch.randn(3, size * (size + 1) // 2), tuple(torch.tril_indices(size, size))
    assert chart.codomain.check(chart(x)).all()
    torch.testing.assert_close(chart.inv(chart(x)), x)
    jacobian = torch.autograd.functional.jacobian(lambda row: chart(row)[lower], x[0])
    torch.testing.assert_close(chart.log_abs_det_jacobian(x, chart(x))[0], jacobian.slogdet()[1])


def posterior(model, driver="vectorized", draws=500):
    mcmc = run(HAMS(model), driver=driver, draws=draws, warmup=300, chains=2)
    assert report(mcmc, "execution path")["name"] == "compiled"
    return mcmc


@pytest.mark.slow
@pytest.mark.parametrize("driver", DRIVERS)
def test_a_wishart_prior_and_a_conjugate_posterior(driver):
    scale = torch.tensor([[4.0, 0.1, 0.0], [0.1, 0.01, 0.0], [0.0, 0.0, 100.0]])
    y = torch.tensor([[1.0, 0.5], [-0.7, -0.9], [0.2, 0.4], [2.0, 1.1]])

    def model():
        with pyro.plate("pair", 2):
            pyro.sample("prior", dist.Wishart(5.0, scale))
        precision = pyro.sample("precision", dist.Wishart(3.0, torch.eye(2)))
        with pyro.plate("rows", 4):
            pyro.sample("y", dist.MultivariateNormal(y[0] * 0, precision_matrix=precision), obs=y)

    mcmc = posterior(model, driver)
    updated = stats.wishart(7, np.linalg.inv(np.eye(2) + (y.T @ y).numpy()))
    for name, truth in {"prior": stats.wishart(5, scale.numpy()), "precision": updated}.items():
        assert_moments(by_chain(mcmc)[name], truth.mean(), truth.var() ** 0.5)
    assert to_arviz(mcmc, prior=True).prior["prior"].shape == (1, 500, 2, 3, 3)


def test_an_inverse_wishart_and_a_flat_prior_on_a_factor():
    scale = torch.tensor([[2.0, 0.6], [0.6, 1.0]])

    def model():
        flat = dist.ImproperUniform(constraints.positive_definite, (), (2, 2))
        covariance = pyro.sample("covariance", flat)
        trace = torch.linalg.solve(covariance, scale).trace()
        pyro.factor("inverse Wishart", -(20 + 3) / 2 * covariance.logdet() - trace / 2)
        factor = pyro.sample("factor", dist.ImproperUniform(constraints.lower_cholesky, (), (2, 2)))
        pyro.factor("normal", -factor.square().sum() / 2)

    draws, truth = by_chain(posterior(model)), stats.invwishart(20, scale.numpy())
    assert_moments(draws["covariance"], truth.mean(), truth.var() ** 0.5)
    half = stats.halfnorm
    assert_moments(draws["factor"], half.mean() * np.eye(2), [[half.std(), 0], [1, half.std()]])


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("driver", DRIVERS)
def test_directions(driver):
    def model():
        pyro.sample("uniform", dist.ProjectedNormal(torch.zeros(3)))
        pyro.sample("flat", dist.ImproperUniform(constraints.sphere, (2,), (6,)).to_event(1))
        pyro.sample("north", dist.VonMises3D(torch.tensor([0.0, 0.0, 40.0])))

    draws = by_chain(posterior(model, driver))
    torch.testing.assert_close(draws["flat"].norm(dim=-1), torch.ones(2, 500, 2))
    assert_moments(draws["uniform"], 0, 3**-0.5)
    assert_moments(draws["flat"], 0, 6**-0.5)
    assert_moments(draws["north"][..., 2], *quadrature(lambda z: 40 * z, -1, 1))


@pytest.mark.parametrize("along", [-30.0, -2.0, 0.0, 3.0, 50.0])
@pytest.mark.parametrize("dim", [5, 40])
def test_a_projected_normal_in_dimensions_that_pyro_lacks(dim, along):
    centre, value = torch.zeros(dim), torch.eye(dim)[0]
    centre[:2] = torch.tensor([along, 1.0])
    found = float(correct_log_prob(dist.ProjectedNormal(centre)).log_prob(value))

    def ratio(r):
        log_normal = stats.multivariate_normal.logpdf(r * value.numpy(), centre.numpy())
        return np.exp(log_normal + (dim - 1) * np.log(r) - found)

    points = [0.1, 1, 10, 50]
    assert integrate.quad(ratio, 0, 80, points=points)[0] == pytest.approx(1, abs=1e-8)


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("driver", DRIVERS)
def test_angles_lie_within_one_turn_wherever_they_point(driver):
    centres, sizes = np.array([0.5, math.pi, 3.0, 20.0, 0.0]), np.array([2, 50, 400, 5, 0.01])

    def model():
        with pyro.plate("angles", 5):
            pyro.sample("angle", dist.VonMises(torch.tensor(centres), torch.tensor(sizes)))

    # The square of a cosine's deviation is so skewed that its standard error needs many draws.
    angle = to_arviz(posterior(model, driver, draws=8000)).posterior["angle"].values
    assert np.abs(angle).max() <= math.pi
    first, second = (special.ive(k, sizes) / special.ive(0, sizes) for k in (1, 2))
    assert_moments(np.cos(angle - centres), first, ((1 + second) / 2 - first**2) ** 0.5)
    assert_moments(np.sin(angle - centres), 0, ((1 - second) / 2) ** 0.5)


def test_relatives_of_the_von_mises_are_angles_too():
    pair = dist.SineBivariateVonMises(3.0, -3.0, 4.0, 4.0, correlation=1.0)
    priors = {
        "pair": pair,
        "skewed": dist.SineSkewed(pair, torch.tensor([0.2, 0.1])),
        "mixed": dist.MixtureSameFamily(
            dist.Categorical(torch.ones(2)), dist.VonMises(torch.tensor([0.0, 2.0]), 1.0)
        ),
        "degrees": dist.TransformedDistribution(
            dist.VonMises(0.0, 1.0), T.AffineTransform(0.0, 180 / math.pi)
        ),
    }
    density = density_of(lambda: [pyro.sample(name, fn) for name, fn in priors.items()])
    assert density.layout.dim == 2 * sum(density.layout.sizes)
    with evaluation_mode(gradient=False):
        values = density.layout.split_values(density(torch.tensor([-9.0, 9.0] * 6))[1])
    assert float(values.pop("degrees")) == pytest.approx(135)
    assert all(np.allclose(value, 0.75 * math.pi) for value in values.values())


def all_three():
    pyro.sample("angle", dist.VonMises(0.0, 1.0))
    pyro.sample("direction", dist.ProjectedNormal(torch.ones(3)))
    pyro.sample("matrix", dist.Wishart(4.0, torch.eye(2)))


def test_initial_params_and_unconstrain_give_back_their_values():
    values = {
        "angle": torch.tensor(-2.5),
        "direction": torch.tensor([0.6, 0.0, -0.8]),
        "matrix": torch.tensor([[2.0, -0.5], [-0.5, 1.0]]),
    }
    target, start = prepare_target(all_three, given=values)
    with evaluation_mode(gradient=False):
        positions = torch.stack([start, *(target.density.unconstrain(values) for _ in range(400))])
    for row in target.values(positions[:2]):
        torch.testing.assert_close(target.layout.split_values(row), values)
    # The radius is drawn from its own distribution, so a Gibbs sweep stays exact.
    assert stats.kstest(positions[1:, :2].norm(dim=-1), stats.chi(10).cdf).pvalue > 0.001


def test_version_1_keeps_an_angle_on_the_line():
    density = density_of(
        lambda: pyro.sample("a", dist.VonMises(0.0, 2.0)), conventions=PYRO_COORDINATES
    )
    assert log_density(density, 7.0) == pytest.approx(stats.vonmises.logpdf(7, 2))


@pytest.mark.filterwarnings("ignore::pyro_hams.SamplingWarning")
def test_a_fixed_preconditioner_keeps_the_coordinates_that_it_was_made_in():
    def model():
        pyro.sample("a", dist.VonMises(0.5, 400.0))

    for preconditioner, dim in [(FixedPreconditioner.from_precision([400.0]), 1), ("auto", 2)]:
        tuned = tuned_settings(run(HAMS(model, preconditioner=preconditioner), draws=20))
        assert tuned.preconditioner.dim == dim
        draws = by_chain(run(HAMS(model, **tuned._asdict())))["a"]
        assert_moments((draws - 0.5).sin(), 0, 0.05)


def test_a_strategy_that_samples_these_priors_is_quiet():
    HAMS(all_three, init_strategy=init_to_median).setup(0)
