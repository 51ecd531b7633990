"""Measure one sampler on one workload, and write the figures to a JSON file."""

import importlib
import json
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from samplers import SAMPLERS, WITHOUT_TORCH

_SHORT_SCRIPT = (
    10.0  # Seconds. A longer one is all sampling, so a second call would show nothing new.
)


def workloads_in(more: Sequence[str]) -> dict[str, Callable[[], Any]]:
    """This folder's workloads, and those of files that have ``NAMES`` and ``load(name)``."""
    from workloads import WORKLOADS

    found = dict(WORKLOADS)
    for path in map(Path, more):
        if not path.is_file():
            sys.exit(f"--workloads-file: there is no file at {path}")
        sys.path.append(str(path.parent))
        module = importlib.import_module(path.stem)
        found |= {name: partial(module.load, name) for name in getattr(module, "NAMES", ())}
    return found


def extras_in(more: Sequence[str], name: str) -> tuple[Any, Callable[[dict], dict]]:
    """From the files' ``PROGRAMS`` and ``judged``: a Stan program, and what is identified."""
    modules = [importlib.import_module(Path(path).stem) for path in more]
    programs = [m.PROGRAMS[name] for m in modules if name in getattr(m, "PROGRAMS", ())]
    judges = [partial(m.judged, name) for m in modules if hasattr(m, "judged")]
    return next(iter(programs), None), next(iter(judges), dict)


def for_stan(workload: Any, program: Any) -> Any:
    import pyro

    if program is None:
        sys.exit("No --workloads-file has a Stan program for this workload.")
    trace = pyro.poutine.trace(workload.model).get_trace(*workload.args)
    sites = pyro.poutine.util.prune_subsample_sites(trace).stochastic_nodes
    return SimpleNamespace(arrays=workload.arrays, stan=program, sites=sites)


def statistics(draws: dict[str, Any]) -> dict[str, Any]:
    """The least bulk ESS of draws and squared deviations, and each coordinate's moments."""
    import arviz as az

    sites = [np.asarray(draws[name]) for name in sorted(draws)]
    series = np.concatenate([site.reshape(*site.shape[:2], -1) for site in sites], -1)
    series = series[..., series.std((0, 1)) > 0]
    squares = (series - series.mean((0, 1))) ** 2
    result: dict[str, Any] = {}
    for name, values in (("mean", series), ("variance", squares)):
        sizes = np.array([az.ess(column) for column in np.moveaxis(values, -1, 0)])
        result["ess"] = min(result.get("ess", np.inf), float(sizes.min()))
        result[name] = values.mean((0, 1)).tolist()
        result[f"{name}_error"] = (values.std((0, 1)) / np.sqrt(sizes)).tolist()
    several = len(series) > 1
    result["r_hat"] = (
        max(float(az.rhat(c)) for c in np.moveaxis(series, -1, 0)) if several else None
    )
    return result


def measure(name: str, sampler: str, draws: int, seed: int, more: Sequence[str]) -> dict[str, Any]:
    """Time a script from before its library is imported. Making the data is left out."""
    began = time.perf_counter()
    make = workloads_in(more)[name]  # This imports torch and Pyro.
    imports = 0.0 if sampler in WITHOUT_TORCH else time.perf_counter() - began
    program, judged = extras_in(more, name)
    workload = for_stan(make(), program) if sampler == "stan" else make()

    def timed_call() -> tuple[float, Any]:
        began = time.perf_counter()
        result = SAMPLERS[sampler](workload, draws, seed)
        return time.perf_counter() - began, result

    seconds, result = timed_call()
    repeats = sampler in ("hams", "hams-pyro") and seconds < _SHORT_SCRIPT
    times = {"seconds": imports + seconds, "second_call": timed_call()[0] if repeats else None}
    found = judged({site: np.asarray(values) for site, values in result.draws.items()})
    return {**times, "gradients": result.gradients(), **statistics(found)}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, sampler, draws, seed, output, *more = sys.argv[1:]
    figures = measure(name, sampler, int(draws), int(seed), more)
    Path(output).write_text(
        json.dumps({"workload": name, "sampler": sampler, "draws": int(draws), **figures})
    )
