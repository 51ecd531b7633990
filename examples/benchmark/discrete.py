"""Time whole scripts on variable selection: HAMS beside NumPyro's DiscreteHMCGibbs.

Each measurement is a new process, timed from before its library is imported, with four chains of
1,000 warm-up and 1,000 kept draws in float64. Use an idle machine.
"""

import argparse
import json
import signal
import subprocess
import sys
import time
import warnings
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np
from convergence import Run, run_until_converged
from measure import summarize_draws

CHAINS, WARMUP = 4, 1000
LARGEST_DISAGREEMENT = 5.0  # In standard errors, over some hundreds of moments


def simulate_data(switches: int, rows: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Correlated inputs, of which the first three matter, and evenly spread normal noise."""
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(rows, switches)) + 0.5 * generator.normal(size=(rows, 1))
    noise = [NormalDist().inv_cdf(row * 0.6180339887 % 1) for row in range(1, rows + 1)]
    return x, x[:, :3] @ [0.55, -0.6, 0.4] + noise


def hams(x: np.ndarray, y: np.ndarray, draws: int, seed: int) -> dict[str, Any]:
    import pyro
    import pyro.distributions as dist
    import torch

    from pyro_hams import HAMS, VectorizedMCMC

    def selection(x, y):
        with pyro.plate("inputs", x.shape[1]):
            is_in = pyro.sample("is_in", dist.Bernoulli(0.3))
            slopes = pyro.sample("slopes", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(x @ (is_in * slopes), 1.0), obs=y)

    torch.set_default_dtype(torch.float64)
    mcmc = VectorizedMCMC(
        HAMS(selection), draws, WARMUP, num_chains=CHAINS, seed=seed, disable_progbar=True
    )
    mcmc.run(torch.from_numpy(x), torch.from_numpy(y))
    return mcmc.get_samples(group_by_chain=True)


def numpyro_gibbs(x: np.ndarray, y: np.ndarray, draws: int, seed: int, **options: Any) -> Any:
    import numpyro

    numpyro.set_host_device_count(CHAINS)
    numpyro.enable_x64()
    import jax
    import numpyro.distributions as dist
    from numpyro.infer import MCMC, NUTS, DiscreteHMCGibbs

    def selection(x, y):
        with numpyro.plate("inputs", x.shape[1]):
            is_in = numpyro.sample("is_in", dist.Bernoulli(0.3))
            slopes = numpyro.sample("slopes", dist.Normal(0.0, 1.0))
        with numpyro.plate("rows", len(y)):
            numpyro.sample("y", dist.Normal(x @ (is_in * slopes), 1.0), obs=y)

    kernel = DiscreteHMCGibbs(NUTS(selection), **options)
    mcmc = MCMC(kernel, num_warmup=WARMUP, num_samples=draws, num_chains=CHAINS, progress_bar=False)
    mcmc.run(jax.random.key(seed), x, y)
    return jax.block_until_ready(mcmc.get_samples(group_by_chain=True))


SAMPLERS = {
    "hams": hams,
    "numpyro": numpyro_gibbs,
    "numpyro-modified": lambda *given: numpyro_gibbs(*given, modified=True),
}


def measure_here(
    sampler: str, switches: int, rows: int, seed: int, draws: int, time_limit: float
) -> Run:
    x, y = simulate_data(switches, rows, seed)
    signal.setitimer(signal.ITIMER_REAL, time_limit)  # At zero the alarm is off.
    began = time.perf_counter()
    samples = SAMPLERS[sampler](x, y, draws, seed)
    seconds = time.perf_counter() - began
    signal.setitimer(signal.ITIMER_REAL, 0)
    samples = {name: np.asarray(values, float) for name, values in samples.items()}
    # A switch that never moves has no moments, which would put two samplers' lists out of step. So
    # only the slopes are compared.
    whole, slopes = summarize_draws(samples), summarize_draws({"slopes": samples["slopes"]})
    return slopes | {"seconds": seconds, "ess": whole["ess"], "r_hat": whole["r_hat"]}


def measure_attempt(
    sampler: str, switches: int, rows: int, seed: int, draws: int, time_limit: float
) -> Run:
    """Measure in a new process. A stopped sampler is credited with all its draws."""
    names = {"workload": switches, "sampler": sampler, "draws": draws}
    task = json.dumps([sampler, switches, rows, seed, draws, time_limit])
    done = subprocess.run([sys.executable, __file__, "--measure", task], stdout=subprocess.PIPE)
    if done.returncode == -signal.SIGALRM:
        return names | {"stopped": True, "seconds": time_limit, "ess": CHAINS * draws}
    done.check_returncode()
    return names | {"stopped": False} | json.loads(done.stdout)


def compare_samplers(args: argparse.Namespace) -> bool:
    """Print the first sampler's speed-up over each other one, and return whether they agree."""
    # This imports torch, which a measuring process must not do before its clock starts.
    from report import describe_outcome, describe_speed_up, disagreement, speed_up

    def measure(sampler: str, switches: int) -> Run:
        attempt = partial(measure_attempt, sampler, switches, args.rows, args.seed)
        return run_until_converged(attempt, args.draws, args.time_limit, sampler != "hams")

    print("| Switches | Sampler | Seconds (ESS) | The first's speed-up |")
    print("| --: | --- | --: | --: |")
    gaps = []
    for switches in args.switches:
        first, *others = (measure(sampler, switches) for sampler in args.samplers)
        gaps += [disagreement(first, other) or 0 for other in others]
        for run in (first, *others):
            factor = "" if run is first else describe_speed_up(speed_up(first, [run]))
            print(f"| {switches} | {run['sampler']} | {describe_outcome(run)} | {factor} |")
    return all(gap <= LARGEST_DISAGREEMENT for gap in gaps)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--switches", type=int, nargs="*", default=[10, 100])
    parser.add_argument("--rows", type=int, default=40)
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=["hams", "numpyro"])
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--time-limit", type=float, default=120, help="as for run.py")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        warnings.simplefilter("ignore")
        print(json.dumps(measure_here(*json.loads(args.measure))))
    elif not compare_samplers(args):
        sys.exit(
            f"The samplers disagree on a posterior, by over {LARGEST_DISAGREEMENT} standard errors."
        )
