"""What the checks against the Python model cost a whole script, and whether they raise an alarm.

``checks.py NAME ...`` times these workloads, each in a new process. ``unused`` times a site that
no density uses.
"""

import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from pkgutil import resolve_name
from unittest import mock

import psutil
import pyro
import pyro.distributions as dist
import torch
from workloads import GROUPS, WORKLOADS

from pyro_hams import HAMS, VectorizedMCMC

REPARAM_CHECK = "pyro_hams.run.sampler.find_failing_sites"
CHECKS = (
    "pyro_hams.target.model_potential.ModelPotential.verify_draws",
    "pyro_hams.model.initial_points.is_marginalization_valid",
    REPARAM_CHECK,
)
ALARMS = ("rests on a number", "no longer matches", "gives a wrong density")


def time_the_checks(name: str) -> str:
    spent, failing_sites, imports = [], [], time.time() - psutil.Process().create_time()
    workload = WORKLOADS[name]()

    def wrap_with_timer(path: str) -> Callable:
        check = resolve_name(path)

        def call(*args, **kwargs):
            began = time.perf_counter()
            result = check(*args, **kwargs)
            spent.append(time.perf_counter() - began)
            if path == REPARAM_CHECK:
                failing_sites.extend(result)
            return result

        return call

    began = time.perf_counter()
    mcmc = VectorizedMCMC(HAMS(workload.model), 1000, seed=0, disable_progbar=True)
    with ExitStack() as patches, warnings.catch_warnings(record=True) as caught:
        for check in CHECKS:
            patches.enter_context(mock.patch(check, wrap_with_timer(check)))
        mcmc.run(*workload.args)
    whole = imports + time.perf_counter() - began
    path = mcmc.diagnostics()["execution path"]["chain 0"]["name"]
    alarms = [words for words in ALARMS if any(words in str(each.message) for each in caught)]
    if failing_sites:
        alarms.append("reparameterization dropped")
    return f"| `{name}` | {whole:.1f} | {sum(spent) / whole:.1%} | {path} | {alarms or 'none'} |"


def time_an_unused_site() -> str:
    def time_a_run(is_ranked: bool) -> float:
        def model():
            skill = pyro.sample("skill", dist.Normal(torch.zeros(10), 1.0).to_event(1))
            if is_ranked:
                pyro.deterministic("rank", skill.argsort())

        began = time.process_time()
        VectorizedMCMC(HAMS(model, steps_per_draw=200), 1000, seed=0, disable_progbar=True).run()
        return time.process_time() - began

    time_a_run(False)  # This compiles what the two share.
    return (
        f"An unused site that sorts: {time_a_run(True) / time_a_run(False):.2f} times the CPU time"
    )


if __name__ == "__main__":
    names = [name for each in sys.argv[1:] or GROUPS for name in GROUPS.get(each, [each])]
    if unknown := set(names) - {*WORKLOADS, "unused"}:
        sys.exit(f"Unknown {sorted(unknown)}; choose from {[*GROUPS, *WORKLOADS, 'unused']}")
    if len(names) == 1:
        print(time_an_unused_site() if names == ["unused"] else time_the_checks(*names))
    else:
        print("| Workload | Seconds | In checks | Path | Alarms |\n| --- | --: | --: | --- | --- |")
        sys.stdout.flush()
        for name in names:
            subprocess.run([sys.executable, __file__, name], check=True)
