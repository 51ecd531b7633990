"""What the BoTorch and GPyTorch examples share: their options, and a report on a run."""

import argparse
import time

import torch
from pyro.ops.stats import effective_sample_size


def options(description: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--nuts", action="store_true", help="use Pyro's NUTS instead of HAMS")
    parser.add_argument("--small", action="store_true", help="make a short run")
    parser.add_argument("--seed", type=int, default=0, help="of the sampler; the data are fixed")
    return parser.parse_args()


def run_and_report(mcmc, *data) -> None:
    start = time.perf_counter()
    mcmc.run(*data)
    seconds = time.perf_counter() - start
    draws = torch.cat([v.reshape(len(v), -1) for v in mcmc.get_samples().values()], -1)
    # Ranks tame heavy tails, and squares show a chain that only overshoots its mean.
    scores = torch.special.ndtri((draws.argsort(0).argsort(0) + 0.5) / len(draws)).double()
    size = float(effective_sample_size(torch.cat([scores, scores.square()], -1)[None]).min())
    print(f"{size:.0f} effective draws in {seconds:.1f} s: {size / seconds:.2f} a second")
    if path := mcmc.diagnostics().get("execution path"):
        print("Execution path:", *filter(None, path["chain 0"].values()))
