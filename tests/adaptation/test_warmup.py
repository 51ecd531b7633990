from itertools import pairwise
from statistics import median

import pyro
import pyro.distributions as dist
import pytest
import torch
from running import assert_moments, by_chain, report, run
from small_models import (
    eight_schools,
    heights,
    location_scale,
    random_walk,
    random_walk_truth,
    schools_data,
    standard_normal,
)

from pyro_hams import HAMS, Feedback, PaperRule, TunerState, thresholds, to_arviz, tuned_settings
from pyro_hams.adaptation.mass_matrix import selection


def quartic(params):
    return params["x"].pow(4).sum()


def run_on_quartic(**options):
    start = {"x": torch.randn(8, 30)}
    return run(HAMS(potential_fn=quartic, **options), initial_params=start, chains=8, draws=100)


def mean_acceptance(mcmc):
    return torch.tensor(list(mcmc.diagnostics()["acceptance rate"].values())).mean().item()


@pytest.mark.parametrize(("target", "tolerance"), [(0.7, 0.1), (0.9, 0.05)])
def test_acceptance_meets_its_target(target, tolerance):
    assert mean_acceptance(run_on_quartic(target_accept_prob=target)) == pytest.approx(
        target, abs=tolerance
    )


def test_the_papers_rule_reaches_its_band():
    assert mean_acceptance(run_on_quartic(tuner=PaperRule())) == pytest.approx(0.7, abs=0.12)
    rule, state = PaperRule(), TunerState(0.5)
    sizes = [rule(state, Feedback(rate, 0.7, 250, 0.97)).step_size for rate in (0.5, 0.7, 0.9)]
    assert sizes == pytest.approx([0.5 / 1.2, 0.5, 0.6])


def test_a_users_tuner_sets_the_step_size_and_gets_its_memory_back():
    memories = []

    def tuner(state, feedback):
        memories.append(state.memory)
        return TunerState(0.3, (len(memories),))

    assert tuned_settings(run_on_quartic(tuner=tuner)).step_size == 0.3
    assert memories[:3] == [(), (1,), (2,)]
    with pytest.raises(ValueError, match="tuner must return"):
        run_on_quartic(tuner=lambda state, feedback: 0.3)


def test_on_a_standard_normal_tuning_ends_at_the_cap_and_nothing_is_rejected():
    kernel = HAMS(potential_fn=standard_normal, preconditioner="identity")
    mcmc = run(kernel, initial_params={"x": torch.randn(4, 20)})
    assert 0.9 < tuned_settings(mcmc).step_size < 1
    assert mean_acceptance(mcmc) == pytest.approx(1, abs=1e-12)


def test_without_warmup_nothing_is_tuned():
    mcmc = run(HAMS(location_scale, step_size=0.25), heights(), warmup=0, draws=10)
    expected = {
        "step_size": 0.25,
        "friction": "spectral",
        "preconditioner": "identity",
        "steps_per_draw": 1,
    }
    assert report(mcmc, "tuned settings") == expected


def test_tuning_can_start_another_run():
    y = torch.randn(200)
    first = tuned_settings(run(HAMS(random_walk), y, draws=10))
    second = run(HAMS(random_walk, **first._asdict(), adapt_step_size=False), y, warmup=30)
    assert report(second, "tuned settings")["preconditioner"] == "fixed banded"
    assert to_arviz(second).sample_stats["step_size"].values.max() == first.step_size
    assert_moments(by_chain(second)["x"][..., :5], *(t[:5] for t in random_walk_truth(y)))


def gaussian_model(precision):
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(len(precision)), 1.0).to_event(1).mask(False))
        pyro.factor("energy", -x @ precision @ x / 2)

    return model


def one_slow_direction(dim, strength=0.999):
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(dim), 1.0).to_event(1))
        pyro.factor("slow", strength * x.sum() ** 2 / (2 * dim))

    return model


def test_auto_picks_the_structure_that_the_hessian_has():
    rotation = torch.linalg.qr(torch.randn(300, 300)).Q
    models = {
        "diagonal": gaussian_model(torch.rand(300).diag() + 0.01 * torch.eye(300)),
        "banded": lambda: random_walk(torch.zeros(300)),
        "low_rank": one_slow_direction(2000),
        "dense": gaussian_model(rotation * torch.logspace(-1.5, 1.5, 300) @ rotation.T),
    }
    for kind, model in models.items():
        tuned = report(run(HAMS(model), draws=10), "tuned settings")
        assert tuned["preconditioner"] == kind
        assert tuned["steps_per_draw"] <= 16


def test_auto_changes_its_mind_when_its_first_choice_mixes_slowly(monkeypatch):
    rotation = torch.linalg.qr(torch.randn(300, 300)).Q
    model = gaussian_model(rotation * torch.logspace(-2, 2, 300) @ rotation.T)
    choices = [lambda *_: (selection.Structure("low_rank"), "")]
    honest = selection.choose_efficient_structure
    monkeypatch.setattr(
        selection, "choose_efficient_structure", lambda *a: (choices or [honest]).pop()(*a)
    )
    tuned = report(run(HAMS(model), draws=10), "tuned settings")
    assert not choices and tuned["preconditioner"] == "dense" and tuned["steps_per_draw"] <= 4


def test_a_dense_map_is_kept_only_if_it_earns_its_cost():
    def heavy_tails():
        pyro.sample("x", dist.StudentT(torch.full((200,), 3.0)).to_event(1))

    assert (
        report(run(HAMS(heavy_tails), draws=10), "tuned settings")["preconditioner"] == "diagonal"
    )
    tuned = report(run(HAMS(one_slow_direction(100)), draws=10), "tuned settings")
    assert tuned["preconditioner"] == "low_rank" and tuned["steps_per_draw"] <= 4


def test_decisions_go_to_logging_and_to_the_diagnostics(caplog):
    with caplog.at_level("INFO", "pyro_hams"):
        mcmc = run(HAMS(eight_schools), *schools_data(), draws=10)
    decisions = report(mcmc, "warm-up decisions")
    subjects = [decision["subject"] for decision in decisions]
    assert subjects[:4] == ["reparameterization", "modes", "preconditioner", "window"]
    assert subjects[-2:] == ["last window", "steps_per_draw"]
    assert decisions[-1]["choice"] == str(tuned_settings(mcmc).steps_per_draw)
    assert caplog.messages == [
        "step {step}, {subject}: {choice} ({reason})".format(**each) for each in decisions
    ]
    assert [*report(mcmc, "seconds spent")] == ["set-up", "start", "windows", "sampling"]


def test_windows_double_and_nothing_restarts(windows):
    mcmc = run(HAMS(random_walk, preconditioner="identity"), torch.randn(24), draws=10)
    lengths = [window.steps for window in windows]
    assert len(lengths) > 3 and report(mcmc, "warm-up decisions")[-1]["step"] == sum(lengths)
    assert all(1.9 * a < b for a, b in pairwise(lengths[:-1]))


@pytest.mark.parametrize(("width", "fewest", "most"), [(1.0, 1, 3), (12.0, 6, 64)])
def test_mixing_is_measured_when_a_window_has_room_for_few_draws(monkeypatch, width, fewest, most):
    """The storage limit mimics a model with 100,000 coordinates, of which one may be slow."""
    monkeypatch.setattr(thresholds, "BATCH_ELEMENTS", 2**18)
    scale = torch.ones(3000)
    scale[1234] = width

    def model():
        pyro.sample("x", dist.Normal(0.0, scale).to_event(1))

    # One run's estimate of a slow coordinate can be twice too high, whatever the storage.
    kernel = HAMS(model, preconditioner="identity")
    runs = [run(kernel, draws=4, chains=2, seed=seed) for seed in range(3)]
    assert fewest <= median(tuned_settings(mcmc).steps_per_draw for mcmc in runs) <= most


@pytest.mark.parametrize("kind", ["identity", "diagonal", "dense", "low_rank", "banded"])
@pytest.mark.parametrize(("driver", "chains"), [("pyro", 1), ("vectorized", 4)])
def test_each_preconditioner_is_right(kind, driver, chains):
    y = torch.randn(24)
    kernel = HAMS(random_walk, preconditioner=kind)
    mcmc = run(kernel, y, driver=driver, chains=chains, draws=400 // chains)
    assert report(mcmc, "tuned settings")["preconditioner"] == kind
    assert_moments(
        by_chain(mcmc)["x"][..., :4], *(t[:4] for t in random_walk_truth(y)), least_ess=50
    )


@pytest.mark.slow
def test_a_draw_is_worth_about_half_an_independent_one():
    mcmc = run(HAMS(eight_schools), *schools_data(), draws=1000, warmup=1000)
    assert 0.25 < mcmc.diagnostics()["tau"]["n_eff"] / 4000 < 1


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_no_chain_starts_on_the_spike_of_a_centred_hierarchy(dtype, seed):
    """The optimizer can end on the spike, where rounding makes a tiny spread look like a mode."""
    torch.set_default_dtype(dtype)

    def model(y):
        centre = pyro.sample("centre", dist.Normal(0.0, 5.0))
        spread = pyro.sample("spread", dist.HalfNormal(2.0))
        with pyro.plate("unit", len(y)):
            pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(centre, spread)), 1.0), obs=y)

    y = 3 + 2**0.5 * torch.special.ndtri(torch.linspace(0.002, 0.998, 150))  # The spread is 1.
    mcmc = run(HAMS(model, steps_per_draw=1), y, draws=5, chains=2, seed=seed)
    assert ((by_chain(mcmc)["spread"] - 1).abs() < 0.6).all()
