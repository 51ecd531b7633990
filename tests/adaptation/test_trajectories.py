"""When warm-up chooses trajectories, and what a run then returns."""

import pytest
from cases.hard_targets import ring, ring_with_jumps
from running import DRIVERS, assert_moments, assert_same_draws, by_chain, report, run
from small_models import heights, location_scale

from pyro_hams import ABOBA, BAOAB, HAMS, to_arviz
from pyro_hams.adaptation.budget import choose_thinning

pytestmark = pytest.mark.filterwarnings("ignore:jit_compile=False makes")


@pytest.mark.parametrize("kernel", [HAMS, BAOAB, ABOBA])
@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.filterwarnings("error::pyro_hams.SamplingWarning")
def test_a_curved_posterior_gets_trajectories_and_is_right(driver, kernel, tunings):
    chains = 1 if driver == "pyro" else 4
    mcmc = run(kernel(ring), driver=driver, chains=chains, draws=2000 // chains, warmup=500)
    assert tunings[-1].length > 5
    decisions = {each["subject"]: each["choice"] for each in report(mcmc, "warm-up decisions")}
    target = float(decisions.get("target_accept_prob", 0.7))
    assert report(mcmc, "acceptance rate") == pytest.approx(target, abs=0.12)
    # The radius has the density r² N(1, 0.03²).
    assert_moments(
        by_chain(mcmc)["x"], 0.0, ((1 + 6 * 0.03**2 + 3 * 0.03**4) / (3 + 3 * 0.03**2)) ** 0.5
    )


@pytest.mark.parametrize("options", [{}, {"friction": 0.5}, {"metropolis": False}], ids=str)
def test_single_steps_stay_near_a_gaussian_and_where_the_user_fixes_the_chain(options, tunings):
    model, args = (ring, ()) if options else (location_scale, (heights(),))
    run(HAMS(model, **options), *args, draws=4)
    assert tunings[-1].length == 1


@pytest.mark.quick_one_in(2)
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


def test_a_checkpoint_holds_an_unfinished_trajectory(tmp_path, tunings):
    whole = run(HAMS(ring), draws=20)
    run(HAMS(ring), draws=7, checkpoint=tmp_path / "run")
    resumed = run(HAMS(ring), draws=20, checkpoint=tmp_path / "run")
    assert tunings[-1].length > 1
    assert_same_draws(whole, resumed)
    assert (to_arviz(resumed).sample_stats["n_steps"] > tunings[-1].length).all()


def test_expensive_draws_take_fewer_steps_but_keep_a_fifth_of_the_time():
    assert choose_thinning(time=400, length=30, work=1e4) == 300
    assert choose_thinning(time=400, length=30, work=1e7) == 80
    assert choose_thinning(time=10, length=1, work=1e9) == 8
    assert choose_thinning(time=2, length=1, work=1e4, is_unrolled=True) == 3
    assert choose_thinning(time=40, length=1, work=1e4, is_unrolled=True) == 30
    assert choose_thinning(time=1e4, length=30, work=1e7) == 90


def test_jumps_in_the_density_do_not_shrink_the_step_without_end():
    mcmc = run(HAMS(ring_with_jumps), draws=4, warmup=500)
    assert report(mcmc, "tuned settings")["step_size"] > 0.01


def test_a_poor_first_step_size_does_not_give_needlessly_long_trajectories(tunings):
    """The first windows' short steps would ask for hundreds, where about twenty suffice."""
    run(HAMS(ring), draws=4, warmup=500)
    assert max(tuning.length for tuning in tunings) < 4 * tunings[-1].length
    assert next(tuning.length for tuning in tunings if tuning.length > 1) <= 8


def test_each_round_spans_several_trajectories(windows):
    run(HAMS(ring), draws=4, warmup=500)
    assert all(w.steps / w.rounds > 3 * w.opening[1].length for w in windows)
