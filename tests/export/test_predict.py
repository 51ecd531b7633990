"""These tests cover ``predict`` and the export of its results. CI runs ArviZ 0.23 and 1.x."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import NUTS, Predictive
from pyro.infer.reparam import LocScaleReparam
from running import DRIVERS, assert_moments, by_chain, run
from scipy import stats
from small_models import standard_normal

from pyro_hams import HAMS, ModelError, predict, to_arviz

pytestmark = pytest.mark.filterwarnings("error:(predict|to_arviz)")
X = torch.linspace(-1, 1, 6, dtype=torch.float64)
Y = torch.tensor([-1.9, -1.0, -0.6, 0.3, 1.4, 2.0], dtype=torch.float64)
NEW = torch.tensor([2.0, 3.0, 5.0], dtype=torch.float64)


def line(x, y=None):
    slope = pyro.sample("slope", dist.Normal(0.0, 5.0))
    noise = pyro.sample("noise", dist.LogNormal(0.0, 0.5))
    with pyro.plate("row", len(x)):
        mean = pyro.deterministic("mean", slope * x, event_dim=0)
        pyro.sample("y", dist.Normal(mean, noise), obs=y)


def effects(x, y=None, prior=lambda spread: dist.Normal(0.0, spread)):
    spread = pyro.sample("spread", dist.LogNormal(0.0, 0.5))
    with pyro.plate("row", len(x)):
        effect = pyro.sample("effect", prior(spread))
        pyro.sample("y", dist.Normal(x + effect, 0.1), obs=y)


def fit(model, *args, draws=300, **options):
    return run(HAMS(model), *args, chains=2, draws=draws, **options)


@pytest.mark.parametrize("driver", DRIVERS)
def test_each_prediction_goes_with_its_own_draw(driver):
    runs = []
    mcmc = fit(lambda *args, **kwargs: runs.append(line(*args, **kwargs)), X, Y, driver=driver)
    runs.clear()
    found, draws = predict(mcmc, x=NEW), by_chain(mcmc)
    assert list(found) == ["mean", "y"] and len(runs) < 12
    torch.testing.assert_close(found["mean"], draws["slope"][..., None] * NEW)
    assert_moments((found["y"] - found["mean"]) / draws["noise"][..., None], 0, 1)
    assert not found["y"].requires_grad


def test_the_global_seed_fixes_the_draws_and_data_are_not_returned():
    mcmc, found = fit(line, X, Y, draws=30), []
    for seed in (1, 1, 2):
        pyro.set_rng_seed(seed)
        found.append(predict(mcmc, NEW)["y"])
    assert torch.equal(found[0], found[1]) and not torch.equal(found[0], found[2])
    assert list(predict(mcmc, X, Y)) == ["mean"]
    with pytest.warns(UserWarning, match="nothing to draw: pass None"):
        assert predict(fit(effects, X, Y, draws=30), X, Y) == {}


def test_a_forecast_goes_on_from_the_data():
    def series(y, ahead=0):
        memory, last = pyro.sample("memory", dist.Uniform(-1.0, 1.0)), 0.0
        for t in range(len(y) + ahead):
            last = pyro.sample(f"y_{t}", dist.Normal(memory * last, 1.0), obs=[*y, *[None] * 9][t])

    mcmc = fit(series, Y)
    found, memory = predict(mcmc, Y, ahead=2), by_chain(mcmc)["memory"]
    assert list(found) == ["y_6", "y_7"]
    assert_moments(found["y_6"] - memory * Y[-1], 0, 1)
    assert_moments(found["y_7"] - memory * found["y_6"], 0, 1)


def looped_effects(x, y=None):
    spread = pyro.sample("spread", dist.LogNormal(0.0, 0.5))
    for i in pyro.plate("row", len(x)):
        effect = pyro.sample(f"effect_{i}", dist.Normal(0.0, spread))
        pyro.sample(f"y_{i}", dist.Normal(x[i] + effect, 0.1), obs=None if y is None else y[i])


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize(("before", "after"), [(6, 3), (6, 1), (1, 3)])
@pytest.mark.parametrize("model", [effects, looped_effects])
def test_sites_in_a_plate_of_another_size_are_drawn_afresh(model, before, after):
    mcmc = fit(model, X[:before], Y[:before] - 3)
    with pytest.warns(UserWarning, match=f"afresh.*'row' had {before} entries.*has {after}"):
        found = predict(mcmc, NEW[:after])
    effect, y = (
        found[name][..., 0] if model is effects else found[f"{name}_0"] for name in ("effect", "y")
    )
    assert_moments(effect / by_chain(mcmc)["spread"], 0, 1)
    assert_moments(y - effect - NEW[0], 0, 0.1)


def test_fitted_rows_are_kept_and_new_rows_of_the_same_number_get_a_warning():
    mcmc = fit(effects, X, Y)
    assert_moments(predict(mcmc, X.clone())["y"] - X - by_chain(mcmc)["effect"], 0, 0.1)
    with pytest.warns(UserWarning, match="keeps the fitted draws of 'effect', row by row"):
        predict(mcmc, X + 1)


def test_groups_keep_their_draws_for_new_rows_also_under_reparam():
    @pyro.poutine.reparam(config={"level": LocScaleReparam(0.0)})
    def model(group, y=None):
        with pyro.plate("group", 2):
            level = pyro.sample("level", dist.Normal(1.0, 2.0))
        with pyro.plate("row", len(group)):
            pyro.sample("y", dist.Normal(level[group], 1.0), obs=y)

    mcmc = fit(model, (X > 0).long(), Y)
    found = predict(mcmc, torch.tensor([1, 1, 0]))
    torch.testing.assert_close(found["level"], 1 + 2 * by_chain(mcmc)["level_decentered"])
    assert_moments(found["y"] - found["level"][..., [1, 1, 0]], 0, 1)


def test_a_site_that_cannot_be_drawn_afresh_is_an_error():
    def unplated(x, y=None):
        pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(0 * x, 1.0)), 1.0), obs=y)

    def smoothed(x, y=None):
        with pyro.plate("row", len(x)):
            effect = pyro.sample("effect", dist.Normal(0.0, 1.0))
        pyro.factor("smooth", -effect.diff().square().sum())

    with pytest.raises(ModelError, match=r"'z' had the shape \(1,\).*has \(3,\)"):
        predict(fit(unplated, X[:1], Y[:1], draws=30), NEW)
    with pytest.raises(ModelError, match=r"'effect'.*plate 'row' had 6.*pyro\.factor"):
        predict(fit(smoothed, X, draws=30), NEW)
    flat = lambda spread: dist.Normal(0.0, spread).mask(False)  # noqa: E731
    with pytest.raises(ModelError, match=r"'effect'.*flat"):
        predict(fit(effects, X, Y, flat, draws=30), NEW, None, flat)


def test_a_parameter_that_leaves_its_range_is_an_error():
    def model(x, y=None):
        size = pyro.sample("size", dist.Uniform(0.0, 1.0))
        with pyro.plate("row", len(x)):
            pyro.sample("y", dist.Normal(0.0, 2 - size * x), obs=y)

    mcmc = fit(model, X, Y)
    assert predict(mcmc, NEW[:1])["y"].isfinite().all()
    with pytest.raises(ValueError, match="'scale' of site 'y'"):
        predict(mcmc, NEW[:1] + 0.1)


def test_a_shared_summed_out_site_is_drawn_from_its_posterior():
    def model(x, y=None):
        slope = pyro.sample("slope", dist.Normal(1.0, 0.3))
        is_on = pyro.sample("is_on", dist.Bernoulli(0.02))
        with pyro.plate("row", len(x)):
            pyro.sample("y", dist.Normal(is_on * slope * x, 1.0), obs=y)

    mcmc = fit(model, X, y := Y.clone(), draws=1000)
    found, slope = predict(mcmc, NEW), by_chain(mcmc)["slope"][..., None]
    evidence = (stats.norm.logpdf(Y, slope * X) - stats.norm.logpdf(Y)).sum(-1)
    chance = 1 / (1 + 49 * np.exp(-evidence))
    error = np.sqrt((chance * (1 - chance)).sum())
    assert chance.mean() > 0.3 and abs(found["is_on"].sum() - chance.sum()) < 4.5 * error
    assert_moments(found["y"] - found["is_on"][..., None] * slope * NEW, 0, 1)
    y += 1
    with pytest.raises(ValueError, match=r"'is_on'.*changed"):
        predict(mcmc, NEW)


def test_each_new_row_of_a_mixture_has_a_new_component():
    def model(x, y=None):
        share = pyro.sample("share", dist.Beta(2.0, 2.0))
        with pyro.plate("row", len(x)):
            pyro.sample("y", dist.Normal(2 * pyro.sample("z", dist.Bernoulli(share)), 0.3), obs=y)

    mcmc = fit(model, X, Y)
    found, share = predict(mcmc, X + 1), by_chain(mcmc)["share"][..., None]
    assert_moments((found["z"] - share) / (share * (1 - share)).sqrt(), 0, 1)
    assert_moments(found["y"] - 2 * found["z"], 0, 0.3)
    with pytest.warns(UserWarning, match="'z' without regard to the observations"):
        predict(mcmc, X, Y)


def test_runs_that_cannot_predict_and_errors_of_the_model():
    with pytest.raises(ValueError, match=r"\['noise'\], which save_params"):
        predict(fit(line, X, Y, draws=30, save_params=["slope"]), NEW)
    start = {"x": torch.randn(4, 2)}
    with pytest.raises(ValueError, match="potential_fn"):
        predict(run(HAMS(potential_fn=standard_normal), draws=30, initial_params=start))
    with pytest.raises(TypeError, match="mcmc must be"):
        predict(line, NEW)
    with pytest.raises(TypeError, match="'x'"):
        predict(fit(line, X, Y, draws=30))


def test_a_run_of_nuts_predicts():
    mcmc = run(NUTS(line), X, Y, driver="pyro", chains=1, draws=40, warmup=10)
    torch.testing.assert_close(predict(mcmc, NEW)["mean"], by_chain(mcmc)["slope"][..., None] * NEW)


def test_the_export_takes_the_predictions_of_either_function():
    mcmc = fit(line, X, Y, draws=30)
    ours, labels = predict(mcmc, X + 1), {"row": list("abcdef")}
    result = to_arviz(mcmc, predictions=ours, coords=labels)
    assert result.predictions["y"].dims == ("chain", "draw", "row")
    np.testing.assert_array_equal(result.predictions["y"], ours["y"])
    assert list(result.predictions["row"]) == list(range(6))  # They are not the rows that were fit.
    theirs = to_arviz(mcmc, predictions=Predictive(line, mcmc.get_samples())(X + 1)).predictions
    np.testing.assert_allclose(theirs["mean"], ours["mean"])
    some = Predictive(line, mcmc.get_samples(7))(NEW)
    result = to_arviz(
        mcmc, predictions={"new": some["y"]}, dims={"new": ["x"]}, coords={"x": NEW, **labels}
    )
    assert result.predictions["new"].sel(x=5.0).shape == (1, 7)
    for wrong in ({"y": ours["y"][:, :5]}, {"y": some["y"], "z": ours["y"]}, {"y": 1.0}, some["y"]):
        with pytest.raises(ValueError, match="predictions must"):
            to_arviz(mcmc, predictions=wrong)
