"""The work around a fit, in CPU seconds: predictions, short runs, and the timed checks."""

import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import median

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS, Predictive

from pyro_hams import HAMS, VectorizedMCMC, predict, to_arviz


def line(x, y=None):
    slope = pyro.sample("slope", dist.Normal(0.0, 5.0))
    noise = pyro.sample("noise", dist.HalfNormal(2.0))
    with pyro.plate("row", len(x)):
        pyro.sample("y", dist.Normal(slope * x, noise), obs=y)


def counts(x, y=None):
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    with pyro.plate("group", 10):
        effect = pyro.sample("effect", dist.Normal(0.0, spread))
    with pyro.plate("row", len(x)):
        pyro.sample("y", dist.Poisson((effect[torch.arange(len(x)) % 10] + x).exp()), obs=y)


def series(x, y=None):
    memory, last = pyro.sample("memory", dist.Uniform(-1.0, 1.0)), 0.0
    for t in range(len(x)):
        given = None if y is None else y[t]
        last = pyro.sample(f"y_{t}", dist.StudentT(4.0, memory * last + x[t]), obs=given)


def time_call(action: Callable, *args, **kwargs) -> float:
    began = time.process_time()
    action(*args, **kwargs)
    return time.process_time() - began


def simulate_data(model: Callable, rows: int) -> tuple[torch.Tensor, torch.Tensor]:
    pyro.set_rng_seed(0)
    x = torch.linspace(-2, 2, rows)
    noisy = 1.5 * x + 0.3 * torch.sin(37 * x)
    return x, torch.poisson(x.exp()) if model is counts else noisy


def predictions() -> None:
    print("| Model | Rows | Fit | Export with predictions | `predict` | `Predictive` | Speed-up |")
    print("| --- | --: | --: | --: | --: | --: | --: |")
    for model, rows in ((line, 30), (series, 30), (counts, 200), (line, 1000), (counts, 10_000)):
        x, y = simulate_data(model, rows)
        mcmc = VectorizedMCMC(HAMS(model), 1000, seed=0, disable_progbar=True)
        fit = [time_call(mcmc.run, x, y) for _ in range(2)][-1]
        export = median(time_call(to_arviz, mcmc, posterior_predictive=True) for _ in range(3))
        ours = median(time_call(predict, mcmc, x + 1) for _ in range(3))
        theirs = time_call(Predictive(model, mcmc.get_samples()), x + 1)
        times = " | ".join(f"{each:.2g}" for each in (fit, export, ours, theirs))
        print(f"| `{model.__name__}` | {rows:,} | {times} | {theirs / ours:.0f} |")


def short_runs() -> None:
    """Many scripts spell out jit_compile=False, which is NUTS's default."""
    times: dict[type, list[float]] = {HAMS: [], NUTS: []}
    x, y = simulate_data(line, 30)
    for seed in range(5):
        for kernel, found in times.items():
            pyro.set_rng_seed(seed)
            mcmc = MCMC(kernel(line, jit_compile=False), 100, disable_progbar=True)
            found.append(time_call(mcmc.run, x, y))
    for kernel, found in times.items():
        print(f"{kernel.__name__}, 100 draws, by seed:", *(f"{each:.2f}" for each in found))


def timed_checks() -> None:
    """These checks of the tests' cases compare times, so the tests leave them out."""
    sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
    from cases import applied_faults as faults

    for check in (
        faults.a_markov_loop_is_not_dominated_by_its_audit,
        faults.the_potential_is_as_quick_as_that_of_nuts,
        faults.a_write_through_a_mask_is_as_quick_as_where,
    ):
        print(check.__name__, *check())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    predictions()
    short_runs()
    timed_checks()
