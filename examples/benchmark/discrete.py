"""Time whole scripts on variable selection: HAMS beside NumPyro's DiscreteHMCGibbs.

Each measurement is a new process, timed from before its library is imported, with four chains of
1,000 warm-up and 1,000 kept draws in float64. Use an idle machine.
"""

import argparse
import json
import subprocess
import sys
import time
import warnings
from statistics import NormalDist
from typing import Any

import numpy as np

CHAINS, WARMUP = 4, 1000
LARGEST_DISAGREEMENT = 5.0  # In standard errors, over some hundreds of means
LARGEST_R_HAT = 1.05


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


def measure_sampler(
    sampler: str, switches: int, rows: int, draws: int, seed: int
) -> dict[str, Any]:
    x, y = simulate_data(switches, rows, seed)
    began, worked = time.perf_counter(), time.process_time()
    samples = SAMPLERS[sampler](x, y, draws, seed)
    times = {"seconds": time.perf_counter() - began, "cpu": time.process_time() - worked}
    from measure import summarize_draws

    # Statistics leave out an entry that is constant, which would put the two tables out of step.
    samples = {name: np.asarray(values, float) for name, values in samples.items()}
    return {**times, **summarize_draws(samples), "slopes": summarize_draws({"": samples["slopes"]})}


def compute_disagreement(first: dict[str, Any], second: dict[str, Any]) -> float:
    gaps = np.subtract(first["mean"], second["mean"])
    return float(np.abs(gaps / np.hypot(first["mean_error"], second["mean_error"])).max())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--switches", type=int, nargs="*", default=[10, 100])
    parser.add_argument("--rows", type=int, default=40)
    parser.add_argument("--samplers", nargs="*", choices=SAMPLERS, default=["hams", "numpyro"])
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        warnings.simplefilter("ignore")
        task = args.switches[0], args.rows, args.draws, args.seed
        print(json.dumps(measure_sampler(args.measure, *task)))
        sys.exit()

    print(
        "| Switches | Sampler | Seconds | CPU seconds | Least ESS | R-hat | ESS a second | Notes |"
    )
    print("| --: | --- | --: | --: | --: | --: | --: | --- |")
    worst = 0.0
    for switches in args.switches:
        first: dict[str, Any] = {}
        for sampler in args.samplers:
            options = [*sys.argv[1:], "--switches", str(switches), "--measure", sampler]
            found = json.loads(subprocess.check_output([sys.executable, __file__, *options]))
            found["rate"], notes = found["ess"] / found["seconds"], ""
            if first and max(found["r_hat"], first["r_hat"]) > LARGEST_R_HAT:
                notes = "not converged, so no ratio"
            elif first:
                worst = max(worst, gap := compute_disagreement(first["slopes"], found["slopes"]))
                notes = f"{args.samplers[0]} has {first['rate'] / found['rate']:.1f} times this; "
                notes += f"mean slopes within {gap:.1f} standard errors"
            first = first or found
            figures = "{seconds:.1f} | {cpu:.1f} | {ess:.0f} | {r_hat:.3f} | {rate:.1f}"
            print(f"| {switches} | {sampler} | {figures.format(**found)} | {notes} |", flush=True)
    if worst > LARGEST_DISAGREEMENT:
        sys.exit("The samplers disagree on a posterior: see the last column.")
