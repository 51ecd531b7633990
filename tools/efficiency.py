"""Measure effective draws per gradient on a population of models, and compare two measurements.

    python tools/efficiency.py run before.jsonl --checkout ../before --models generated benchmark
    python tools/efficiency.py run after.jsonl --models generated benchmark
    python tools/efficiency.py compare before.jsonl after.jsonl

This judges a change that alters the draws, as ``replay.py`` judges one that must not. It counts
gradients and not seconds, so the machine may be busy. A run appends a line for each model and seed,
and skips those that its file already holds.
"""

import argparse
import json
import sys
import time
import warnings
from copy import copy
from functools import partial
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
# ArviZ is slow on thousands of coordinates, so it gets only those that batch means rank slowest.
SCREENED = 16
# Moments are compared for this many evenly spaced coordinates.
COMPARED = 24


def list_models():
    """Return the groups of models. Each maps a name to a function that loads the model."""
    from benchmark.workloads import WORKLOADS, generated
    from cases import discrete_models, harder_models, third_models, user_models
    from cases.hard_targets import HARD_TARGETS

    modules = user_models, harder_models, third_models, discrete_models
    cases = [case for module in modules for case in module.CASES if case.expect]
    seeds = {"generated": range(30), "held-out": range(200, 240)}
    return {
        **{
            group: {f"generated {seed}": partial(generated.generate, seed) for seed in numbers}
            for group, numbers in seeds.items()
        },
        "benchmark": WORKLOADS,
        "cases": {case.name: partial(copy, case) for case in cases},
        "hard": {name: partial(copy, target) for name, target in HARD_TARGETS.items()},
    }


def compute_least_ess(series):
    """Return the least bulk ESS of ``(chains, draws, coordinates)`` and of their squares."""
    import arviz as az

    sizes = []
    for values in (series, (series - series.mean((0, 1))) ** 2):
        batches = values[:, : values.shape[1] // 25 * 25].reshape(-1, 25, values.shape[2]).mean(1)
        slowest = np.argsort(-batches.var(0) / values.var((0, 1)))[:SCREENED]
        sizes += [float(az.ess(values[..., index])) for index in slowest]
    return float(np.nanmin(sizes))


def measure_error(problem, mcmc):
    """Return the error of a statistic whose mean is known, in Monte Carlo standard errors."""
    import arviz as az

    series = problem.statistic(mcmc.get_samples(group_by_chain=True)).double().numpy()
    return (series.mean() - problem.truth) / float(az.mcse(series).item())


def measure(name, load, seed, draws=1000):
    """Sample one model with four chains and the defaults, and return its figures."""
    import arviz as az
    import pyro
    import torch
    from benchmark.workloads import judged

    from pyro_hams import HAMS, SamplingWarning, VectorizedMCMC

    torch.set_default_dtype(torch.float64)
    pyro.clear_param_store()
    problem, began = load(), time.process_time()
    torch.set_default_dtype(getattr(problem, "dtype", torch.float64))
    kernel = HAMS(problem.model, **getattr(problem, "options", {}))
    mcmc = VectorizedMCMC(kernel, draws, 1000, seed=seed, disable_progbar=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mcmc.run(*problem.args, **getattr(problem, "kwargs", {}))
    seconds, diagnostics = time.process_time() - began, mcmc.diagnostics()
    sites = {site: np.asarray(values) for site, values in mcmc.get_samples(None, True).items()}
    sites = [values for _, values in sorted(judged(name, sites).items())]
    series = np.concatenate([s.reshape(4, draws, -1) for s in sites], -1, dtype=np.float64)
    compared = series[..., np.unique(np.linspace(0, series.shape[2] - 1, COMPARED).astype(int))]
    sizes = np.array([az.ess(column, method="mean") for column in np.moveaxis(compared, -1, 0)])
    decisions, tuned = (
        diagnostics[key]["chain 0"] for key in ("warm-up decisions", "tuned settings")
    )
    return {
        "model": name,
        "seed": seed,
        "ess": compute_least_ess(series[..., series.std((0, 1)) > 0]),
        "sampling_steps": 4 * draws * tuned["steps_per_draw"] * (1 + tuned.get("field_steps", 0)),
        "warmup_steps": 4 * max(decision["step"] for decision in decisions),
        "seconds": seconds,
        "warnings": [str(each.message) for each in caught if each.category is SamplingWarning],
        "error": measure_error(problem, mcmc) if hasattr(problem, "truth") else None,
        "means": compared.mean((0, 1)).tolist(),
        "errors": (compared.std((0, 1)) / np.sqrt(sizes)).tolist(),
        "decisions": [" | ".join(map(str, decision.values())) for decision in decisions],
    }


def read_rows(path):
    rows = map(json.loads, path.read_text().splitlines()) if path.exists() else ()
    return {(row["model"], row["seed"]): row for row in rows}


def run(options):
    sys.path[:0] = [str(options.checkout.resolve()), str(ROOT / "tests"), str(ROOT / "examples")]
    groups, done = list_models(), read_rows(options.output)
    models = {name: load for group in groups.values() for name, load in group.items()}
    if unknown := set(options.models) - set(groups) - set(models):
        sys.exit(f"--models: {sorted(unknown)} are unknown. Choose from {[*groups, *models]}.")
    for name in (each for wanted in options.models for each in groups.get(wanted, [wanted])):
        for seed in (seed for seed in options.seeds if (name, seed) not in done):
            row = measure(name, models[name], seed)
            with options.output.open("a") as file:
                print(json.dumps(row), file=file)


def compute_ratios(before, after):
    """Return the gain in effective draws per step: after warm-up, and with warm-up counted."""
    kept = before["sampling_steps"], after["sampling_steps"]
    whole = kept[0] + before["warmup_steps"], kept[1] + after["warmup_steps"]
    gain = after["ess"] / before["ess"]
    return gain * kept[0] / kept[1], gain * whole[0] / whole[1]


def compare(options):
    before, after = read_rows(options.before), read_rows(options.after)
    if not (shared := [key for key in before if key in after]):
        sys.exit("The two files have no model and seed in common.")
    print(f"{'model':28} seed  sampling  with warm-up  largest shift of a mean (standard errors)")
    ratios = np.array([compute_ratios(before[key], after[key]) for key in shared])
    for key, (kept, whole) in zip(shared, ratios, strict=True):
        old, new = before[key], after[key]
        errors = np.hypot(old["errors"], new["errors"])
        shifts = abs(np.subtract(old["means"], new["means"]))[errors > 0] / errors[errors > 0]
        note = {1: "new warning", -1: "lost warning", 0: ""}[
            bool(new["warnings"]) - bool(old["warnings"])
        ]
        print(
            f"{key[0]:28} {key[1]:4} {kept:9.2f} {whole:13.2f} {max(shifts, default=0):6.1f}", note
        )
    logs = np.log(ratios)
    for label, column in zip(("Sampling", "With warm-up"), logs.T, strict=True):
        error = column.std() / len(column) ** 0.5
        print(
            f"{label}: geometric mean {np.exp(column.mean()):.3f} ± {error:.3f} of {len(logs)} runs"
        )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    commands = parser.add_subparsers(required=True)
    runner, comparer = commands.add_parser("run"), commands.add_parser("compare")
    runner.add_argument("output", type=Path)
    runner.add_argument("--checkout", type=Path, default=ROOT, help="the package to measure")
    runner.add_argument(
        "--models",
        nargs="+",
        default=["generated"],
        help="names of models, or the groups generated, held-out, benchmark, cases and hard",
    )
    runner.add_argument("--seeds", nargs="+", type=int, default=[0])
    runner.set_defaults(command=run)
    comparer.add_argument("before", type=Path)
    comparer.add_argument("after", type=Path)
    comparer.set_defaults(command=compare)
    options = parser.parse_args()
    options.command(options)


if __name__ == "__main__":
    main()
