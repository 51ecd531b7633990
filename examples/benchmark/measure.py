"""Measure one sampler on one workload, and write the figures to a JSON file."""

import importlib.util
import json
import sys
import time
import warnings
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from samplers import SAMPLERS

_LONG_CALL, _OUR_LONG_CALL = 30.0, 120.0  # Compiling is a small share of these.


def load_workloads(path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location("workloads", path)
    if not path.is_file() or spec is None or spec.loader is None:
        sys.exit(f"There is no workloads file at {path}; pass --workloads-file.")
    module = sys.modules["workloads"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def statistics(draws: dict[str, Any]) -> dict[str, Any]:
    """The least bulk ESS of draws and squared deviations, and each coordinate's moments."""
    import arviz as az

    sites = [np.asarray(draws[name]) for name in sorted(draws)]
    series = np.concatenate([site.reshape(*site.shape[:2], -1) for site in sites], -1)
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


def measure(workload: Any, sampler: str, draws: int, seed: int) -> dict[str, Any]:
    """Time the second of two identical calls. A long call is made only once."""
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        result = SAMPLERS[sampler](workload, draws, seed)
        seconds.append(time.perf_counter() - began)
        if seconds[0] > (_OUR_LONG_CALL if sampler.startswith("hams") else _LONG_CALL):
            break
    times = {"first_seconds": seconds[0], "seconds": seconds[-1]}
    return {**times, "gradients": result.gradients(), **statistics(result.draws)}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    workloads_file, name, sampler, draws, seed, output = sys.argv[1:]
    workload = load_workloads(Path(workloads_file)).WORKLOADS[name]()
    figures = measure(workload, sampler, int(draws), int(seed))
    Path(output).write_text(
        json.dumps({"workload": name, "sampler": sampler, "draws": int(draws), **figures})
    )
