"""Warm-up takes sweeps where they save work, and a run with them is a run like any other."""

from types import SimpleNamespace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from benchmark.workloads import WORKLOADS
from running import (
    assert_moments,
    build,
    by_chain,
    collect_sampling_warnings,
    report,
    run,
)
from scipy import special

from pyro_hams import ABOBA, HAMS, ShiftedHAMS, to_arviz, tuned_settings
from pyro_hams.adaptation import sweeps
from pyro_hams.adaptation.mass_matrix.selection import WindowDraws
from pyro_hams.mcmc import stepper
from pyro_hams.mcmc.metrics.linear_maps import Dense
from pyro_hams.reparam.transform import FieldTransform
from pyro_hams.run.results import read_records
from pyro_hams.run.sampler import Sampler
from pyro_hams.target import target

Y = torch.tensor([1.2, -0.3, 0.4, 2.1, -1.5, 0.2], dtype=torch.float64)
# The logarithm of the first is skewed, and that of the second has polynomial tails.
PRIORS = {
    "skewed": lambda: dist.HalfCauchy(1.0),
    "heavy-tailed": lambda: dist.TransformedDistribution(
        dist.StudentT(7.0, -1.0, 0.7), dist.transforms.ExpTransform()
    ),
}


def groups(prior="skewed"):
    scale = pyro.sample("scale", PRIORS[prior]())
    with pyro.plate("groups", len(Y)):
        pyro.sample("y", dist.Normal(pyro.sample("effect", dist.Normal(0.0, scale)), 1.0), obs=Y)


def integrate_log_scale(prior):
    logs = torch.linspace(-60, 20, 40_001)
    likelihood = dist.Normal(0.0, (1 + (2 * logs).exp()).sqrt()[:, None]).log_prob(Y).sum(1)
    weights = special.softmax((PRIORS[prior]().log_prob(logs.exp()) + logs + likelihood).numpy())
    mean = weights @ logs.numpy()
    return mean, np.sqrt(weights @ (logs.numpy() - mean) ** 2)


@pytest.fixture
def costly_joint_steps(monkeypatch):
    """Make sweeps seem to pay on a model that is small enough for a quick test."""
    estimate = sweeps.estimate_step_work
    monkeypatch.setattr(
        sweeps,
        "estimate_step_work",
        lambda t, tuning: estimate(t, tuning) + 1e6 * (not tuning.sweep),
    )


def list_choices(mcmc):
    decisions = report(mcmc, "warm-up decisions")
    return [each["choice"].split()[-1] for each in decisions if each["subject"] == "sweeps"]


def test_a_large_field_takes_several_steps_for_each_factorization():
    workload = WORKLOADS["trees"](scale=0.25)
    mcmc = run(HAMS(workload.model), *workload.args, draws=4, chains=2)
    assert list_choices(mcmc) == ["tried", "kept"]
    assert report(mcmc, "tuned settings")["field_steps"] > 1


def test_a_cheap_factor_keeps_joint_steps():
    mcmc = run(HAMS(groups), draws=4)
    assert "reparameterized" in report(mcmc, "tuned settings") and not list_choices(mcmc)


@pytest.mark.parametrize("options", [{"steps_per_draw": 3}, {"metropolis": False}], ids=str)
def test_a_user_who_fixes_the_chain_gets_no_sweeps(options, costly_joint_steps):
    assert not list_choices(run(HAMS(groups, **options), draws=4))


@pytest.mark.parametrize(
    ("prior", "driver", "kernel", "dtype"),
    [
        ("skewed", "vectorized", HAMS, torch.float64),
        ("heavy-tailed", "pyro", HAMS, torch.float64),
        *(
            pytest.param(prior, driver, kernel, dtype, marks=pytest.mark.slow)
            for prior in PRIORS
            for driver, kernel, dtype in [
                ("pyro", HAMS, torch.float32),
                ("vectorized", HAMS, torch.float32),
                ("vectorized", ABOBA, torch.float64),
            ]
        ),
    ],
)
def test_sweeps_reach_the_tails_of_a_hyperparameter(
    prior, driver, kernel, dtype, costly_joint_steps
):
    truth, chains = integrate_log_scale(prior), 1 if driver == "pyro" else 4
    torch.set_default_dtype(dtype)
    mcmc = build(driver, kernel(groups), 8000 // chains, 500, chains)
    assert not collect_sampling_warnings(lambda: mcmc.run(prior))
    assert list_choices(mcmc) == ["tried", "kept"]
    assert_moments(by_chain(mcmc)["scale"].log(), *truth, least_ess=1000)


def test_sweeps_are_abandoned_if_their_force_is_poor(costly_joint_steps, monkeypatch):
    fit = sweeps._fit_force

    def fit_far_too_narrow(*args):
        force = fit(*args)
        return force._replace(slopes=1e4 * force.slopes, intercept=1e4 * force.intercept)

    monkeypatch.setattr(sweeps, "_fit_force", fit_far_too_narrow)
    mcmc = run(HAMS(groups), draws=1000)
    assert list_choices(mcmc) == ["tried", "abandoned"]
    assert "field_steps" not in report(mcmc, "tuned settings")
    assert_moments(by_chain(mcmc)["scale"].log(), *integrate_log_scale("skewed"), least_ess=500)


def test_the_diagnostics_get_true_gradients_at_some_draws(costly_joint_steps):
    stats = read_records(run(HAMS(groups), draws=4000, chains=1))[0].stats
    taken = ~np.isnan(stats["watched_gradient"][:, 0])
    assert 100 < taken.sum() < 4000
    # By Stein's identity, this is one for every coordinate.
    x, gradient = stats["watched"][taken], stats["watched_gradient"][taken]
    np.testing.assert_allclose(((x - x.mean(0)) * gradient).mean(0), 1, atol=0.3)


@pytest.mark.parametrize("kernel", [HAMS, lambda *a, **k: ShiftedHAMS(*a, shift=0.25, **k)])
def test_the_export_counts_the_models_gradients(kernel, costly_joint_steps, monkeypatch):
    tuned = tuned_settings(run(kernel(groups), draws=4))
    assert tuned.preconditioner._sweep
    calls, evaluate = [], target.Target.evaluate

    def count(self, build, *args):
        calls.append(build.__name__)
        return evaluate(self, build, *args)

    monkeypatch.setattr(target.Target, "evaluate", count)
    mcmc = run(kernel(groups, jit_compile=False, **tuned._asdict()), draws=5, warmup=0, chains=1)
    assert calls.count("build_field_gradient") == to_arviz(mcmc).sample_stats["n_steps"].sum() > 5


@pytest.mark.filterwarnings("ignore:The run was interrupted")
def test_a_run_resumes_within_the_trial_and_after_it(costly_joint_steps, monkeypatch, tmp_path):
    whole, advance = run(HAMS(groups), draws=30), Sampler.advance

    def interrupt_the_trial(self, state, max_draws):
        if state.warmup and state.warmup.joint:
            raise KeyboardInterrupt
        return advance(self, state, max_draws)

    with monkeypatch.context() as patch:
        patch.setattr(Sampler, "advance", interrupt_the_trial)
        run(HAMS(groups), draws=7, checkpoint=tmp_path)
    run(HAMS(groups), draws=7, checkpoint=tmp_path)
    resumed = run(HAMS(groups), draws=30, checkpoint=tmp_path)
    assert list_choices(resumed) == ["tried", "kept"]
    assert by_chain(resumed)["effect"].equal(by_chain(whole)["effect"])


def test_a_refit_builds_and_compiles_nothing(monkeypatch):
    built = []
    for owner, name in [
        (FieldTransform, "__init__"),
        (stepper, "NativeLoop"),
        (target, "Function"),
    ]:

        def note(*args, name=name, make=getattr(owner, name)):  # noqa: B008
            built.append(name)
            return make(*args)

        monkeypatch.setattr(owner, name, note)
    decisions = report(run(HAMS(groups), draws=4), "warm-up decisions")
    assert any(each["choice"] == "refitted" for each in decisions)
    # The three functions are the map, its inverse and the gradient.
    assert sorted(built) == ["Function"] * 3 + ["NativeLoop", "__init__"]


def test_the_step_on_the_hyperparameters_follows_the_fields_regression_on_them():
    root = torch.tensor([[2.0, 0.0, 0.0], [3.0, 1.0, 0.0], [-1.0, 0.5, 1.0]])
    field = SimpleNamespace(hyperparameters=torch.tensor([0]))
    draws = torch.randn(4000, 3) @ root.T
    gradients = draws @ (root @ root.T).inverse()
    force = sweeps._fit_force(
        field, WindowDraws(draws, draws, gradients, 4000, 4000), 1, Dense(root)
    )
    torch.testing.assert_close(force.directions, torch.tensor([[1.0, 1.5, -0.5]]))
    # The step has the marginal width of 2. With the field held it would be 0.43.
    assert float(force.root.abs()) == pytest.approx(2, rel=0.01)
