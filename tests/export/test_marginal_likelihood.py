"""``log_marginal_likelihood`` gives exact answers within its stated error, or says why not."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from evidence_cases import CASES, integrate, normal_mean_evidence, real
from pyro import poutine
from pyro.infer import NUTS
from running import DRIVERS, build, collect_sampling_warnings, run

from pyro_hams import BAOAB, HAMS, ModelError, log_marginal_likelihood

pytestmark = pytest.mark.filterwarnings("error:The marginal likelihood")
Y = np.array([0.3, 1.9, 1.1, -0.4])


def make_case(name, **options):
    return CASES[name](np.random.default_rng(0), **options)


def assert_exact(mcmc, exact):
    found = log_marginal_likelihood(mcmc)
    assert abs(found.estimate - exact) < 4 * found.standard_error < 0.4
    return found


def doubts(mcmc):
    return "\n".join(collect_sampling_warnings(lambda: log_marginal_likelihood(mcmc)))


def mean_model(prior=lambda: dist.Normal(0.0, 3.0), data=None):
    def model():
        mean = pyro.sample("mean", prior())
        with pyro.plate("row", len(Y)):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=real(Y) if data is None else data)
        return mean

    return model


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    "dtype", [torch.float64, pytest.param(torch.float32, marks=pytest.mark.slow)]
)
def test_the_estimate_is_within_four_stated_errors(name, dtype):
    torch.set_default_dtype(dtype)
    model, exact = make_case(name)
    assert_exact(run(HAMS(model), draws=1000, warmup=1000), exact)


@pytest.mark.parametrize("name", ["counts", "two_modes"])
@pytest.mark.parametrize("options", [{}, {"jit_compile": False}])
def test_one_chain_of_pyros_driver_will_do(name, options):
    model, exact = make_case(name)
    assert_exact(run(HAMS(model, **options), driver="pyro", chains=1, draws=600, warmup=300), exact)


@pytest.mark.parametrize(
    ("name", "options"),
    [("counts", {}), pytest.param("hierarchy", {"groups": 60, "size": 20}, marks=pytest.mark.slow)],
)
def test_a_run_of_nuts_will_do(name, options):
    model, exact = make_case(name, **options)
    assert_exact(run(NUTS(model), driver="pyro", chains=1, draws=700), exact)


def test_a_resumed_run_gives_what_an_unbroken_one_does(tmp_path):
    model, exact = make_case("hierarchy", groups=30)
    run(HAMS(model), draws=100, warmup=500, checkpoint=tmp_path)
    resumed = assert_exact(run(HAMS(model), draws=500, warmup=500, checkpoint=tmp_path), exact)
    assert resumed == log_marginal_likelihood(run(HAMS(model), draws=500, warmup=500))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "options"), [("simplex", {}), ("hierarchy", {"groups": 30})])
def test_the_stated_errors_cover_the_truth_as_often_as_they_should(name, options):
    model, exact = make_case(name, **options)
    found = [log_marginal_likelihood(run(HAMS(model), warmup=400, seed=s)) for s in range(100)]
    scores = np.array([(each.estimate - exact) / each.standard_error for each in found])
    print(name, (abs(scores) < 1.96).mean(), scores.mean(), scores.std())
    assert (abs(scores) < 1.96).mean() >= 0.88
    assert abs(scores.mean()) < 0.4 and 0.75 < scores.std() < 1.3


@pytest.mark.parametrize(
    "prior",
    [
        lambda: dist.Normal(0.0, 1.0).mask(False),
        lambda: dist.ImproperUniform(dist.constraints.real, (), ()),
    ],
)
def test_an_improper_prior_is_refused(prior):
    with pytest.raises(ModelError, match="'mean' is improper"):
        log_marginal_likelihood(run(HAMS(mean_model(prior))))


def test_a_factor_that_may_be_a_prior_is_named():
    def model():
        pyro.factor("penalty", -mean_model()().abs())

    assert "'penalty' as written" in doubts(run(HAMS(model)))


def test_weighted_rows_count_as_repeated_ones():
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 3.0))
        with pyro.plate("row", len(Y)), poutine.scale(scale=2.0):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=real(Y))

    assert_exact(run(HAMS(model)), normal_mean_evidence(np.tile(Y, 2)))


def test_what_cannot_be_done_is_refused_with_its_reason():
    def unbounded_count():
        count = pyro.sample("count", dist.Poisson(3.0))
        pyro.sample(
            "y", dist.Normal(count + pyro.sample("mean", dist.Normal(0, 1)), 1), obs=real(2)
        )

    changed = run(HAMS(mean_model(data=(data := real(Y)))))
    data += 1
    start = {"x": torch.zeros(4)}
    refusals = {
        "changed since": changed,
        "no draws yet": build("vectorized", HAMS(mean_model())),
        "Raise num_samples": run(HAMS(mean_model()), draws=5),
        "'count' had to be sampled": run(HAMS(unbounded_count)),
        "potential_fn": run(HAMS(potential_fn=lambda p: p["x"] ** 2), initial_params=start),
        "save_params": run(HAMS(make_case("regression")[0]), save_params=["slopes"]),
    }
    for reason, mcmc in refusals.items():
        with pytest.raises(ValueError, match=reason):
            log_marginal_likelihood(mcmc)


@pytest.mark.filterwarnings("ignore::pyro_hams.SamplingWarning")
def test_an_uncorrected_integrator_is_doubted():
    assert "metropolis=False" in doubts(run(BAOAB(mean_model(), metropolis=False, step_size=0.3)))


@pytest.mark.filterwarnings("ignore::pyro_hams.SamplingWarning")
@pytest.mark.parametrize(("count", "is_poor"), [(3, False), (1500, True)])
def test_a_poor_overlap_is_reported(count, is_poor):
    def model():
        with pyro.plate("unit", count):
            pyro.sample("x", dist.AsymmetricLaplace(0.0, 1.0, 0.6))

    assert ("overlap too little" in doubts(run(HAMS(model), warmup=400))) == is_poor


@pytest.mark.filterwarnings("ignore::pyro_hams.SamplingWarning")
@pytest.mark.parametrize("kernel", [HAMS, NUTS])
def test_relabellings_are_counted_or_reported(kernel):
    y = np.r_[Y - 8, Y + 8]

    def model():
        centres = pyro.sample("centres", dist.Normal(torch.zeros(2), 10.0).to_event(1))
        with pyro.plate("row", len(y)):
            halves = dist.Categorical(torch.ones(2))
            pyro.sample("y", dist.MixtureSameFamily(halves, dist.Normal(centres, 1.0)), obs=real(y))

    # The clusters are so far apart that only two of the assignments matter.
    exact = sum(normal_mean_evidence(half, 10.0) for half in np.split(y, 2)) - 7 * np.log(2)
    mcmc = run(kernel(model), driver="pyro", chains=1, draws=400, warmup=300)
    if kernel is NUTS:
        assert "log K!" in doubts(mcmc)
    elif "log K!" not in doubts(mcmc):
        assert_exact(mcmc, exact)


@pytest.mark.parametrize("driver", DRIVERS)
def test_the_transforms_of_a_run_suit_its_potential_and_spare_the_next_run(driver):
    model, exact = make_case("counts")
    mcmc = run(HAMS(model), driver=driver, chains=1)
    for transforms in (mcmc.transforms, mcmc.kernel.transforms):
        assert [*transforms] == ["rate"]
        draws = mcmc.get_samples()["rate"]
        torch.testing.assert_close(transforms["rate"](draws), draws.log())
        torch.testing.assert_close(transforms["rate"].inv(draws.log()), draws)
    log_density = np.vectorize(lambda z: -float(mcmc.kernel.potential_fn({"rate": real(z)})))
    assert integrate(log_density, -1, 3, 60) == pytest.approx(exact)
    mcmc.run()
    assert abs(mcmc.get_samples()["rate"].mean() / draws.mean() - 1) < 0.1


@pytest.mark.parametrize("driver", DRIVERS)
def test_what_a_hook_collected_is_not_constrained_again(driver):
    seen = []
    kernel = HAMS(make_case("counts")[0])
    hook = {"hook_fn": lambda kernel, params, *_: seen.append(params["rate"])}
    mcmc = run(kernel, driver=driver, chains=1, draws=100, warmup=100, **hook)
    assert kernel.transforms["rate"].inv(torch.stack(seen)).equal(torch.stack(seen))
    assert mcmc.transforms["rate"].inv(seen[-1]) == seen[-1]


def test_a_support_that_moves_is_named_by_the_transforms():
    mcmc = run(HAMS(make_case("priors_alone")[0]), warmup=400)
    with pytest.warns(UserWarning, match="support of 'below' depends"):
        assert mcmc.transforms["angles"](real([0.5, 1.0])).tolist() == [0.5, 1.0]
