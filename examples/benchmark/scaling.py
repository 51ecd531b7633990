"""How cost grows with the length of a series and with the number of chains."""

import argparse
import resource
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from statistics import median
from types import SimpleNamespace
from typing import Any

import psutil
import torch
import workloads
from measure import summarize_draws
from pyro.infer import MCMC, NUTS

from pyro_hams import HAMS, VectorizedMCMC


def time_run(
    workload: Any, draws: int, kernel: dict | None = None, **options: Any
) -> tuple[float, Any]:
    options = {"warmup_steps": 1000, "seed": 0, "disable_progbar": True, **options}
    mcmc = VectorizedMCMC(HAMS(workload.model, **(kernel or {})), draws, **options)
    began = time.perf_counter()
    mcmc.run(*workload.args)
    return time.perf_counter() - began, mcmc


def length() -> None:
    for size in (1000, 10_000):
        workload = workloads.volatility(size)
        seconds, mcmc = [time_run(workload, 1000) for _ in range(2)][-1]
        ess = summarize_draws(mcmc.get_samples(group_by_chain=True))["ess"]
        print(
            f"volatility({size}): {seconds:.2f} s, ESS {ess:.0f}, {1e3 * seconds / ess:.2f} ms each"
        )


def memory() -> None:
    seconds, mcmc = time_run(workloads.volatility(100_000), 200, warmup_steps=None)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    # Every 200th coordinate: all of them would take longer than the run.
    ess = summarize_draws({"x": mcmc.get_samples(group_by_chain=True)["x"][..., ::200]})["ess"]
    print(f"volatility(100000): {seconds:.0f} s, peak {peak / 1e9:.2f} GB, ESS {ess:.0f}")


def chains() -> None:
    for count in (4, 256):
        # The difference between two lengths of run leaves out set-up and warm-up.
        short, long = (
            min(
                time_run(
                    workloads.schools(),
                    draws,
                    {"steps_per_draw": 50},
                    num_chains=count,
                    warmup_steps=100,
                )[0]
                for _ in range(3)
            )
            for draws in (20, 420)
        )
        print(f"schools, {count} chains: {1e6 * (long - short) / (400 * 50):.1f} µs a step")


def checkpoint() -> None:
    workload, kernel = workloads.volatility(), {"steps_per_draw": 20}
    time_run(workload, 10, kernel)
    pairs = []
    for _ in range(5):  # In turn, since the machine's speed drifts by more than saving costs.
        with tempfile.TemporaryDirectory() as folder:
            pairs.append(
                [time_run(workload, 8000, kernel, checkpoint=p)[0] for p in (None, folder)]
            )
        print("{:.1f} s without a checkpoint, {:.1f} s with one".format(*pairs[-1]))
    print(f"Median cost: {median(saved / plain - 1 for plain, saved in pairs):.1%}")


def refit() -> None:
    """One more row of data, in the same process."""
    kernels = {"HAMS": HAMS, "NUTS": lambda model: NUTS(model, jit_compile=True)}
    for name, kernel in kernels.items():
        for rows in (200, 201):
            workload, began = workloads.logistic(rows, columns=5), time.perf_counter()
            MCMC(kernel(workload.model), 1000, 500, disable_progbar=True).run(*workload.args)
        print(f"{name} refits a logistic regression in {time.perf_counter() - began:.2f} s")


def radon() -> None:
    """Fits of the same model to other data in one process, as in cross-validation."""
    workload, seconds = workloads.WORKLOADS["radon"](), []
    for fold in range(11):
        kept = torch.randperm(len(workload.args[0]), generator=torch.manual_seed(fold)) % 10 > 0
        part = SimpleNamespace(model=workload.model, args=[each[kept] for each in workload.args])
        seconds.append(time_run(part, 1000, seed=fold)[0])
    print(f"radon: {seconds[0]:.2f} s at first, and then a median of {median(seconds[1:]):.2f} s")


def fields() -> None:
    """Each field at its own size and at ten times that, in a process of its own."""
    for name, scale in product(workloads.GROUPS["fields"], (1, 10)):
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            print(process.submit(_measure_field, name, scale).result(), flush=True)


def _measure_field(name: str, scale: int) -> str:
    workload, before = workloads.WORKLOADS[name](scale=scale), psutil.Process().memory_info().rss
    # Fixed thinning keeps warm-up short, and its steps joint, so that both sizes do the same work.
    with warnings.catch_warnings(action="ignore"):
        _, mcmc = time_run(
            workload, 40, {"steps_per_draw": 1, "max_tree_depth": 12}, warmup_steps=2
        )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 - before
    diagnostics = mcmc.diagnostics()
    decisions, seconds = (diagnostics[k]["chain 0"] for k in ("warm-up decisions", "seconds spent"))
    assert "reparameterized" in diagnostics["tuned settings"]["chain 0"]
    start, steps = seconds["set-up"] + seconds["start"], decisions[-1]["step"]
    return (
        f"{name} x {scale}: {decisions[0]['reason']}; {start:.1f} s to start, "
        f"{1000 * seconds['windows'] / steps:.1f} ms a step of warm-up, a peak of "
        f"{peak / 1e6:,.0f} MB"
    )


def growth() -> None:
    workload, sizes = workloads.logistic(rows=100_000, columns=5), []

    def hook(kernel: Any, params: Any, stage: str, draw: int) -> None:
        if stage == "Sample" and draw in (500, 2999):
            sizes.append(psutil.Process().memory_info().rss)

    torch.manual_seed(0)
    MCMC(HAMS(workload.model), 3000, 500, hook_fn=hook, disable_progbar=True).run(*workload.args)
    print(f"100,000 observations: memory grew {(sizes[1] - sizes[0]) / 1e6:.1f} MB in 2,500 draws")


if __name__ == "__main__":
    studies = {
        study.__name__: study
        for study in (length, memory, chains, checkpoint, refit, radon, fields, growth)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    studies[parser.parse_args().study]()
