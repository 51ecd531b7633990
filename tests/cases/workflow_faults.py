"""Faults met while running other people's Pyro programs with only the kernel swapped.

Each function returns (holds, figure), where holds is True once the fault is fixed.
"""

import io
import pydoc
import time
import warnings
from contextlib import contextmanager

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS

from pyro_hams import HAMS, SamplingWarning, VectorizedMCMC, to_arviz

X = torch.linspace(-2, 2, 30)
Y = 1.5 * X + 0.3 * torch.sin(37 * X)


def _line(x, y=None):
    slope = pyro.sample("slope", dist.Normal(0.0, 5.0))
    noise = pyro.sample("noise", dist.HalfNormal(2.0))
    with pyro.plate("row", len(x)):
        pyro.sample("y", dist.Normal(slope * x, noise), obs=y)


@contextmanager
def _record_warnings():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


def _fit(kernel, *args, draws=200, warmup=None, seed=0):
    """Return the finished run, and the text of its sampling warnings."""
    pyro.set_rng_seed(seed)
    with _record_warnings() as caught:
        mcmc = MCMC(kernel, draws, warmup, disable_progbar=True)
        mcmc.run(*args)
    return mcmc, "\n".join(str(w.message) for w in caught if w.category is SamplingWarning)


def _seasonal_walk(waves, y):
    level = pyro.sample("level", dist.Normal(0.0, 10.0))
    step = pyro.sample("step", dist.LogNormal(-20.0, 5.0))
    noise = pyro.sample("noise", dist.LogNormal(-5.0, 5.0))
    weights = pyro.sample("weights", dist.Normal(0.0, 0.1).expand([waves.shape[1]]).to_event(1))
    with pyro.plate("week", len(y)):
        moves = step.sqrt() * pyro.sample("moves", dist.Normal(0.0, step.sqrt()))
        pyro.sample("y", dist.Normal(level + moves.cumsum(0) + waves @ weights, noise), obs=y)


def _seasonal_data():
    generator = np.random.default_rng(0)
    angles = 2 * np.pi * np.outer(np.arange(150), np.arange(1, 27)) / 52.18
    waves = np.hstack([np.cos(angles), np.sin(angles)])
    y = 14 + 0.01 * generator.normal(size=150).cumsum() + 0.03 * generator.normal(size=150)
    return torch.tensor(waves).float(), torch.tensor(y + 0.05 * waves[:, 0]).float()


def trend_is_found():
    """By quadrature, step has mean 0.010 and is below 0.001 with probability 1e-19."""
    runs = [
        _fit(HAMS(_seasonal_walk), *_seasonal_data(), draws=500, seed=seed) for seed in range(3)
    ]
    steps = [float(mcmc.get_samples()["step"].median()) for mcmc, _ in runs]
    wrong = sum(not 0.005 < step < 0.02 for step in steps)
    medians = ", ".join(f"{step:.1e}" for step in steps)
    return not wrong, f"{wrong} of 3 runs wrong; medians {medians}, true 1e-02"


def small_network_mixes():
    """At the same 1,023 gradients a draw, NUTS has a median ESS near 50 on such a network."""

    def network(x, y):
        unit = dist.Normal(0.0, 1.0).expand([50]).to_event(1)
        slopes, shifts, heights = (pyro.sample(n, unit) for n in ("slopes", "shifts", "heights"))
        base = pyro.sample("base", dist.Normal(0.0, 1.0))
        with pyro.plate("row", len(x)):
            mean = base + torch.tanh(x[:, None] * slopes + shifts) @ heights
            pyro.sample("y", dist.Normal(mean, 0.1), obs=y)

    torch.manual_seed(0)
    x = torch.cat([torch.linspace(-1.0, -0.7, 50), torch.linspace(0.5, 1.0, 50)])
    y = torch.cos(4 * x + 1) + 0.1 * torch.randn(100)
    mcmc, _ = _fit(HAMS(network), x, y, draws=300, warmup=200)
    report = mcmc.diagnostics()
    sizes = torch.cat([report[name]["n_eff"].flatten() for name in mcmc.get_samples()])
    return bool(sizes.median() > 25), f"median ESS {sizes.median():.0f} of 300 draws"


def passing_on_the_default_of_nuts_is_no_slower():
    """Many scripts and libraries spell out jit_compile=False, which is NUTS's default."""
    seconds = []
    for kernel in (HAMS, NUTS):
        start = time.process_time()
        _fit(kernel(_line, jit_compile=False), X, Y, draws=100)
        seconds.append(time.process_time() - start)
    return seconds[0] <= seconds[1], "HAMS {:.1f} s, NUTS {:.1f} s".format(*seconds)


def warmup_keeps_to_max_tree_depth():
    """The manual allows 2**max_tree_depth gradients a warm-up draw, and a start of about 100."""

    class Enough(BaseException):
        pass

    warmup, calls = 120, 0
    allowed = warmup * 2**3 + 100

    def change_point(counts):
        nonlocal calls
        calls += 1
        if calls > 4 * allowed:
            raise Enough
        rates = pyro.sample("rates", dist.Exponential(0.05).expand([2]).to_event(1))
        when = pyro.sample("when", dist.Uniform(0.0, len(counts)))
        with pyro.plate("day", len(counts)):
            rate = torch.where(torch.arange(len(counts)) < when, rates[0], rates[1])
            pyro.sample("counts", dist.Poisson(rate), obs=counts)

    counts = np.random.default_rng(0).poisson([18] * 45 + [23] * 30)
    most = 0
    for seed in range(4):
        calls, kernel = 0, HAMS(change_point, max_tree_depth=3, jit_compile=False)
        try:
            _fit(kernel, torch.tensor(counts).float(), draws=1, warmup=warmup, seed=seed)
        except Enough:
            return False, f"over {4 * allowed} runs of the model, {allowed} allowed"
        most = max(most, calls)
    return most < 1.5 * allowed, f"up to {most} runs of the model, {allowed} allowed"


def chain_moves_without_warmup():
    """NUTS searches for a step size even with warmup_steps=0."""
    runs = [_fit(kernel(_line), X, Y, draws=60, warmup=0)[0] for kernel in (HAMS, NUTS)]
    ours, theirs = (len(mcmc.get_samples()["slope"].unique()) for mcmc in runs)
    return ours > 10, f"distinct draws of 60: HAMS {ours}, NUTS {theirs}"


def kernel_keeps_its_step_size_after_a_run():
    """NUTS's kernel still holds its tuned step size, which scripts print or reuse."""
    kernel = HAMS(_line)
    _fit(kernel, X, Y)
    return kernel.step_size is not None, f"step_size={kernel.step_size}"


def kernel_has_a_potential_after_a_run():
    """NUTS's kernel has a potential_fn once it has run a model."""
    kernel = HAMS(_line)
    _fit(kernel, X, Y)
    return callable(kernel.potential_fn), f"potential_fn={kernel.potential_fn}"


def saved_diagnostics_load():
    """Those of NUTS come back from torch.load with its defaults."""
    file = io.BytesIO()
    torch.save(_fit(HAMS(_line), X, Y)[0].diagnostics(), file)
    file.seek(0)
    try:
        torch.load(file)
    except Exception as error:
        return False, type(error).__name__
    return True, "loaded"


def loo_works_on_a_sequential_plate():
    import arviz as az

    def by_row(x, y):
        slope = pyro.sample("slope", dist.Normal(0.0, 5.0))
        for i in pyro.plate("row", len(x)):
            pyro.sample(f"y_{i}", dist.Normal(slope * x[i], 0.3), obs=y[i])

    result = to_arviz(_fit(HAMS(by_row), X, Y)[0])
    try:
        with _record_warnings():
            az.loo(result)
    except TypeError:
        return False, f"TypeError, from {len(result.log_likelihood.data_vars)} scalar arrays"
    return True, "az.loo ran"


def misspelt_labels_are_reported():
    mcmc, _ = _fit(HAMS(_line), X, Y)
    try:
        with _record_warnings() as caught:
            to_arviz(mcmc, coords={"rows": range(len(X))}, dims={"slop": ["term"]})
    except ValueError:
        return True, "ValueError"
    count = sum("rows" in str(w.message) or "slop" in str(w.message) for w in caught)
    return count > 0, f"{count} warnings about coords['rows'] and dims['slop']"


def predictions_cost_less_than_the_fit():
    mcmc = VectorizedMCMC(HAMS(_line), 1000, seed=0, disable_progbar=True)
    _fit(HAMS(_line), X, Y)  # Pays for the imports.
    start = time.process_time()
    mcmc.run(X, Y)
    fit = time.process_time() - start
    to_arviz(mcmc)
    start = time.process_time()
    to_arviz(mcmc, posterior_predictive=True)
    export = time.process_time() - start
    return export < fit, f"fit {fit:.2f} s, export with predictions {export:.2f} s"


def advice_on_a_funnel_names_the_setting_at_fault():
    """The user has a Pyro model, reparameterize=True and no FixedPreconditioner."""

    def funnel():
        spread = pyro.sample("spread", dist.LogNormal(0.0, 3.0))
        pyro.sample("effects", dist.Normal(0.0, spread).expand([5]).to_event(1))

    _, text = _fit(HAMS(funnel, adapt_mass_matrix=False), draws=500)
    return "adapt_mass_matrix=False" in text and "FixedPreconditioner" not in text, text


def help_lists_the_options():
    text = pydoc.render_doc(HAMS, renderer=pydoc.plaintext)
    names = ("target_accept_prob", "jit_compile", "max_tree_depth", "reparameterize", "keep_warmup")
    shown = sum(name in text for name in names)
    return shown == len(names), f"help(HAMS) names {shown} of {len(names)} common options"


CHECKS = (
    trend_is_found,
    small_network_mixes,
    passing_on_the_default_of_nuts_is_no_slower,
    warmup_keeps_to_max_tree_depth,
    chain_moves_without_warmup,
    kernel_keeps_its_step_size_after_a_run,
    kernel_has_a_potential_after_a_run,
    saved_diagnostics_load,
    loo_works_on_a_sequential_plate,
    misspelt_labels_are_reported,
    predictions_cost_less_than_the_fit,
    advice_on_a_funnel_names_the_setting_at_fault,
    help_lists_the_options,
)
