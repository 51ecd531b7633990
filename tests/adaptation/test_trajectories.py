"""When warm-up chooses trajectories, and what a run then returns."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from running import DRIVERS, assert_moments, assert_same_draws, by_chain, report, run
from small_models import heights, location_scale

from pyro_hams import ABOBA, BAOAB, HAMS, to_arviz
from pyro_hams.adaptation.budget import choose_thinning

pytestmark = pytest.mark.filterwarnings("ignore:jit_compile=False makes")


def ring():
    """A thin spherical shell. No mass matrix fits it, so steps must be as short as it is thin."""
    x = pyro.sample("x", dist.Normal(torch.zeros(3), 10.0).to_event(1).mask(False))
    pyro.factor("ring", -(((x.norm() - 1) / 0.03) ** 2) / 2)


def get_trajectory_length(mcmc):
    last = [d for d in report(mcmc, "warm-up decisions") if d["subject"] == "last window"][-1]
    return int(last["reason"].split("length ")[1].split(",")[0])


@pytest.mark.parametrize("kernel", [HAMS, BAOAB, ABOBA])
@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.filterwarnings("error::pyro_hams.SamplingWarning")
def test_a_curved_posterior_gets_trajectories_and_is_right(driver, kernel):
    chains = 1 if driver == "pyro" else 4
    mcmc = run(kernel(ring), driver=driver, chains=chains, draws=2000 // chains, warmup=500)
    assert get_trajectory_length(mcmc) > 5
    assert report(mcmc, "acceptance rate") == pytest.approx(0.7, abs=0.12)
    # The radius has the density r² N(1, 0.03²).
    assert_moments(
        by_chain(mcmc)["x"], 0.0, ((1 + 6 * 0.03**2 + 3 * 0.03**4) / (3 + 3 * 0.03**2)) ** 0.5
    )


@pytest.mark.parametrize("options", [{}, {"friction": 0.5}, {"metropolis": False}], ids=str)
def test_single_steps_stay_near_a_gaussian_and_where_the_user_fixes_the_chain(options):
    model, args = (ring, ()) if options else (location_scale, (heights(),))
    assert get_trajectory_length(run(HAMS(model, **options), *args, draws=4)) == 1


@pytest.mark.parametrize("options", [{"steps_per_draw": 30}, {"max_tree_depth": 5}], ids=str)
def test_gradients_are_counted_truly_and_bounded(options):
    runs = []

    def counted():
        runs.append(None)
        ring()

    kernel = HAMS(counted, jit_compile=False, **options)
    kernel.setup(100)
    params, counts = kernel.initial_params, []
    for _ in range(110):
        params = kernel.sample(params)
        counts.append(len(runs))
    assert kernel._chain.state.tuning.length > 1
    steps = kernel.diagnostics()["chain record"].stats["n_steps"]
    assert steps.max() <= options.get("steps_per_draw", 32)
    assert counts[-1] - counts[-11] == pytest.approx(steps.sum(), abs=10)


def test_a_checkpoint_holds_an_unfinished_trajectory(tmp_path):
    whole = run(HAMS(ring), draws=20)
    run(HAMS(ring), draws=7, checkpoint=tmp_path / "run")
    resumed = run(HAMS(ring), draws=20, checkpoint=tmp_path / "run")
    assert get_trajectory_length(resumed) > 1
    assert_same_draws(whole, resumed)
    assert (to_arviz(resumed).sample_stats["n_steps"] > get_trajectory_length(resumed)).all()


def test_expensive_draws_take_fewer_steps_but_keep_a_fifth_of_the_time():
    assert choose_thinning(time=400, length=30, work=1e4) == 200
    assert choose_thinning(time=400, length=30, work=1e7) == 80
    assert choose_thinning(time=10, length=1, work=1e9) == 5
    assert choose_thinning(time=1e4, length=30, work=1e7) == 90


def test_jumps_in_the_density_do_not_shrink_the_step_without_end():
    def model():
        ring()
        y = pyro.sample("y", dist.Normal(torch.zeros(3), 1.0).to_event(1))
        pyro.factor("jumps", 1.5 * ((5 * y).sin() > 0).sum() - y.square().sum() / 100)

    assert report(run(HAMS(model), draws=4, warmup=500), "tuned settings")["step_size"] > 0.01
