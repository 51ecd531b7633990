"""Time HAMS on a GPU beside its own CPU path, and beside NumPyro's NUTS there if that is installed.

The models are a logistic regression on a million rows, and 256 chains of `returns`. Each
measurement is a new process in float64, timed from after its imports, and stopped at the time
limit.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch
from workloads import WORKLOADS

from pyro_hams import HAMS, VectorizedMCMC
from pyro_hams.check_gpu import summarize_draws

ROOT = Path(__file__).parents[2]
# Each workload has its sizes, its chains, and the draws of each chain.
PLANS = {"big_logistic": ({"rows": 1_000_000}, 16, 200), "returns": ({}, 256, 40)}
SMALL_PLANS = {"big_logistic": ({"rows": 2000}, 4, 200)}
WARMUP = 300


def sample_with_hams(workload, chains, draws, device):
    mcmc = VectorizedMCMC(
        HAMS(workload.model), draws, WARMUP, num_chains=chains, seed=0, disable_progbar=True
    )
    mcmc.run(*(each.to(device) for each in workload.args))
    samples = [each.cpu().numpy() for each in mcmc.get_samples(group_by_chain=True).values()]
    return samples, " ".join(mcmc.diagnostics()["execution path"]["chain 0"].values()).strip()


def sample_with_numpyro(workload, chains, draws, device):
    import jax
    from numpyro.infer import MCMC, NUTS

    jax.config.update("jax_enable_x64", True)
    sizes = {"num_warmup": WARMUP, "num_samples": draws, "num_chains": chains}
    mcmc = MCMC(
        NUTS(workload.numpyro_model), **sizes, chain_method="vectorized", progress_bar=False
    )
    mcmc.run(jax.random.key(0), *workload.arrays)
    return [*map(np.array, mcmc.get_samples(group_by_chain=True).values())], jax.default_backend()


def measure(name, sampler, device, plan):
    sizes, chains, draws = plan
    workload = WORKLOADS[name](**sizes)
    sample = sample_with_hams if sampler == "hams" else sample_with_numpyro
    began = time.perf_counter()
    samples, note = sample(workload, chains, draws, device)
    seconds = time.perf_counter() - began
    flat = [each.reshape(chains, draws, -1) for each in samples]
    spaced = np.concatenate([each[..., :: each.shape[-1] // 100 + 1] for each in flat], -1)
    ess = summarize_draws(torch.from_numpy(spaced).transpose(0, 1).double())[2]
    return {"seconds": seconds, "ess": ess, "ess_per_second": ess / seconds, "path": note}


def measure_in_new_process(name, sampler, device, options):
    command = [
        sys.executable,
        __file__,
        "--one",
        name,
        sampler,
        device,
        *["--small"] * options.small,
    ]
    # JAX would otherwise claim most of the card's memory, which the checks beside it may need.
    environment = {**os.environ, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    try:
        done = subprocess.run(
            command, stdout=subprocess.PIPE, timeout=options.time_limit, env=environment
        )
    except subprocess.TimeoutExpired:
        return {"stopped_after": options.time_limit}
    return (
        {"failed": done.returncode} if done.returncode else json.loads(done.stdout.splitlines()[-1])
    )


def run_checks(options):
    """Run the CUDA tests beside the check command. Return whether both passed in their time."""
    tests = ["pytest", "-q", ROOT / "tests/mcmc/test_cuda.py"]
    check = [
        "pyro_hams.check_gpu",
        "--device",
        options.device,
        "--json",
        options.output / "check.json",
    ]
    limit = ["timeout", str(4 * options.time_limit), sys.executable, "-m"]
    return not any([each.wait() for each in [subprocess.Popen(limit + c) for c in (tests, check)]])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--time-limit", type=int, default=55, help="seconds for each measurement")
    parser.add_argument(
        "--with-checks", action="store_true", help="first run the tests and the check"
    )
    parser.add_argument("--small", action="store_true", help="a quick trial of this script")
    parser.add_argument("--output", type=Path, default=Path("results/gpu"))
    parser.add_argument("--one", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    plans = SMALL_PLANS if options.small else PLANS
    if options.one:
        return print(json.dumps(measure(*options.one, plans[options.one[0]])))
    if options.device.startswith("cuda") and not torch.cuda.is_available():
        parser.exit(2, f"Torch {torch.__version__} finds no GPU.\n")
    options.output.mkdir(parents=True, exist_ok=True)
    has_passed = not options.with_checks or run_checks(options)
    runs = [("hams", options.device), ("hams", "cpu")]
    runs += [("numpyro", options.device)] * bool(find_spec("numpyro"))
    results = {}
    for label in ((name, *run) for name in plans for run in dict.fromkeys(runs)):
        results[" ".join(label)] = found = measure_in_new_process(*label, options)
        print(*label, found, flush=True)
        (options.output / "speed.json").write_text(json.dumps(results, indent=2))
    return int(not has_passed or any("failed" in found for found in results.values()))


if __name__ == "__main__":
    sys.exit(main())
