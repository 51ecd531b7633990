"""Series whose steps can vanish, and a count over merged rows, on which a run was wrong.

Each function returns (holds, figure), where holds is True if the run is right.
"""

import itertools
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC

from pyro_hams import HAMS, SamplingWarning, VectorizedMCMC, predict

DAYS = torch.arange(30)
NOISE = torch.tensor(np.random.default_rng(0).normal(size=len(DAYS))).float()
SUMS = torch.ones(len(DAYS), len(DAYS)).tril()


def _fit(model, draws=500, warmup=None, seed=0, kernel=None, **options):
    """Return the finished run, and the text of its sampling warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        options |= {"seed": seed, "disable_progbar": True}
        mcmc = VectorizedMCMC(HAMS(model, **kernel or {}), draws, warmup, **options)
        mcmc.run()
    return mcmc, "\n".join(str(w.message) for w in caught if w.category is SamplingWarning)


def _normals(name, size, scale=1.0):
    return pyro.sample(name, dist.Normal(0.0, scale).expand([size]).to_event(1))


def _observe(mean, y, scale=1.0):
    with pyro.plate("row", len(y)):
        pyro.sample("y", dist.Normal(mean, scale), obs=y)


def _log_marginal_likelihood(matrix, y):
    """The log density of y = matrix @ normals + normals."""
    covariance = (matrix.double() @ matrix.double().T) + torch.eye(len(y))
    return dist.MultivariateNormal(0 * y.double(), covariance).log_prob(y.double())


def _gated_walk(prior, gate, y, grid):
    """A walk whose steps are scaled by gate(knob), and the knob's exact posterior on a grid."""

    def model():
        steps = gate(pyro.sample("knob", prior)) * _normals("moves", len(y))
        _observe(steps.cumsum(0), y)

    logs = torch.stack(
        [_log_marginal_likelihood(SUMS * gate(k), y) + prior.log_prob(k) for k in grid]
    )
    return model, logs.softmax(0).float()


def _compare_with_exact(model, exact, tolerance, seeds, statistic=lambda knob: knob, **options):
    runs = [_fit(model, seed=seed, **options) for seed in seeds]
    means = [float(statistic(mcmc.get_samples()["knob"]).float().mean()) for mcmc, _ in runs]
    wrong = [
        text for mean, (_, text) in zip(means, runs, strict=False) if abs(mean - exact) > tolerance
    ]
    found = ", ".join(f"{mean:.2f}" for mean in means)
    return (
        not wrong,
        f"{found}, exact {exact:.2f}; {len(wrong)} wrong, {wrong.count('')} in silence",
    )


def a_walk_may_have_steps_of_zero(**options):
    """The fraction of draws in which the rectified step size is zero."""
    grid = torch.linspace(-1.5, 1.5, 300)
    model, exact = _gated_walk(dist.Normal(0.0, 0.3), torch.relu, NOISE + 0.04 * DAYS, grid)
    fraction = float(exact[grid < 0].sum())
    return _compare_with_exact(model, fraction, 0.05, range(3), lambda knob: knob < 0, **options)


def _late_drift():
    grid, y = torch.arange(60) / 2 + 0.25, NOISE + 0.5 * (DAYS - 18).clamp(min=0)
    prior = dist.Uniform(0.0, 30.0)
    model, exact = _gated_walk(prior, lambda day: 0.7 * (DAYS - day).clamp(0, 1), y, grid)
    return model, float(exact @ grid)


def a_drift_may_begin_late(**options):
    """The mean day on which a level begins to wander. Its posterior sd is about 5."""
    return _compare_with_exact(*_late_drift(), 1.0, range(3), draws=300, **options)


def a_drift_may_begin_on_a_sampled_day(**options):
    """The same with a whole number. Its posterior sd is about 3."""
    grid, y = DAYS.float(), NOISE + 0.5 * (DAYS - 18).clamp(min=0)
    model, exact = _gated_walk(dist.Poisson(15.0), lambda day: 0.7 * (day < DAYS), y, grid)
    return _compare_with_exact(model, float(exact @ grid), 0.4, range(4), draws=300, **options)


def a_drift_may_begin_late_under_pyros_driver(**kernel):
    (model, exact), means = _late_drift(), []
    for seed in range(3):
        pyro.set_rng_seed(seed)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            mcmc = MCMC(HAMS(model, **kernel), 1000, disable_progbar=True)
            mcmc.run()
        warned = any(w.category is SamplingWarning for w in caught)
        means.append((float(mcmc.get_samples()["knob"].mean()), warned))
    found = ", ".join(f"{mean:.1f}{' (warned)' * warned}" for mean, warned in means)
    return all(abs(mean - exact) < 1.5 for mean, _ in means), f"{found}, exact {exact:.1f}"


def a_series_may_restart(**kernel):
    """x[t] = (1 - restart) * x[t-1] + move, with three sampled switches."""
    breaks, y = [8, 15, 22], 2 + NOISE / 2
    # Forty readings a day, which together say as much as one of unit error.
    errors = torch.tensor(np.random.default_rng(1).uniform(0.5, 2, (len(y), 40))).float()
    errors = (errors * (errors**-2).sum(1, keepdim=True).sqrt()).flatten()
    day = DAYS.repeat_interleave(40)

    def series(restarts, moves):
        levels = [moves[0]]
        for t in range(1, len(y)):
            kept = (1 - restarts[breaks.index(t)]) * levels[-1] if t in breaks else levels[-1]
            levels.append(kept + moves[t])
        return torch.stack(levels)

    def model():
        step = pyro.sample("step", dist.LogNormal(-0.5, 0.2))
        restarts = pyro.sample("restarts", dist.Bernoulli(0.9).expand([3]).to_event(1))
        _observe(series(restarts, step * _normals("moves", len(y)))[day], y[day], errors)

    def log_mass(restarts):
        matrix, grid = series(restarts, torch.eye(len(y))), torch.linspace(-1.5, 0.5, 21)
        logs = [
            _log_marginal_likelihood(matrix * u.exp(), y) + dist.Normal(-0.5, 0.2).log_prob(u)
            for u in grid
        ]
        return torch.stack(logs).logsumexp(0) + dist.Bernoulli(0.9).log_prob(restarts).sum()

    cases = torch.tensor([*itertools.product([0.0, 1.0], repeat=3)])
    exact = torch.stack([*map(log_mass, cases)]).softmax(0).float() @ cases
    runs = [_fit(model, 1000, 100, seed, {"steps_per_draw": 20, **kernel}) for seed in range(2)]
    means = [mcmc.get_samples()["restarts"].mean(0) for mcmc, _ in runs]

    def format_all(fractions):
        return " ".join(f"{fraction:.2f}" for fraction in fractions)

    found = ", ".join(
        format_all(m) + " (warned)" * bool(text) for m, (_, text) in zip(means, runs, strict=False)
    )
    return all((m - exact).abs().max() < 0.1 for m in means), f"{found}; exact {format_all(exact)}"


def a_walk_may_die_down(**options):
    """Steps shrink as exp(-rate * day). The rate's posterior sd is about 0.5."""
    grid = torch.linspace(0.005, 5, 300)
    model, exact = _gated_walk(dist.Exponential(2.0), lambda r: (-r * DAYS).exp(), NOISE + 2, grid)
    return _compare_with_exact(
        model, float(exact @ grid), 0.15, [0], draws=300, warmup=200, **options
    )


def merged_rows_are_counted_whole():
    """Each x is there 101 times, so a count of rows is a multiple of 101."""
    torch.manual_seed(0)
    x = torch.arange(-4.0, 5).repeat(101)
    y = 1 + 0.5 * x + torch.randn(len(x))

    def model():
        line = _normals("line", 2, 5.0)
        mean = line[0] + line[1] * x
        _observe(mean, y)
        pyro.deterministic("below", (mean < -1.05).sum())
        pyro.deterministic("misfit", (y - mean).square().sum())

    mcmc, _ = _fit(model)
    line = mcmc.get_samples()["line"]
    exact = (line[:, :1] + line[:, 1:] * x < -1.05).sum(1)
    found = predict(mcmc)["below"].flatten()
    wrong = int((found != exact).sum())
    return not wrong, f"{wrong} of {len(exact)} counts wrong: {found.max()} for {exact.max()}"


CHECKS = [
    a_walk_may_have_steps_of_zero,
    a_drift_may_begin_late,
    a_drift_may_begin_on_a_sampled_day,
    a_drift_may_begin_late_under_pyros_driver,
    a_series_may_restart,
    a_walk_may_die_down,
    merged_rows_are_counted_whole,
]
