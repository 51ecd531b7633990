"""Measure one sampler on one workload, in a new process."""

import compileall
import importlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from samplers import CHAINS, ONE_CHAIN, SAMPLERS, WITHOUT_TORCH

THIS_CHECKOUT = Path(__file__).resolve().parents[2]
_SHORT_SCRIPT = 10.0  # Seconds. A longer one is all sampling: a second call would show no more.


class Task(NamedTuple):
    workload: str
    sampler: str
    draws: int = 1000
    seed: int = 0
    time_limit: float = 0.0  # Seconds of the script. Zero is none.
    checkout: str = str(THIS_CHECKOUT)  # It holds the ``pyro_hams`` that is timed.
    files: Sequence[str] = ()
    times_second_call: bool = True


def measure_task(task: Task) -> dict[str, Any]:
    """The task's figures, or ``CalledProcessError``.

    A sampler that is stopped is credited with independent draws, all of them, at that moment.
    """
    # An installed package has its bytecode, so a fresh checkout should not pay for it.
    compileall.compile_dir(Path(task.checkout, "pyro_hams"), quiet=2)
    paths = os.pathsep.join(filter(None, [task.checkout, os.environ.get("PYTHONPATH")]))
    names = {"workload": task.workload, "sampler": task.sampler, "draws": task.draws}
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "figures.json")
        command = [sys.executable, __file__, json.dumps(task), output]
        done = subprocess.run(command, env={**os.environ, "PYTHONPATH": paths})
        if done.returncode == -signal.SIGALRM:
            credit = task.draws * (1 if task.sampler in ONE_CHAIN else CHAINS)
            return {**names, "stopped": True, "seconds": task.time_limit, "ess": credit}
        done.check_returncode()
        return {**names, "stopped": False, **json.loads(output.read_text())}


def _import_files(files: Sequence[str]) -> list[Any]:
    for path in map(Path, files):
        if not path.is_file():
            sys.exit(f"--workloads-file: there is no file at {path}")
        sys.path.append(str(path.parent))
    return [importlib.import_module(Path(path).stem) for path in files]


def find_workloads(files: Sequence[str]) -> dict[str, Callable[[], Any]]:
    """This folder's workloads. Files with ``NAMES`` and ``load(name)`` add or replace some."""
    from workloads import GENERATED, WORKLOADS

    found = WORKLOADS | GENERATED
    for module in _import_files(files):
        found |= {name: partial(module.load, name) for name in getattr(module, "NAMES", ())}
    return found


def find_extras(files: Sequence[str], name: str) -> tuple[Any, Callable[[dict], dict]]:
    """A Stan program, and what is identified. The files' ``PROGRAMS`` and ``judged`` go first."""
    import workloads

    modules = _import_files(files)
    programs = [m.PROGRAMS.get(name) for m in (*modules, workloads) if hasattr(m, "PROGRAMS")]
    judges = [m for m in modules if hasattr(m, "judged") and name in getattr(m, "NAMES", [name])]
    return next(filter(None, programs), None), partial([*judges, workloads][0].judged, name)


def prepare_for_stan(workload: Any, program: Any) -> Any:
    import pyro

    if program is None:
        sys.exit("This workload has no Stan program. Give it one in a --workloads-file's PROGRAMS.")
    trace = pyro.poutine.trace(workload.model).get_trace(*workload.args)
    sites = pyro.poutine.util.prune_subsample_sites(trace).stochastic_nodes
    return SimpleNamespace(arrays=workload.arrays, stan=program, sites=sites)


def summarize_draws(draws: dict[str, Any]) -> dict[str, Any]:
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


def _measure_here(task: Task) -> dict[str, Any]:
    """Time a script from before its library is imported. Making the data is left out."""
    began = time.perf_counter()
    make = find_workloads(task.files)[task.workload]  # This imports torch and Pyro.
    imports = 0.0 if task.sampler in WITHOUT_TORCH else time.perf_counter() - began
    program, judged = find_extras(task.files, task.workload)
    takes_stan = task.sampler == "stan" or (task.sampler == "nutpie" and program is not None)
    workload = prepare_for_stan(make(), program) if takes_stan else make()

    def time_call() -> tuple[float, Any]:
        began = time.perf_counter()
        result = SAMPLERS[task.sampler](workload, task.draws, task.seed)
        return time.perf_counter() - began, result

    # The alarm ends the process even inside native code. At zero it is off.
    signal.setitimer(signal.ITIMER_REAL, task.time_limit and max(task.time_limit - imports, 1e-3))
    seconds, result = time_call()
    signal.setitimer(signal.ITIMER_REAL, 0)
    package = sys.modules.get("pyro_hams")
    if package and not Path(package.__file__).is_relative_to(task.checkout):
        sys.exit(f"Python imported {package.__file__}, which is not in {task.checkout}.")
    repeats = task.sampler in ("hams", "hams-pyro") and seconds < _SHORT_SCRIPT
    repeats &= task.times_second_call
    times = {"seconds": imports + seconds, "second_call": time_call()[0] if repeats else None}
    found = judged({site: np.asarray(values) for site, values in result.draws.items()})
    return {**times, "gradients": result.gradients(), **summarize_draws(found)}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    Path(sys.argv[2]).write_text(json.dumps(_measure_here(Task(*json.loads(sys.argv[1])))))
