"""Compare the checks of parameters and supports with each distribution's own validation."""

import inspect
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from densities import density_of, log_density
from torch.distributions.utils import lazy_property

from pyro_hams import ModelError
from pyro_hams.model.parameter_checks import iter_parameter_conditions
from pyro_hams.model.sites import means_zero_density
from pyro_hams.model.transforms.supports import in_support


def double(values):
    return torch.tensor(values, dtype=torch.float64)


P, SIZE, FREE = double([0.3, 0.6]), double([1.5, 2.5]), double([-0.4, 0.8])
COUNT, SHARES = double([4.0, 7.0]), double([0.2, 0.3, 0.5])
MATRIX = double([[2.0, 0.5], [0.5, 1.0]])
FACTOR = torch.linalg.cholesky(MATRIX)
LOCATED = {"loc": FREE, "scale": SIZE}
TWO_SHAPES = {"concentration1": SIZE, "concentration0": SIZE}
MATRICES = [{"covariance_matrix": MATRIX}, {"precision_matrix": MATRIX}, {"scale_tril": FACTOR}]
BINARY, CLASSES = [{"probs": P}, {"logits": FREE}], [{"probs": SHARES}, {"logits": SHARES}]
STABLE = {"stability": P + 1, "skew": FREE, **LOCATED}
ANGLES = {"phi_loc": FREE, "psi_loc": FREE, "phi_concentration": SIZE, "psi_concentration": SIZE}


def each(forms, **shared):
    return [{**shared, **form} for form in forms]


# These are valid arguments, in each parameterization that a class accepts.
ARGUMENTS = {
    **dict.fromkeys(
        ["Cauchy", "Gumbel", "Laplace", "LogNormal", "Logistic", "LogisticNormal", "Normal"],
        (LOCATED,),
    ),
    **dict.fromkeys(["NanMaskedNormal", "SoftLaplace"], (LOCATED,)),
    **dict.fromkeys(
        ["AsymmetricLaplace", "SkewLogistic", "SoftAsymmetricLaplace"],
        each([LOCATED], asymmetry=SIZE),
    ),
    **dict.fromkeys(["Bernoulli", "ContinuousBernoulli", "Geometric"], BINARY),
    **dict.fromkeys(["Beta", "Kumaraswamy"], (TWO_SHAPES,)),
    **dict.fromkeys(
        ["BetaBinomial", "ExtendedBetaBinomial"], each([TWO_SHAPES], total_count=COUNT)
    ),
    **dict.fromkeys(
        ["Binomial", "ExtendedBinomial", "NegativeBinomial"], each(BINARY, total_count=COUNT)
    ),
    **dict.fromkeys(
        ["Categorical", "Multinomial", "OneHotCategorical", "OneHotCategoricalStraightThrough"],
        CLASSES,
    ),
    **dict.fromkeys(["Dirichlet", "ProjectedNormal", "VonMises3D"], ({"concentration": SHARES},)),
    **dict.fromkeys(["Exponential", "Poisson"], ({"rate": SIZE},)),
    **dict.fromkeys(
        ["Gamma", "GammaPoisson", "InverseGamma"], ({"concentration": SIZE, "rate": SIZE},)
    ),
    **dict.fromkeys(["HalfCauchy", "HalfNormal"], ({"scale": SIZE},)),
    **dict.fromkeys(["LKJ", "LKJCholesky"], ({"dim": 3, "concentration": SIZE},)),
    **dict.fromkeys(
        ["MultivariateNormal", "NanMaskedMultivariateNormal"], each(MATRICES, loc=FREE)
    ),
    **dict.fromkeys(
        ["RelaxedBernoulli", "RelaxedBernoulliStraightThrough"], each(BINARY, temperature=SIZE[0])
    ),
    **dict.fromkeys(
        ["RelaxedOneHotCategorical", "RelaxedOneHotCategoricalStraightThrough"],
        each(CLASSES, temperature=SIZE[0]),
    ),
    **dict.fromkeys(["Stable", "StableWithLogProb"], (STABLE,)),
    "AVFMultivariateNormal": [
        {"loc": FREE, "scale_tril": FACTOR, "control_var": torch.ones(2, 1, 2).double()}
    ],
    "AffineBeta": [{**TWO_SHAPES, **LOCATED}],
    "Chi2": [{"df": SIZE}],
    "CoalescentTimes": [{"leaf_times": SHARES, "rate": SIZE[0]}],
    "CoalescentTimesWithRate": [{"leaf_times": SHARES, "rate_grid": SIZE}],
    "DirichletMultinomial": [{"concentration": SHARES, "total_count": COUNT[0]}],
    "FisherSnedecor": [{"df1": SIZE, "df2": SIZE}],
    "GaussianScaleMixture": [{"coord_scale": SIZE, "component_logits": FREE, "component_scale": P}],
    "GeneralizedPareto": [{**LOCATED, "concentration": FREE}],
    "GroupedNormalNormal": [
        {"prior_loc": FREE, "prior_scale": SIZE, "obs_scale": P, "group_idx": torch.tensor([0, 1])}
    ],
    "LogNormalNegativeBinomial": [
        {"total_count": COUNT, "logits": FREE, "multiplicative_noise_scale": SIZE}
    ],
    "LowRankMultivariateNormal": [{"loc": FREE, "cov_factor": FACTOR / 9, "cov_diag": SIZE}],
    "MixtureOfDiagNormals": [{"locs": MATRIX, "coord_scale": MATRIX, "component_logits": FREE}],
    "MixtureOfDiagNormalsSharedCovariance": [
        {"locs": MATRIX, "coord_scale": SIZE, "component_logits": FREE}
    ],
    "MultivariateStudentT": [{"df": SIZE[0], "loc": FREE, "scale_tril": FACTOR}],
    "OMTMultivariateNormal": [{"loc": FREE, "scale_tril": FACTOR}],
    "OrderedLogistic": [{"predictor": FREE, "cutpoints": SHARES}],
    "Pareto": [{"scale": SIZE, "alpha": SIZE}],
    "SineBivariateVonMises": [{**ANGLES, "correlation": P}],
    "SineSkewed": [{"base_dist": dist.VonMises(FREE, SIZE).to_event(1), "skewness": P / 2}],
    "StudentT": [{"df": SIZE, **LOCATED}],
    "Uniform": [{"low": FREE, "high": SIZE}],
    "VonMises": [{"loc": FREE, "concentration": SIZE}],
    "Weibull": [{"scale": SIZE, "concentration": SIZE}],
    "Wishart": each(MATRICES, df=COUNT[0]),
    "ZeroInflatedDistribution": [{"base_dist": dist.Poisson(SIZE), "gate": P}],
    "ZeroInflatedNegativeBinomial": each(BINARY, total_count=COUNT, gate=P),
    "ZeroInflatedPoisson": [{"rate": SIZE, "gate": P}, {"rate": SIZE, "gate_logits": FREE}],
}
CANNOT_EXPAND = {"LKJ", "GroupedNormalNormal", "SoftAsymmetricLaplace"}
CANNOT_EXPAND |= {"AVFMultivariateNormal", "OMTMultivariateNormal"}
CANNOT_SAMPLE = {"VonMises3D", "GroupedNormalNormal", "LogNormalNegativeBinomial"}
CASES = [
    pytest.param(getattr(dist, name), form, id=f"{name}-{list(form)[-1]}")
    for name, forms in ARGUMENTS.items()
    for form in forms
]


def perturb(tensor):
    """Yield the tensor with each entry, and then all, shifted by integers in either direction."""
    yield from (
        -tensor,
        tensor.flip(-1) if tensor.dim() else tensor,
        tensor.mT if tensor.dim() == 2 else tensor,
    )
    for shift in (-9.0, -3.0, -1.0, 1.0, 3.0):
        yield tensor + shift
        for step in torch.eye(tensor.numel()):
            yield tensor + shift * step.reshape(tensor.shape)


def is_valid_to_pyro(kind, arguments):
    with pyro.validation_enabled(True):
        try:
            kind(**arguments)
            return True
        except (ValueError, torch.linalg.LinAlgError):
            return False


def is_valid_to_us(kind, arguments, wrap):
    with pyro.validation_enabled(False):
        try:
            return all(
                holds.all() for _, holds, _ in iter_parameter_conditions(wrap(kind(**arguments)))
            )
        except Exception as error:
            assert means_zero_density(error)
            return False


def as_in_a_plate(fn):
    return fn.expand((3, *fn.batch_shape)).to_event(1).mask(torch.tensor(True))


@pytest.mark.quick_one_in(2)
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("kind", "arguments"), CASES)
def test_parameters_are_valid_exactly_where_validation_says(kind, arguments):
    assert is_valid_to_pyro(kind, arguments)
    wraps = [lambda fn: fn] + [as_in_a_plate] * (kind.__name__ not in CANNOT_EXPAND)
    for name, value in arguments.items():
        if torch.is_tensor(value) and value.is_floating_point():
            for other in perturb(value):
                if (other == 0).any() and name != "scale_tril":
                    continue  # The boundary of a range has no mass, so either answer is right.
                changed = {**arguments, name: other}
                expected = is_valid_to_pyro(kind, changed)
                for wrap in wraps:
                    assert is_valid_to_us(kind, changed, wrap) == expected, (name, other)


def test_every_distribution_with_a_constrained_parameter_is_tested():
    def is_constrained(kind):
        declared = kind.arg_constraints
        if isinstance(declared, property | lazy_property):
            return declared is not torch.distributions.Distribution.arg_constraints
        free = (dist.constraints.real, dist.constraints.real_vector, dist.constraints.dependent)
        return any(constraint not in free for constraint in declared.values())

    kinds = inspect.getmembers(dist, inspect.isclass)
    names = {n for n, k in kinds if hasattr(k, "arg_constraints") and is_constrained(k)}
    known = {*ARGUMENTS, "LKJCorrCholesky"}  # The last is a deprecated name.
    if untested := sorted(names - known):
        is_new = not torch.__version__.startswith("2.13") or pyro.__version__ > "1.9.2"
        assert is_new, untested
        warnings.warn(f"New distributions to add to ARGUMENTS: {untested}", stacklevel=1)


@pytest.mark.filterwarnings("ignore::UserWarning")
# A coalescent's own check raises for times out of order, so there is nothing to compare with.
@pytest.mark.parametrize(("kind", "arguments"), [c for c in CASES if "Coalescent" not in c.id])
def test_values_are_in_the_support_exactly_where_validation_says(kind, arguments):
    fn = kind(**arguments)
    if kind.__name__ in CANNOT_SAMPLE:
        value = torch.eye(fn.shape().numel())[0].reshape(fn.shape())
    else:
        with warnings.catch_warnings(action="ignore"):
            value = fn.sample().double()
    for other in [value, *perturb(value)] if value.dim() <= 2 else [value, -value]:
        if other.shape != value.shape or isinstance(fn, dist.Multinomial):
            continue  # A multinomial's density takes its total from the data.
        with pyro.validation_enabled(True):
            try:
                fn._validate_sample(other)
                expected = True
            except ValueError:
                expected = False
        inside = in_support(fn, other)
        assert (inside is None or bool(inside.all())) == expected, other


WRAPPERS = {
    "zero-inflated": lambda x: dist.ZeroInflatedDistribution(dist.Poisson(x), gate=P[0]),
    "mixture": lambda x: dist.MixtureSameFamily(
        dist.Categorical(P), dist.Bernoulli(torch.stack([x, P[0]]))
    ),
    "mixture weights": lambda x: dist.MixtureSameFamily(
        dist.Categorical(torch.stack([x, P[0] + 2])), dist.Bernoulli(P)
    ),
    "masked mixture": lambda x: dist.MaskedMixture(
        torch.tensor(True), dist.Bernoulli(-P[0]), dist.Bernoulli(x)
    ),
    "hidden Markov": lambda x: dist.DiscreteHMM(
        FREE, MATRIX, dist.Bernoulli(torch.stack([x, P[0]]))
    ),
    "folded": lambda x: dist.FoldedDistribution(dist.Beta(x, x)),
    "transformed": lambda x: dist.TransformedDistribution(
        dist.Beta(x, x), dist.transforms.AffineTransform(-1.0, 2.0)
    ),
}


@pytest.mark.parametrize("name", WRAPPERS)
def test_a_parameter_counts_inside_any_wrapper(name):
    def model():
        fn = WRAPPERS[name](pyro.sample("x", dist.Normal(0.0, 1.0)))
        with pyro.plate("rows", 3):
            is_count = fn.support.is_discrete or name == "masked mixture"
            pyro.sample("y", fn, obs=torch.full((3, *fn.event_shape), 0.0 if is_count else 0.5))

    density = density_of(model)
    assert log_density(density, 0.3) > -100
    assert not log_density(density, -0.3) > -torch.inf


def test_a_tiny_probability_may_not_be_negative():
    torch.set_default_dtype(torch.float32)

    def model():
        share = 1e-7 * pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Bernoulli(share), obs=torch.tensor(0.0))

    assert log_density(density_of(model), -0.5) == -torch.inf


def test_large_data_are_checked_again_when_they_change():
    factor, counts = torch.eye(100), torch.ones(5000)

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.MultivariateNormal(x.expand(100), scale_tril=factor), obs=factor[0])
        pyro.sample("counts", dist.Poisson(x.exp()), obs=counts)

    density = density_of(model)
    for data, entry, wrong in [(factor, (3, 7), 0.5), (counts, 9, 0.5)]:
        assert log_density(density, 0.0) > -torch.inf
        right, data[entry] = float(data[entry]), wrong
        assert log_density(density, 0.0) == -torch.inf
        data[entry] = right
    counts.numpy()[0] = -1
    with pytest.raises(ModelError, match="'counts' lies outside"):
        density_of(model)
