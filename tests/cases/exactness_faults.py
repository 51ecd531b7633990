"""Faults found by reading the package against its mathematics and its dependencies.

Each function returns (holds, figure), where holds is True once the fault is fixed.
"""

import subprocess
import sys
import warnings
from contextlib import contextmanager

import numpy as np
import pyro
import pyro.distributions as dist
import torch

from pyro_hams import HAMS, SamplingWarning, VectorizedMCMC

DAYS, SENSORS, NOISE = 24, 12, 0.5
DAY = torch.arange(DAYS)


@contextmanager
def _float64():
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


def _fit(model, *args, seed, draws=400, chains=4):
    """Return the draws, and whether the run raised a sampling warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mcmc = VectorizedMCMC(
            HAMS(model), draws, num_chains=chains, seed=seed, disable_progbar=True
        )
        mcmc.run(*args)
    return mcmc.get_samples(), any(w.category is SamplingWarning for w in caught)


def _log_likelihood(y, variances, drifts, noise=NOISE):
    """Of a noisy random walk, by Kalman's filter. The last dimension is the day."""
    mean = spread = total = 0.0
    for day, seen in enumerate(y):
        mean, spread = mean + drifts[..., day], spread + variances[..., day]
        width, error = spread + noise**2, seen - mean
        total = total - (np.log(width) + error**2 / width) / 2
        mean, spread = mean + spread / width * error, spread - spread**2 / width
    return total


def _broken_trend(gains, y):
    scale = pyro.sample("scale", dist.LogNormal(-1.0, 0.3))
    when = pyro.sample("when", dist.Geometric(0.08))
    moves = pyro.sample("moves", dist.Normal(0.0, 1.0).expand([DAYS]).to_event(1))
    level = (scale * moves + 0.4 * (when <= DAY)).cumsum(-1)
    pyro.sample("y", dist.Normal(gains * level, NOISE * SENSORS**0.5).to_event(2), obs=y)


def _broken_trend_data():
    """The gains have a mean square of one, so all sensors together say as much as ``level``."""
    generator = np.random.default_rng(1)
    level = (0.35 * generator.normal(size=DAYS) + 0.4 * (np.arange(DAYS) >= 4)).cumsum()
    level += NOISE * generator.normal(size=DAYS)
    gains = 1 + 0.3 * generator.normal(size=(SENSORS, DAYS))
    gains /= np.sqrt((gains**2).mean(0))
    when, z = np.arange(200)[:, None], np.linspace(-6, 6, 201)
    variances = np.exp(2 * (0.3 * z - 1))[:, None] * np.ones(DAYS)
    logs = _log_likelihood(level, variances, 0.4 * (when[..., None] <= np.arange(DAYS)))
    weights = np.exp(logs + when * np.log(0.92) - z**2 / 2)
    return torch.tensor(gains), torch.tensor(gains * level), (weights * when).sum() / weights.sum()


def change_point_in_a_series_is_exact():
    """The reparameterization and its inverse must agree on a weight that is zero at the start.

    Each discrete update goes through both, and would otherwise shift the series.
    """
    gains, y, truth = _broken_trend_data()
    with _float64():
        runs = [_fit(_broken_trend, gains, y, seed=seed) for seed in range(3)]
    means = [float(draws["when"].mean()) for draws, _ in runs]
    wrong = [
        warned for mean, (_, warned) in zip(means, runs, strict=False) if abs(mean - truth) > 1
    ]
    found = ", ".join(f"{mean:.1f}" for mean in means)
    return not wrong, (
        f"mean day {found}, true {truth:.1f}; {len(wrong)} of 3 wrong, "
        f"{wrong.count(False)} with no warning"
    )


def series_whose_scale_may_be_zero_keeps_that_mass():
    """A series' values replace its innovations by dividing by their weight, which is zero here."""

    def model(y):
        strength = pyro.sample("strength", dist.Normal(0.0, 0.3))
        moves = pyro.sample("moves", dist.Normal(0.0, 1.0).expand([DAYS]).to_event(1))
        level = (strength.relu() * moves).cumsum(-1)
        pyro.sample("y", dist.Normal(level, NOISE).to_event(1), obs=y)

    y, grid = NOISE * np.random.default_rng(0).normal(size=DAYS), np.linspace(-2, 2, 4000)
    variances = grid.clip(min=0)[:, None] ** 2 * np.ones(DAYS)
    weights = np.exp(_log_likelihood(y, variances, 0 * variances) - (grid / 0.3) ** 2 / 2)
    truth = weights[grid < 0].sum() / weights.sum()
    with _float64():
        draws, warned = _fit(model, torch.tensor(y), seed=0, draws=1000)
    found = float((draws["strength"] < 0).double().mean())
    note = "a warning" if warned else "no warning"
    return bool(abs(found - truth) < 0.1), f"P(no trend) {found:.2f}, true {truth:.2f}; {note}"


def count_that_scales_a_series_can_be_zero():
    """The same division, whenever some start has no zero. The counts move, so nothing warns."""

    def model(y):
        scale = pyro.sample("scale", dist.LogNormal(-2.5, 0.3))
        with pyro.plate("day", DAYS):
            shocks = pyro.sample("shocks", dist.Poisson(4.0))
            moves = pyro.sample("moves", dist.Normal(0.0, 1.0))
            level = (scale * shocks.sqrt() * moves).cumsum(-1)
            pyro.sample("y", dist.Normal(level, 2.0), obs=y)

    generator = np.random.default_rng(0)
    y, shocks = 2 * generator.normal(size=DAYS), generator.poisson(4.0, (50_000, DAYS))
    variances = np.exp(2 * generator.normal(-2.5, 0.3, (len(shocks), 1))) * shocks
    weights = np.exp(_log_likelihood(y, variances, 0 * variances, 2.0))
    truth = weights @ (shocks == 0).mean(1) / weights.sum()
    with _float64():
        runs = [_fit(model, torch.tensor(y), seed=seed, draws=200, chains=32) for seed in range(3)]
    fractions = [float((draws["shocks"] == 0).double().mean()) for draws, _ in runs]
    wrong = [
        warned
        for fraction, (_, warned) in zip(fractions, runs, strict=False)
        if abs(fraction - truth) > 0.007
    ]
    found = ", ".join(f"{fraction:.3f}" for fraction in fractions)
    return not wrong, (
        f"fraction of zeros {found}, true {truth:.3f}; {len(wrong)} of 3 wrong, "
        f"{wrong.count(False)} with no warning"
    )


_AS_UNDER_TORCH_2_11 = """
import pyro, pyro.distributions as dist, torch
vars(torch.overrides).pop("redispatch_function", None)
from pyro_hams import HAMS, VectorizedMCMC
model = lambda: pyro.sample("x", dist.Normal(0.0, 1.0))
mcmc = VectorizedMCMC(HAMS(model), 10, 10, num_chains=1, seed=0, disable_progbar=True)
mcmc.run()
print(mcmc.diagnostics()["execution path"]["chain 0"]["name"])
"""


def compiles_under_torch_2_11():
    """Torch 2.11 and 2.9 lack one function, which the recorder must not need."""
    done = subprocess.run(
        [sys.executable, "-c", _AS_UNDER_TORCH_2_11], capture_output=True, text=True
    )
    path = (done.stdout.split() or ["an error"])[-1]
    return path == "compiled", f"without torch.overrides.redispatch_function the path is {path}"


CHECKS = (
    change_point_in_a_series_is_exact,
    series_whose_scale_may_be_zero_keeps_that_mass,
    count_that_scales_a_series_can_be_zero,
    compiles_under_torch_2_11,
)
