"""What the BoTorch, GPyTorch and sbi examples share: their options, and a report on a run."""

import argparse
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from pyro.ops.stats import effective_sample_size
from torch import Tensor


def parse_options(description: str, rival: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--rival", "--nuts", action="store_true", help=f"use {rival} instead of HAMS"
    )
    parser.add_argument("--small", action="store_true", help="make a short run")
    parser.add_argument("--seed", type=int, default=0, help="of the sampler; the data are fixed")
    return parser.parse_args()


def run_and_report(sample: Callable[[], Mapping[str, Any]]) -> dict[str, Tensor]:
    """Time a function that returns ``(chains, draws, ...)`` arrays, and pool their chains."""
    start = time.perf_counter()
    draws = {name: torch.tensor(np.asarray(values)) for name, values in sample().items()}
    seconds = time.perf_counter() - start
    size = estimate_least_ess(torch.cat([v.reshape(*v.shape[:2], -1) for v in draws.values()], -1))
    print(f"{size:.0f} effective draws in {seconds:.1f} s: {size / seconds:.2f} a second")
    return {name: values.flatten(0, 1) for name, values in draws.items()}


def estimate_least_ess(draws: Tensor) -> float:
    # Ranks tame heavy tails, and squares show a chain that only overshoots its mean.
    ranks = draws.flatten(0, 1).argsort(0).argsort(0).double()
    scores = torch.special.ndtri((ranks + 0.5) / len(ranks)).reshape(draws.shape)
    return float(effective_sample_size(torch.cat([scores, scores.square()], -1)).min())


def run_mcmc(mcmc: Any, *data: Any) -> dict[str, Tensor]:
    mcmc.run(*data)
    return mcmc.get_samples(group_by_chain=True)


def print_execution_path(mcmc: Any) -> None:
    print(
        "Execution path:", *filter(None, mcmc.diagnostics()["execution path"]["chain 0"].values())
    )
