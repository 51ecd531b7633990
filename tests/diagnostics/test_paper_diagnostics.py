"""The paper's estimators match their definitions, and the known answers for simple processes."""

import tracemalloc
from math import sqrt

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from pyro_hams import diagnostics
from pyro_hams.autocorrelation import autocovariance
from pyro_hams.diagnostics import (
    configurational_temperature,
    ess_bartlett,
    ess_between_chains,
    kinetic_temperature,
    paper,
    virial_temperature,
)


def autoregression(correlation, shape):
    noise = np.random.default_rng(0).standard_normal(shape)
    noise[:, 0] /= sqrt(1 - correlation**2)
    return torch.from_numpy(lfilter([1], [1, -correlation], noise, axis=1))


def assert_mean_is(values, expected):
    assert abs(values.mean() - expected) < 4 * values.std() / sqrt(values.numel())


@pytest.fixture(params=[1, 250, 2**17], ids="block={}".format)
def any_block_size(request, monkeypatch):
    monkeypatch.setattr(paper, "_ELEMENTS_PER_BLOCK", request.param)


@pytest.mark.parametrize("event", [(), (2, 3)])
@pytest.mark.parametrize("cutoff", [1, 2, 36, 60])
def test_ess_bartlett_is_the_weighted_sum_of_autocorrelations(any_block_size, event, cutoff):
    draws = autoregression(0.6, (5, 60, *event))
    centred = (draws - draws.mean(1, keepdim=True)).transpose(0, 1)
    covariance = autocovariance(centred.reshape(60, 1, -1)).reshape(centred.shape)
    weighted = sum((1 - lag / cutoff) * covariance[lag] for lag in range(1, cutoff))
    expected = 60 / (1 + 2 * weighted / covariance[0])
    torch.testing.assert_close(ess_bartlett(draws, cutoff), expected)


@pytest.mark.parametrize("event", [(), (2, 3)])
def test_ess_between_chains_is_the_ratio_of_variances(any_block_size, event):
    draws = autoregression(0.6, (5, 60, *event))
    within, between = draws.var(1).mean(0), 60 * draws.mean(1).var(0)
    torch.testing.assert_close(ess_between_chains(draws), 60 * within / between)


def test_temperatures_average_over_draws_and_coordinates(any_block_size):
    x, g, h = torch.randn(3, 5, 60, 2, 3).unbind()
    rest = (1, 2, 3)
    torch.testing.assert_close(virial_temperature(x, g.numpy()), (x * g).mean(rest))
    torch.testing.assert_close(configurational_temperature(g, h), (g * g).sum(rest) / h.sum(rest))
    torch.testing.assert_close(kinetic_temperature(x), (x * x).mean(rest))


@pytest.mark.parametrize("correlation", [0.0, 0.5])
def test_both_sizes_find_the_autocorrelation_time(correlation):
    draws = autoregression(correlation, (8, 20_000, 20))
    time = (1 + correlation) / (1 - correlation)
    assert_mean_is(20_000 / ess_bartlett(draws, cutoff=150), time)
    assert_mean_is(200 / ess_between_chains(draws.reshape(800, 200, 20)), time)


def test_a_long_window_overestimates_as_the_docs_say():
    """A window over the fraction b of the draws gives 1 - b + b^2/3 of the true variance."""
    assert_mean_is(500 / ess_bartlett(torch.randn(4000, 500), cutoff=300), 1 - 0.6 + 0.6**2 / 3)


@pytest.mark.parametrize("temperature", [1.0, 2.0])
def test_temperatures_of_exact_draws(temperature):
    # Under U = x^4/4, the energy over the temperature is Gamma(1/4).
    energy = temperature * torch.distributions.Gamma(0.25, 1.0).sample((50, 4000, 2))
    x = (4 * energy) ** 0.25 * torch.randn_like(energy).sign()
    assert_mean_is(virial_temperature(x, x**3), temperature)
    assert_mean_is(configurational_temperature(x**3, 3 * x**2), temperature)
    assert_mean_is(kinetic_temperature(sqrt(temperature) * torch.randn(50, 4000)), temperature)


def test_any_kind_of_input_gives_float64_and_is_left_alone():
    draws = (8 * autoregression(0.5, (3, 40, 2))).round() + 1e6
    before, expected = draws.clone(), ess_bartlett(draws, 10)
    read_only = np.broadcast_to(draws.numpy(), draws.shape)
    reversed_in_time = draws.numpy()[:, ::-1]
    single = draws.float().requires_grad_()
    for given in (single, draws.long(), draws.tolist(), read_only, reversed_in_time):
        torch.testing.assert_close(ess_bartlett(given, 10), expected)
    assert torch.equal(draws, before)


def test_a_series_that_never_moves_has_no_size():
    stuck = torch.full((3, 30), 0.1)
    assert ess_bartlett(stuck, 10).isnan().all()
    assert ess_between_chains(stuck * torch.arange(3)[:, None]) == 0


@pytest.mark.parametrize("estimator", [ess_bartlett, ess_between_chains, kinetic_temperature])
def test_the_input_is_never_copied_whole(estimator):
    draws = np.random.default_rng(0).standard_normal((4, 3000, 500), dtype=np.float32)
    tracemalloc.start()  # It sees NumPy's allocations, which are where each block begins.
    estimator(draws)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0 < peak < draws.nbytes / 5


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: ess_bartlett(torch.randn(100)), ValueError, "group_by_chain=True"),
        (lambda: ess_bartlett({"x": torch.randn(2, 9)}), TypeError, "draws must be one tensor"),
        (lambda: ess_bartlett(torch.randn(2, 9)), ValueError, "cutoff must be .* draws, 9"),
        (lambda: ess_bartlett(torch.randn(2, 9), 2.5), ValueError, "cutoff must be an integer"),
        (lambda: ess_between_chains(torch.randn(1, 9)), ValueError, "chains >= 2"),
        (lambda: kinetic_temperature(torch.randn(2, 9, 0)), ValueError, "momenta must have"),
        (
            lambda: virial_temperature(torch.randn(2, 9), torch.randn(2, 9, 1)),
            ValueError,
            "gradients must have the shape of positions",
        ),
    ],
)
def test_bad_input_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_every_estimator_is_exported():
    own = {
        name for name, f in vars(paper).items() if getattr(f, "__module__", "") == paper.__name__
    }
    assert set(diagnostics.__all__) == {name for name in own if not name.startswith("_")}
