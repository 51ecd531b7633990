"""Checkpoints that the second release wrote open whole, and go on as valid chains."""

import json
import pickle
from functools import partial

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from run import version_2_cases as models
from run.stored_files import read_archive, read_draws
from run.version_2_cases import CASES, FOLDER, KEPT, counts, probe_rows, sample, series, wiggle
from running import assert_moments, assert_same_draws, by_chain, report, run

from pyro_hams import HAMS, to_arviz
from pyro_hams.model.density import evaluation_mode
from pyro_hams.model.layout import Conventions
from pyro_hams.run.checkpoint.legacy.version_2 import map_positions_to_model
from pyro_hams.run.preparation import Source, prepare

IN_WARMUP = [name for name in CASES if name.endswith("warmup")]
archive, stored_draws = partial(read_archive, FOLDER), partial(read_draws, FOLDER)


def read_state(name):
    """Return a stored state's description, its arrays and its chains' positions."""
    header, arrays = archive(name, "state-1.npz")
    (state,) = header["states"]
    chains = state["fields"]["walk"]["fields"]["chains"]["fields"]
    return state, arrays, torch.from_numpy(arrays[chains["position"]["array"]])


def make_density(name):
    case = CASES[name]
    torch.set_default_dtype(case.dtype)
    given = models.initial_params(case)
    model, potential = (None, case.model) if given else (case.model, None)
    conventions = Conventions(frozenset({"angle", "transformed distribution"}))
    source = Source(model, potential, None, None, None, conventions)
    starts = given and [{site: values[0] for site, values in given.items()}]
    return prepare(source, (), {}, starts, 1, False)[0].density


def test_the_files_hold_every_kind_of_whitening():
    assert {path.name for path in FOLDER.iterdir() if path.is_dir()} == set(CASES)
    states = [read_state(name)[0]["fields"] for name in CASES]
    assert len({(bool(state["whitening"]), bool(state["warmup"])) for state in states}) == 4
    whitenings = [state["whitening"]["fields"] for state in states if state["whitening"]]
    blocks = [block["fields"] for whitening in whitenings for block in whitening["blocks"]]
    parts = ("by_site", "given", "stretch", "basis")
    kinds = {tuple(bool(block[part]) for part in parts) for block in blocks}
    assert kinds >= {(1, 0, 0, 0), (1, 1, 0, 0), (1, 1, 1, 0), (0, 0, 0, 0), (0, 1, 0, 1)}
    assert any(block["basis"] and block["basis"]["fields"]["segments"] for block in blocks)
    assert any(part["fields"]["shapes"] for block in blocks for part in block["quadratics"])


@pytest.mark.parametrize("name", CASES)
def test_positions_are_read_as_the_release_read_them(name):
    state, arrays, positions = read_state(name)
    density = make_density(name)
    found = map_positions_to_model(state, arrays, density, probe_rows(positions))
    expected = positions.new_tensor(json.loads((FOLDER / f"{name}.json").read_text()))
    close = 1e-10 if positions.dtype == torch.float64 else 1e-4
    torch.testing.assert_close(found, expected, rtol=close, atol=close)
    assert (
        map_positions_to_model(state, arrays, density, positions[:0]).shape == positions[:0].shape
    )
    if name not in IN_WARMUP:
        with evaluation_mode(gradient=False):
            values = torch.stack([density(row)[1] for row in found[: len(positions)]])
        last = {site: draws[:, -1] for site, draws in stored_draws(name, "samples").items()}
        found = {site: each.numpy() for site, each in density.layout.split_values(values).items()}
        torch.testing.assert_close(found, last, rtol=close, atol=close)


def integrate_on_grid(log_density, **ranges):
    """Return the mean and standard deviation of each argument, by the midpoint rule."""
    steps = (torch.arange(60) + 0.5) / 60
    axes = [low + (high - low) * steps for low, high in ranges.values()]
    points = torch.cartesian_prod(*axes).view(-1, len(axes))
    weights = log_density(*points.T).softmax(0)
    means = weights @ points
    sds = (weights @ (points - means).square()).sqrt()
    return dict(zip(ranges, zip(means, sds, strict=True), strict=True))


def evidence(y, *terms):
    """Return the log density of centred normal data, whose covariance is a weighted sum."""
    covariance = sum(torch.as_tensor(weight).view(-1, 1, 1) * matrix for weight, matrix in terms)
    return dist.MultivariateNormal(0 * y, covariance).log_prob(y)


def centred(spread):
    terms = (4.0, torch.ones(6, 6)), (1 + spread**2, torch.eye(6))
    return evidence(1 + wiggle(6), *terms) - spread**2 / 2


def non_centred(spread, precision):
    rows = torch.kron(torch.eye(6), torch.ones(8, 8))
    columns = torch.kron(torch.ones(6, 6), torch.eye(8))
    terms = (spread**2, rows), (1 / precision, columns), (1.0, 25 + 0.01 * torch.eye(48))
    return evidence(models.table().flatten(), *terms) + dist.Gamma(2.0, 2.0).log_prob(precision)


def multivariate(spread, tie):
    pairs = torch.kron(torch.eye(4), 1 - torch.eye(2))
    terms = (spread**2 * tie, pairs), (spread**2 + 0.49, torch.eye(8))
    return evidence(wiggle(8), *terms) - spread**2 / 2


def beta(mean, log_size):
    successes, failures = mean * log_size.exp(), (1 - mean) * log_size.exp()
    fit = dist.BetaBinomial(successes, failures, 10).log_prob(counts()[:, None]).sum(0)
    return fit + (mean * (1 - mean)).log() - (log_size - 3) ** 2 / 2


def gamma(log_size):
    fit = dist.GammaPoisson(log_size.exp(), log_size.exp() / 2).log_prob(counts()[:, None]).sum(0)
    return fit - (log_size - 3) ** 2 / 4.5


def walk(count, step):
    differences = torch.eye(count).diff(dim=0)
    terms = (step**2, torch.eye(count - 1)), (0.49, differences @ differences.T)
    return evidence(series(count).diff(), *terms) - step**2 / 2


def autoregression(memory, precision):
    lags = torch.arange(12.0)[:, None] - torch.arange(12.0)
    response = (memory[:, None, None] ** lags.abs()).tril()
    first, rest = response[..., :1], response[..., 1:]
    terms = (4.0, first @ first.mT), (1 / precision, rest @ rest.mT), (1.0, 1 + torch.eye(12) / 4)
    return evidence(series(12), *terms) + dist.Gamma(2.0, 0.1).log_prob(precision)


def nested(first, second):
    """Each school is integrated out on a grid of its standardised effect."""
    standardised = torch.linspace(-12, 12, 241).view(-1, 1, 1, 1)
    gaps = wiggle(6).view(2, 3) - standardised * first[:, None, None]
    sd = (second**2 + 0.49).sqrt()[:, None, None]
    near, far = (dist.Normal(shift, sd).log_prob(gaps).exp() for shift in (0.0, 1.0))
    fit = (0.8 * near + 0.2 * far).log().sum(-2) + dist.StudentT(6.0).log_prob(standardised[..., 0])
    return fit.logsumexp(0).sum(-1) - (first**2 + second**2) / 2


def spreads_of_the_nested():
    return {
        "spreads": list(zip(*integrate_on_grid(nested, a=(0, 4), b=(0, 4)).values(), strict=True))
    }


def clamped(slope):
    x = torch.linspace(-2, 2, 12)
    terms = dist.Bernoulli(logits=slope[:, None] * x).log_prob((x + wiggle(12) > 0).to(x))
    return terms.sum(1) - slope**2 / 8


TRUTHS = {
    models.clamped: partial(integrate_on_grid, clamped, slope=(-3, 15)),
    models.plain: lambda: {"mean": (wiggle(6).sum() / 7, 7**-0.5)},
    models.padded: lambda: {"x": (0.0, [0.5**0.5, 0.5**0.5, 1.0])},
    models.centred: partial(integrate_on_grid, centred, spread=(0, 4)),
    models.nested: spreads_of_the_nested,
    models.non_centred: partial(integrate_on_grid, non_centred, spread=(0.5, 10), precision=(0, 5)),
    models.multivariate: partial(integrate_on_grid, multivariate, spread=(0, 3.5), tie=(-1, 1)),
    models.beta: partial(integrate_on_grid, beta, mean=(0, 1), log_size=(-2, 8)),
    models.gamma: partial(integrate_on_grid, gamma, log_size=(-3, 10)),
    models.branching: lambda: {"v": (0.0, 1.0)},
    models.walk: partial(integrate_on_grid, partial(walk, 12), step=(0, 2.5)),
    models.long_walk: partial(integrate_on_grid, partial(walk, 260), step=(0, 0.3)),
    models.autoregression: partial(
        integrate_on_grid, autoregression, memory=(-1, 1), precision=(0, 150)
    ),
    models.funnel: lambda: {"v": (0.0, 3.0)},
}


@pytest.mark.quick_one_in(2)
@pytest.mark.parametrize("name", CASES)
def test_a_run_keeps_its_draws_and_goes_on(tmp_path, name):
    truth = TRUTHS[CASES[name].model]()
    path = models.copy_of(name, tmp_path)
    mcmc = sample(name, path, 600)
    draws = by_chain(mcmc)
    if name in IN_WARMUP:
        kept, table = to_arviz(mcmc, log_likelihood=False)["warmup_posterior"], "warmup_samples"
    else:
        kept, table = draws, "samples"
    assert set(stored_draws(name, table)) == set(draws)
    for site, values in stored_draws(name, table).items():
        assert values.shape[1] >= KEPT and draws[site].shape[:2] == (2, 600)
        np.testing.assert_array_equal(kept[site][:, : values.shape[1]], values)
    for site, moments in truth.items():
        assert_moments(draws[site], *moments)
    assert_same_draws(sample(name, path, 600), mcmc)


def load_settings(name):
    return pickle.loads((FOLDER / f"{name}-settings.pickle").read_bytes())


@pytest.mark.parametrize("name", models.WITH_SETTINGS)
def test_tuned_settings_with_a_whitening_load_and_can_be_stored_again(name):
    settings = load_settings(name)
    stored = read_state(name)[0]["fields"]
    assert stored["whitening"] and settings.step_size == stored["tuning"]["fields"]["step_size"]
    again = pickle.loads(pickle.dumps(settings))
    assert len(again.preconditioner._whitening) == len(stored["whitening"]["fields"])


def test_a_run_that_is_given_those_settings_says_so_and_tunes_anew():
    with pytest.warns(UserWarning, match="tuned by an earlier release"):
        given = run(HAMS(models.centred, **load_settings("centred")._asdict()), draws=20)
    assert report(given, "tuned settings")["reparameterized"]
    assert_same_draws(given, run(HAMS(models.centred), draws=20))


@pytest.mark.filterwarnings("ignore:This preconditioner was tuned by an earlier release")
def test_a_checkpoint_that_began_with_those_settings_resumes_with_them(tmp_path):
    path = models.copy_of("centred-fixed", tmp_path)
    preconditioner = load_settings("centred").preconditioner
    mcmc = sample("centred-fixed", path, 400, preconditioner)
    spread = by_chain(mcmc)["spread"]
    stored = stored_draws("centred-fixed", "samples")["spread"]
    np.testing.assert_array_equal(spread[:, :KEPT], stored)
    assert_moments(spread, *TRUTHS[models.centred]()["spread"])
    assert_same_draws(sample("centred-fixed", path, 400, preconditioner), mcmc)
