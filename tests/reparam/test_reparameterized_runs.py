"""In whole reparameterized runs the draws are right, and the user sees only their own model."""

import pickle
from functools import cache, partial

import hierarchies
import pyro
import pyro.distributions as dist
import pytest
import torch
from hierarchies import funnel, groups, growth_in_raw_units, walk, walk_data
from running import DRIVERS, assert_moments, assert_same_draws, build, by_chain, report, run
from scheme_cases import CASES
from small_models import eight_schools, heights, location_scale, schools_data

from pyro_hams import HAMS, FixedPreconditioner, to_arviz, tuned_settings
from pyro_hams.reparam.transform import FieldTransform
from pyro_hams.run.checkpoint import store as checkpoint
from pyro_hams.run.sampler import Sampler

fail_on_sampling_warning = pytest.mark.filterwarnings("error::pyro_hams.SamplingWarning")
centred_schools = partial(eight_schools, centred=True)


def get_reparameterized_sites(mcmc):
    return report(mcmc, "tuned settings").get("reparameterized", {})


def moments(values, log_weights):
    weights = log_weights.flatten().softmax(0)
    mean = weights @ values.flatten()
    return mean, (weights @ (values.flatten() - mean) ** 2).sqrt()


@cache
def log_tau_of_the_schools():
    """Return the moments of log tau by quadrature, with the means marginalized."""
    (y, sd), log_tau = schools_data(), torch.linspace(-14, 6, 4000)
    covariance = 25 + (log_tau.exp()[:, None] ** 2 + sd**2).diag_embed()
    evidence = dist.MultivariateNormal(0 * y, covariance).log_prob(y)
    return moments(log_tau, evidence + dist.HalfCauchy(5.0).log_prob(log_tau.exp()) + log_tau)


def scales_of_the_walk(count):
    """Return the moments of the walk's two log scales, from the data's differences."""
    step, noise = torch.meshgrid(
        torch.linspace(-7, 1, 200), torch.linspace(-4, 1.09, 200), indexing="ij"
    )
    differences = torch.eye(count).diff(dim=0)
    values, vectors = torch.linalg.eigh(differences @ differences.T)
    variance = (2 * step).exp()[..., None] + (2 * noise).exp()[..., None] * values
    evidence = dist.Normal(0.0, variance.sqrt()).log_prob(walk_data(count).diff() @ vectors).sum(-1)
    log_weights = evidence + dist.HalfNormal(1.0).log_prob(step.exp()) + step + noise
    return {"step": moments(step, log_weights), "noise": moments(noise, log_weights)}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(("driver", "chains"), [("pyro", 1), ("vectorized", 4)])
@fail_on_sampling_warning
def test_centred_schools_reach_the_neck(driver, chains, dtype):
    truth = log_tau_of_the_schools()
    torch.set_default_dtype(dtype)
    mcmc = run(HAMS(centred_schools), *schools_data(), driver=driver, chains=chains, draws=1500)
    assert get_reparameterized_sites(mcmc) == {"theta": "by site"}
    assert_moments(by_chain(mcmc)["tau"].log(), *truth, least_ess=300)


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("count", [60, 400])
@fail_on_sampling_warning
def test_a_series_with_a_learnt_step(count):
    mcmc = run(HAMS(walk), count, draws=600)
    assert get_reparameterized_sites(mcmc) == {"level": "by precision"}
    assert report(mcmc, "tuned settings")["steps_per_draw"] < 20
    for site, truth in scales_of_the_walk(count).items():
        assert_moments(by_chain(mcmc)[site].log(), *truth, least_ess=400)


@fail_on_sampling_warning
def test_a_large_normal_with_one_learnt_scale_is_not_factored_at_every_step():
    mcmc = run(HAMS(hierarchies.with_a_known_correlation), draws=100)
    assert get_reparameterized_sites(mcmc) == {"level": "by precision"}
    assert report(mcmc, "tuned settings")["steps_per_draw"] < 6


@pytest.mark.slow
def test_a_model_that_was_non_centred_against_strong_data_is_centred_again():
    mcmc = run(HAMS(hierarchies.non_centred), 0.1, warmup=500)
    assert get_reparameterized_sites(mcmc) == {"row": "by site", "column": "by site"}
    as_written = run(HAMS(hierarchies.non_centred, reparameterize=False), 0.1, warmup=500, draws=4)
    steps = [report(each, "tuned settings")["steps_per_draw"] for each in (mcmc, as_written)]
    assert 4 * steps[0] < steps[1]


@pytest.mark.parametrize("threshold", [-1.5, 0.0, 1.5])
def test_a_site_whose_family_changes_on_a_python_branch(threshold):
    def model():
        v = pyro.sample("v", dist.Normal(0.0, 1.0))
        normal = dist.Normal(torch.zeros(6), v.exp())
        pyro.sample("x", (normal if v > threshold else normal.mask(v > -torch.inf)).to_event(1))

    assert_moments(by_chain(run(HAMS(model), draws=1000))["v"], 0.0, 1.0, least_ess=200)


@fail_on_sampling_warning
def test_a_potential_function_is_reparameterized_by_precision():
    def potential(params):
        v, x = params["v"], params["x"]
        return v**2 / 18 + (x.square() * (-v).exp() + v).sum() / 2

    start = {"v": torch.randn(4), "x": torch.randn(4, 14)}
    mcmc = run(HAMS(potential_fn=potential), initial_params=start)
    assert get_reparameterized_sites(mcmc) == {"x": "by precision"}
    assert_moments(by_chain(mcmc)["v"], 0.0, 3.0, least_ess=400)


@fail_on_sampling_warning
def test_a_curved_tail_is_reached():
    draws = by_chain(run(HAMS(hierarchies.curved), draws=1000))
    assert_moments(draws["a"], 0.0, 1.0, least_ess=1000)
    assert_moments(draws["b"], 3.0, 18.01**0.5, least_ess=1000)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, marks=() if index % 9 == 2 else pytest.mark.slow, id=str(case))
        for index, case in enumerate(CASES)
        if "a1" not in case.options
    ],
)
@fail_on_sampling_warning
def test_every_scheme_crosses_the_funnel(case):
    mcmc = run(case.kernel(funnel, **case.options), draws=600)
    assert get_reparameterized_sites(mcmc) == {"x": "by site"}
    assert_moments(by_chain(mcmc)["log_variance"], 0.0, 3.0, least_ess=300)


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("reparameterize", [True, False])
def test_the_start_does_not_end_in_a_spike(reparameterize, seed):
    mcmc = run(HAMS(growth_in_raw_units, reparameterize=reparameterize), seed=seed, draws=300)
    ratio = by_chain(mcmc)["spreads"] / torch.tensor([8, 0.1])
    assert ((ratio > 0.4) & (ratio < 2.5)).all()


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("jit_compile", [None, False])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_lp_and_the_export_are_in_the_models_own_coordinates(jit_compile):
    kernel = HAMS(funnel, jit_compile=jit_compile, keep_warmup=True, steps_per_draw=1)
    mcmc = run(kernel, draws=8, warmup=8, chains=1)
    assert get_reparameterized_sites(mcmc)
    data = to_arviz(mcmc)
    for prefix in ("", "warmup_"):
        v, x = (torch.tensor(data[f"{prefix}posterior"][k].values) for k in ("log_variance", "x"))
        lp = dist.Normal(0, (v[..., None] / 2).exp()).log_prob(x).sum(-1)
        lp += dist.Normal(0.0, 3.0).log_prob(v)
        torch.testing.assert_close(torch.tensor(data[f"{prefix}sample_stats"]["lp"].values), lp)


def test_a_caller_can_move_a_reparameterized_chain():
    kernel = HAMS(funnel, step_size=1e-6, adapt_step_size=False, steps_per_draw=1)
    kernel.setup(20)
    params = kernel.initial_params
    for _ in range(22):
        params = kernel.sample(params)
    assert kernel.diagnostics()["tuned settings"]["reparameterized"]
    wanted = {"log_variance": torch.tensor(-6.0), "x": 0.05 * torch.randn(14)}
    torch.testing.assert_close(kernel.sample(wanted), wanted, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "options",
    [
        {"reparameterize": False},
        {"preconditioner": FixedPreconditioner.from_covariance(torch.ones(15))},
        {"adapt_mass_matrix": False},
        {"friction": "spectral", "steps_per_draw": 1},
    ],
    ids=lambda options: next(iter(options)),
)
def test_it_is_off_where_the_user_has_fixed_the_chain(options):
    assert not get_reparameterized_sites(run(HAMS(funnel, **options), draws=4, warmup=20))


def test_a_scale_that_only_the_data_have_brings_no_map():
    mcmc = run(HAMS(location_scale), heights(), draws=4)
    assert not get_reparameterized_sites(mcmc)
    assert report(mcmc, "warm-up decisions")[0]["choice"] == "none"


@pytest.mark.parametrize("noise", [0.002, 2.0])
@fail_on_sampling_warning
def test_one_map_serves_strong_data_and_weak(noise):
    def model():
        spread = pyro.sample("spread", dist.HalfNormal(2.0))
        with pyro.plate("groups", 6):
            effect = pyro.sample("effect", dist.Normal(0.0, spread))
            pyro.sample("y", dist.Normal(effect, noise), obs=hierarchies.wiggle(6))

    assert report(run(HAMS(model)), "tuned settings")["steps_per_draw"] < 6


@fail_on_sampling_warning
def test_a_funnel_of_two_levels_with_other_families():
    def model():
        v = pyro.sample("v", dist.Normal(0.0, 2.0))
        with pyro.plate("entries", 12):
            inner = pyro.sample("inner", dist.StudentT(8.0, 1.0, (v / 2).exp()))
            pyro.sample("outer", dist.Laplace(inner, (v / 2).exp()))

    mcmc = run(HAMS(model), draws=1000, warmup=1000)
    gradients = 4000 * report(mcmc, "tuned settings")["steps_per_draw"]
    assert_moments(by_chain(mcmc)["v"], 0.0, 2.0, least_ess=0.015 * gradients)


def test_a_checkpoint_goes_on_if_the_graph_gives_another_map(tmp_path, monkeypatch):
    """A later release may read a different transform from the same model."""
    options = {"checkpoint": tmp_path / "run", "seed": 1}
    first = run(HAMS(centred_schools), *schools_data(), draws=50, **options)
    taken, take_over, factorize = [], Sampler.retune_from, FieldTransform.factorize

    def shift_the_mean(*args):
        return (factor := factorize(*args))._replace(mean=factor.mean + 1)

    monkeypatch.setattr(FieldTransform, "factorize", shift_the_mean)
    monkeypatch.setattr(Sampler, "retune_from", lambda *args: taken.append(1) or take_over(*args))
    second = run(HAMS(centred_schools), *schools_data(), draws=1000, **options)
    assert taken and torch.equal(by_chain(second)["tau"][:, :50], by_chain(first)["tau"])
    assert_moments(by_chain(second)["tau"].log(), *log_tau_of_the_schools(), least_ess=300)


@pytest.mark.parametrize("driver", DRIVERS)
@fail_on_sampling_warning
def test_tuned_settings_carry_the_map_to_a_new_run(driver):
    tuned = pickle.loads(pickle.dumps(tuned_settings(run(HAMS(centred_schools), *schools_data()))))
    assert len(tuned) == 4
    kernel = HAMS(centred_schools, **tuned._asdict(), adapt_step_size=False)
    mcmc = run(kernel, *schools_data(), driver=driver, chains=1, warmup=0, draws=2000)
    assert get_reparameterized_sites(mcmc) == {"theta": "by site"}
    assert_moments(by_chain(mcmc)["tau"].log(), *log_tau_of_the_schools(), least_ess=300)


def test_a_carried_map_takes_initial_params_as_the_models_and_refuses_other_uses():
    fixed = tuned_settings(run(HAMS(funnel), draws=4)).preconditioner
    start = {"log_variance": torch.tensor(4.0), "x": torch.arange(14.0)}
    kernel = HAMS(funnel, preconditioner=fixed, step_size=1e-7)
    first = run(kernel, initial_params=start, chains=1, warmup=0, draws=1).get_samples()
    torch.testing.assert_close({k: v[0] for k, v in first.items()}, start, atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match="reparameterize=False, but"):
        run(HAMS(funnel, preconditioner=fixed, reparameterize=False))
    with pytest.raises(ValueError, match="tuned for a model with the latent sites"):
        run(HAMS(walk, preconditioner=fixed), 13)


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("model", [groups, hierarchies.autoregression])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_run_that_is_interrupted_again_and_again_has_the_same_draws(model, tmp_path, monkeypatch):
    whole = run(HAMS(model), draws=20)
    assert get_reparameterized_sites(whole)
    advance, calls = Sampler.advance, []

    def interrupting(*args):
        calls.append(None)
        if len(calls) in (2, 5, 9):
            raise KeyboardInterrupt
        return advance(*args)

    monkeypatch.setattr(Sampler, "advance", interrupting)
    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN_SAVES", 0)
    for _ in range(4):
        resumed = build("vectorized", HAMS(model), draws=20, checkpoint=tmp_path / "run")
        resumed.run()
    assert_same_draws(whole, resumed)
