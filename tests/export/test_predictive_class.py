"""``Predictive`` keeps the right fitted entries and draws the others, from any posterior."""

from types import SimpleNamespace

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import NUTS
from pyro.nn import PyroModule
from running import assert_moments, az, by_chain, run

from pyro_hams import HAMS, ModelError, Predictive, predict, to_arviz

pytestmark = pytest.mark.filterwarnings("error:(predict|Predictive|to_arviz|The model's|The p)")
GROUP = torch.arange(12) % 3
Y = 2.0 * GROUP + torch.linspace(-0.5, 0.5, 12, dtype=torch.float64)


def groups(group, y=None, count=3):
    centre = pyro.sample("centre", dist.Normal(0.0, 5.0))
    with pyro.plate("group", count):
        effect = pyro.sample("effect", dist.Normal(centre, 2.0))
    with pyro.plate("row", len(group)):
        mean = pyro.deterministic("mean", effect[group], event_dim=0)
        pyro.sample("y", dist.Normal(mean, 0.5), obs=y)


def fit(model, *args):
    return run(HAMS(model), *args, chains=2, draws=300, warmup=300)


def reload(mcmc, folder, **options):
    to_arviz(mcmc, **options).to_netcdf(folder / "fit.nc")
    return az.from_netcdf(folder / "fit.nc")


POSTERIORS = {
    "run": lambda mcmc, folder: mcmc,
    "saved export": reload,
    "draws by chain": lambda mcmc, folder: by_chain(mcmc),
    "draws": lambda mcmc, folder: mcmc.get_samples(),
}


@pytest.mark.parametrize("kind", POSTERIORS)
def test_new_levels_are_drawn_beside_the_fitted_ones(kind, tmp_path):
    draws = by_chain(mcmc := fit(groups, GROUP, Y))
    predictive = Predictive(groups, POSTERIORS[kind](mcmc, tmp_path), new_levels=["group"])
    found = predictive(torch.arange(5), count=5)
    assert found["y"].shape == ((1, 600, 5) if kind == "draws" else (2, 300, 5))
    means = found["mean"].reshape(2, 300, 5)
    assert means[..., :3].equal(draws["effect"]) and found["effect"].equal(found["mean"])
    assert_moments(means[..., 3:] - draws["centre"][..., None], 0, 2)


@pytest.mark.parametrize("kind", POSTERIORS)
@pytest.mark.parametrize("name", ["group", "effect"])
def test_a_plate_or_a_site_can_be_drawn_afresh(kind, name, tmp_path):
    draws = by_chain(mcmc := fit(groups, GROUP, Y))
    found = Predictive(groups, POSTERIORS[kind](mcmc, tmp_path), redraw=[name])(torch.arange(3))
    assert_moments(found["mean"].reshape(2, 300, 3) - draws["centre"][..., None], 0, 2)


@pytest.mark.parametrize("kind", POSTERIORS)
def test_a_plate_that_grows_unasked_is_drawn_afresh_with_a_pointer(kind, tmp_path):
    posterior = POSTERIORS[kind](fit(groups, GROUP, Y), tmp_path)
    with pytest.warns(UserWarning, match=r"'effect' afresh.*new_levels="):
        Predictive(groups, posterior)(torch.arange(4), count=4)


@pytest.mark.parametrize("kind", POSTERIORS)
def test_the_model_may_be_under_an_intervention(kind, tmp_path):
    def dosed(y=None):
        slope = pyro.sample("slope", dist.Normal(0.0, 5.0))
        dose = pyro.sample("dose", dist.Normal(1.0, 0.2))
        pyro.sample("y", dist.Normal(slope * dose, 0.5), obs=y)

    mcmc = fit(dosed, torch.tensor(2.0))
    treated = pyro.do(dosed, data={"dose": torch.tensor(10.0)})
    found = Predictive(treated, POSTERIORS[kind](mcmc, tmp_path))()
    assert_moments(found["y"].reshape(2, 300) - 10 * by_chain(mcmc)["slope"], 0, 0.5)


def measured(table, y=None):
    base = pyro.sample("base", dist.Normal(0.0, 10.0))
    with pyro.plate("row", 12):
        dose = pyro.sample("dose", dist.Normal(table.shown, 0.3))
        pyro.sample("y", dist.Normal(base + dose, 0.4), obs=y)


def test_as_many_new_rows_inside_an_object_are_noticed_and_can_be_redrawn():
    mcmc = fit(measured, old := SimpleNamespace(shown=Y.clone()), Y)
    predict(mcmc, old)
    with pytest.warns(UserWarning, match=r"'dose'.*Predictive"):
        predict(mcmc, new := SimpleNamespace(shown=Y + 5))
    found = Predictive(measured, mcmc, redraw=["row"])(new)["y"]
    assert_moments(found - by_chain(mcmc)["base"][..., None], Y + 5, 0.5)


@pytest.mark.parametrize("kind", ["run", "saved export"])
def test_masked_entries_come_from_their_prior_and_not_from_their_placeholders(kind, tmp_path):
    def model(level, y=None):
        with pyro.plate("level", 4), poutine.mask(mask=torch.arange(4) < 3):
            means = pyro.sample("means", dist.Normal(50.0, 2.0))
        with pyro.plate("row", len(level)):
            pyro.sample("y", dist.Normal(means[level], 1.5), obs=y)

    posterior = POSTERIORS[kind](fit(model, GROUP, Y + 50), tmp_path)
    assert_moments(Predictive(model, posterior)(torch.tensor([3]))["y"], 50, 2.5)


@pytest.mark.parametrize("kind", ["run", "saved export"])
def test_a_module_that_has_changed_since_the_fit_is_noticed(kind, tmp_path):
    layer = PyroModule[torch.nn.Linear](1, 1)

    def model(x, y=None):
        base = pyro.sample("base", dist.Normal(0.0, 10.0))
        with pyro.plate("row", len(x)):
            pyro.sample("y", dist.Normal(base + layer(x[:, None])[:, 0], 1.0), obs=y)

    predictive = Predictive(model, POSTERIORS[kind](fit(model, Y, Y), tmp_path))
    predictive(Y[:2])
    layer.weight.data += 1
    with pytest.warns(UserWarning, match="changed since"):
        predictive(Y[:2])


def test_a_marginalized_site_that_rows_share_must_be_in_the_export(tmp_path):
    def model(count, y=None):
        noise = pyro.sample("noise", dist.LogNormal(0.0, 0.3))
        is_on = pyro.sample("is_on", dist.Bernoulli(0.5))
        with pyro.plate("row", count):
            pyro.sample("y", dist.Normal(10 * is_on, noise), obs=y)

    mcmc = fit(model, 12, Y + 8)
    with pytest.raises(ValueError, match=r"'is_on'.*discrete=True"):
        Predictive(model, to_arviz(mcmc, log_likelihood=False))
    assert Predictive(model, reload(mcmc, tmp_path, discrete=True))(2)["y"].mean() > 9.5
    with pytest.warns(UserWarning, match="no draws of 'is_on'"):
        Predictive(model, mcmc.get_samples())(2)


def test_bad_arguments_are_named():
    draws = (mcmc := fit(groups, GROUP, Y)).get_samples()
    with pytest.raises(ValueError, match=r"new_levels names \['groups'\].*\['group', 'row'\]"):
        Predictive(groups, mcmc, new_levels=["groups"])(GROUP)
    with pytest.raises(ValueError, match="both name"):
        Predictive(groups, mcmc, new_levels="group", redraw="group")
    with pytest.raises(ModelError, match="may only grow"):
        Predictive(groups, mcmc, new_levels=["group"])(GROUP % 2, count=2)
    with pytest.raises(TypeError, match="posterior must be"):
        Predictive(groups, [draws])
    with pytest.raises(ValueError, match="same number of draws"):
        Predictive(groups, draws | {"centre": draws["centre"][:5]})(GROUP)


def test_new_rows_that_only_an_objects_labels_show_are_noticed():
    mcmc = fit(measured, SimpleNamespace(shown=Y, labels=torch.arange(12)), Y)
    predict(mcmc, SimpleNamespace(shown=Y, labels=torch.arange(12)))
    with pytest.warns(UserWarning, match="keeps the fitted draws of 'dose'"):
        predict(mcmc, SimpleNamespace(shown=Y, labels=torch.arange(12, 24)))


def test_a_store_that_was_cleared_after_a_run_of_nuts_is_noticed():
    def model(y=None):
        base = pyro.sample("base", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(base, pyro.param("noise", torch.tensor(1.0))), obs=y)

    mcmc = run(NUTS(model), Y[0], driver="pyro", chains=1, draws=10, warmup=10)
    predict(mcmc)
    pyro.clear_param_store()
    with pytest.warns(UserWarning, match="changed since"):
        predict(mcmc)
