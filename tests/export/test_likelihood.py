"""The exported log-likelihood has one exact term for each unit that LOO may leave out."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.contrib.forecast import ForecastingModel
from running import az, run
from scipy import stats

from pyro_hams import HAMS, to_arviz

pytestmark = pytest.mark.filterwarnings("error:to_arviz", "ignore::pyro_hams.SamplingWarning")
Y = torch.linspace(0.2, 2.4, 12, dtype=torch.float64)
IS_REAL = torch.arange(12) % 5 != 1


def export(model, *args, **options):
    return to_arviz(run(HAMS(model), *args, chains=2, draws=50), **options)


def get_only_variable(result):
    (terms,) = result.log_likelihood.data_vars.values()
    return terms


def draw_mean():
    return pyro.sample("mean", dist.Normal(0.0, 3.0))


def masked_by_handler():
    mean = draw_mean()
    with pyro.plate("row", 12), poutine.mask(mask=IS_REAL):
        pyro.sample("y", dist.Normal(mean, 1.0), obs=Y.where(IS_REAL, 0))


def masked_by_distribution():
    mean = draw_mean()
    with pyro.plate("row", 12):
        pyro.sample("y", dist.Normal(mean, 1.0).mask(IS_REAL), obs=Y)


def masked_in_two_plates():
    mean = draw_mean()
    with pyro.plate("person", 3, dim=-2), pyro.plate("visit", 4):
        pyro.sample("y", dist.Normal(mean, 1.0).mask(IS_REAL.view(3, 4)), obs=Y.view(3, 4))


def masked_in_a_loop():
    mean = draw_mean()
    for i in pyro.plate("row", 12):
        with poutine.mask(mask=IS_REAL[i]):
            pyro.sample(f"y_{i}", dist.Normal(mean, 1.0), obs=Y[i])


def masked_by_a_bool_in_a_loop():
    mean = draw_mean()
    for i in range(12):
        with poutine.mask(mask=bool(IS_REAL[i])):
            pyro.sample(f"y_{i}", dist.Normal(mean, 1.0), obs=Y[i])


def imputed():
    mean = draw_mean()
    with pyro.plate("row", 12):
        pyro.sample("y", dist.Normal(mean, 1.0), obs=Y, obs_mask=IS_REAL)


def masked_mixture():
    mean = draw_mean()
    with pyro.plate("row", 12), poutine.mask(mask=IS_REAL):
        kind = pyro.sample("kind", dist.Bernoulli(0.3))
        pyro.sample("y", dist.Normal(mean + 0 * kind, 1.0), obs=Y)


@pytest.mark.parametrize(
    "model",
    [
        masked_by_handler,
        masked_by_distribution,
        masked_in_two_plates,
        masked_in_a_loop,
        masked_by_a_bool_in_a_loop,
        imputed,
        masked_mixture,
    ],
)
def test_masked_rows_are_left_out(model, tmp_path):
    result = export(model)
    exact = stats.norm.logpdf(Y[IS_REAL], result.posterior["mean"].values[..., None])
    np.testing.assert_allclose(get_only_variable(result), exact)
    result.to_netcdf(tmp_path / "fit.nc")
    assert az.loo(az.from_netcdf(tmp_path / "fit.nc")).n_data_points == IS_REAL.sum()


def test_the_rows_that_remain_keep_their_labels():
    labels = np.array(list("abcdefghijkl"))
    terms = get_only_variable(export(masked_by_handler, coords={"row": labels}))
    assert terms["row"].values.tolist() == labels[IS_REAL].tolist()
    terms = get_only_variable(export(masked_in_two_plates, coords={"person": list("abc")}))
    assert "".join(terms["y_person"].values) == "aaabbbccc"


def censor_in_the_plate(rate):
    with pyro.plate("row", 12):
        pyro.sample("y", dist.Exponential(rate).mask(IS_REAL), obs=Y)
        pyro.factor("outlasted", -rate * Y * ~IS_REAL)


def censor_under_a_mask(rate):
    with pyro.plate("row", 12):
        with poutine.mask(mask=~IS_REAL):
            pyro.factor("outlasted", -rate * Y)
        with poutine.mask(mask=IS_REAL):
            pyro.sample("y", dist.Exponential(rate), obs=Y)


def censor_in_a_loop(rate):
    for i in pyro.plate("row", 12):
        if IS_REAL[i]:
            pyro.sample(f"y_{i}", dist.Exponential(rate), obs=Y[i])
        else:
            pyro.factor(f"outlasted_{i}", -rate * Y[i])


def censor_with_a_mixture(rate):
    with pyro.plate("row", 12):
        same = rate + 0 * pyro.sample("kind", dist.Bernoulli(0.3))
        pyro.sample("y", dist.Exponential(same).mask(IS_REAL), obs=Y)
        pyro.factor("outlasted", -same * Y * ~IS_REAL)


def censor_by_a_factor_alone(rate):
    with pyro.plate("row", 12):
        pyro.factor("outlasted", rate.log() * IS_REAL - rate * Y)


def censor_in_another_plate(rate):
    with pyro.plate("ended", int(IS_REAL.sum())):
        pyro.sample("y", dist.Exponential(rate), obs=Y[IS_REAL])
    with pyro.plate("censored", int((~IS_REAL).sum())):
        pyro.factor("outlasted", -rate * Y[~IS_REAL])


def lifetimes(censor):
    censor(pyro.sample("rate", dist.Gamma(1.0, 1.0)))


def assert_counts_every_life(result):
    rate = result.posterior["rate"].values[..., None]
    exact = np.log(rate) * IS_REAL.numpy() - rate * Y.numpy()
    found = [each.values for each in result.log_likelihood.data_vars.values()]
    np.testing.assert_allclose(np.sort(np.concatenate(found, -1)), np.sort(exact))


@pytest.mark.parametrize(
    "censor", [censor_in_the_plate, censor_under_a_mask, censor_in_a_loop, censor_with_a_mixture]
)
def test_a_factor_in_the_plate_of_the_observations_is_counted(censor):
    assert_counts_every_life(result := export(lifetimes, censor))
    assert get_only_variable(result).shape == (2, 50, 12)


@pytest.mark.parametrize("censor", [censor_by_a_factor_alone, censor_in_another_plate])
def test_an_unclear_factor_is_named_and_an_option_settles_it(censor):
    with pytest.warns(UserWarning, match=r"'outlasted'.*likelihood_factors="):
        export(lifetimes, censor)
    assert_counts_every_life(export(lifetimes, censor, likelihood_factors=["outlasted"]))
    export(lifetimes, censor, likelihood_factors=[])
    with pytest.raises(ValueError, match=r"\['outlast'\], but the model's factors"):
        export(lifetimes, censor, likelihood_factors=["outlast"])


def test_a_factor_that_is_a_prior_is_not_counted():
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0).mask(False))
        pyro.factor("prior", -(mean**2))
        with pyro.plate("group", 3):
            effect = pyro.sample("effect", dist.Normal(0.0, 1.0))
            pyro.factor("penalty", -effect.abs())
        with pyro.plate("row", 12):
            pyro.sample("y", dist.Normal(mean + effect.repeat(4), 1.0), obs=Y)

    draws = (result := export(model)).posterior
    means = draws["mean"].values[..., None] + np.tile(draws["effect"], 4)
    np.testing.assert_allclose(get_only_variable(result), stats.norm.logpdf(Y, means))


def follow_chain(stay, y, label=""):
    state = 0.0
    for t in pyro.markov(range(len(y))):
        chance = state * stay + (1 - state) * (1 - stay)
        state = pyro.sample(f"state{label}_{t}", dist.Bernoulli(chance))
        pyro.sample(f"y{label}_{t}", dist.Normal(2 * state, 1.0), obs=y[t])


def panel_in_a_plate(y):
    stay = pyro.sample("stay", dist.Beta(4.0, 1.0))
    with pyro.plate("subject", y.shape[1]):
        follow_chain(stay, y)


def panel_in_a_loop(y):
    stay = pyro.sample("stay", dist.Beta(4.0, 1.0))
    for i in pyro.plate("subject", y.shape[1]):
        follow_chain(stay, y[:, i], f"_{i}")


@pytest.mark.parametrize("model", [panel_in_a_plate, panel_in_a_loop])
def test_each_subject_of_a_hidden_chain_has_the_term_of_the_forward_algorithm(model):
    result = export(model, y := Y.view(4, 3))
    stay, off, on = result.posterior["stay"].values[..., None], 1.0, 0.0
    for day in y.numpy():
        off, on = off * stay + on * (1 - stay), on * stay + off * (1 - stay)
        off, on = off * stats.norm.pdf(day), on * stats.norm.pdf(day, 2)
    np.testing.assert_allclose(get_only_variable(result), np.log(off + on))


def test_a_forecasting_model_has_a_term_for_each_time():
    class Level(ForecastingModel):
        def model(self, zero_data, covariates):
            self.predict(dist.Normal(0.0, 1.0), zero_data + draw_mean())

    result = export(Level(), Y[:, None], torch.zeros(12, 0))
    exact = stats.norm.logpdf(Y, result.posterior["mean"].values.reshape(2, 50, 1))
    np.testing.assert_allclose(get_only_variable(result).values.reshape(2, 50, 12), exact)
