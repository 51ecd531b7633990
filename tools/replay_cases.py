"""The seeded runs that ``replay.py`` compares. Together they reach every part of the package.

They use only public names, so that any checkout can run them.
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC

import pyro_hams

ROOT = Path(__file__).resolve().parents[1]
sys.path += [str(ROOT / folder) for folder in ("tests", "tests/reparam", "examples")]

import gated_posteriors  # noqa: E402
import latent_field_models as fields  # noqa: E402
from benchmark.workloads import WORKLOADS  # noqa: E402
from run import version_3_cases as stored  # noqa: E402


class Case(NamedTuple):
    load: Callable  # It returns the model and its arguments, in torch's default dtype.
    dtype: torch.dtype = torch.float64
    uses_pyros_driver: bool = False
    kernel: str = "HAMS"
    kernel_options: tuple = ()
    warmup: int = 300
    export_options: tuple = ()

    def run(self):
        torch.set_default_dtype(self.dtype)
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        model, args = self.load()
        kernel = getattr(pyro_hams, self.kernel)(model, **dict(self.kernel_options))
        driver = MCMC if self.uses_pyros_driver else pyro_hams.VectorizedMCMC
        mcmc = driver(kernel, min(self.warmup, 200), self.warmup, disable_progbar=True)
        mcmc.run(*args)
        return mcmc


def load_workload(name):
    workload = WORKLOADS[name]()
    return workload.model, workload.args


def make_case(model, **options):
    return Case(lambda: (model, ()), **options)


def two_modes():
    x = pyro.sample("x", dist.Normal(0.0, 3.0))
    pyro.sample("y", dist.Normal(x.square(), 0.3), obs=torch.tensor(2.0))


def hidden_markov():
    means, state = pyro.sample("means", dist.Normal(torch.arange(2.0), 0.3).to_event(1)), 0
    for day in pyro.markov(range(6)):
        state = pyro.sample(f"state_{day}", dist.Categorical((torch.eye(2) + 0.3)[state]))
        pyro.sample(f"y_{day}", dist.Normal(means[state], 0.5), obs=torch.tensor(day // 3.0))


def matrix_functions():
    rates = pyro.sample("rates", dist.LogNormal(0.0, 0.3).expand([3]).to_event(1))
    matrix = rates.diag() + 0.2
    mean = torch.linalg.matrix_exp(-matrix)[0] + torch.linalg.eigvalsh(matrix) + rates.sort()[0]
    pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=torch.ones(3))


SMALL_MODELS = {
    **{model.__name__: model for model in (case.model for case in stored.CASES.values())},
    **{model.__name__: model for model in (two_modes, hidden_markov, matrix_functions)},
    "late_drift": gated_posteriors.CASES["beginning late"].model,
    "restarted_series": gated_posteriors.CASES["restarted"].model,
    "branch": fields.with_a_branch,
    "varying_slopes": partial(fields.varying_slopes, "scale_tril"),
    "dropped_blocks": partial(fields.crossed_table, 40, 30),
    "latent_process": partial(fields.process, "non-centred", 44),
    "lattice": partial(fields.on_a_lattice, "pairs", 6),
    "horseshoe": fields.horseshoe,
    "padded": partial(fields.padded, "mask"),
}
PREDICTIVE = (("posterior_predictive", True), ("prior", True))
IN_PYTHON = (("jit_compile", False), ("steps_per_draw", 2))
CASES = {
    **{name: make_case(model) for name, model in SMALL_MODELS.items()},
    **{
        f"{name}, float32, Pyro's driver": make_case(
            SMALL_MODELS[name],
            dtype=torch.float32,
            uses_pyros_driver=True,
            export_options=PREDICTIVE,
        )
        for name in ("centred", "trend", "switches", "hidden_markov", "padded")
    },
    **{kernel: make_case(stored.ring, kernel=kernel) for kernel in ("HAMSB", "BAOAB", "ABOBA")},
    "low rank": make_case(
        stored.chain_of_normals, kernel_options=(("preconditioner", "low_rank"),)
    ),
    "in Python": make_case(
        stored.centred, uses_pyros_driver=True, kernel_options=IN_PYTHON, warmup=8
    ),
    **{name: Case(partial(load_workload, name)) for name in ("volatility", "logistic")},
    # Its rows are merged. A log-likelihood for each of them would take gigabytes.
    "survey": Case(partial(load_workload, "survey"), export_options=(("log_likelihood", False),)),
}
