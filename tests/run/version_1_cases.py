"""The runs behind ``checkpoints/version-1``, which the first release (3fd8dd5) wrote.

Never write those files with a later one. To add a case, put that release first on ``PYTHONPATH``
and run ``python tests/run/version_1_cases.py NAME``.
"""

import json
import sys
from collections import namedtuple
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from small_models import eight_schools, schools_data

import pyro_hams
from pyro_hams import BAOAB, HAMS, FixedPreconditioner, PaperRule, VectorizedMCMC

FOLDER = Path(__file__).parent / "checkpoints" / "version-1"
KEPT = 4


class Case(NamedTuple):
    kernel: Any
    args: tuple
    options: tuple = ()
    stop_at: int | None = None  # The number of warm-up draws at which the run is interrupted


def gaussian(precision, *ignored):
    x = pyro.sample("x", dist.Normal(precision[0] * 0, 1.0).to_event(1).mask(False))
    pyro.factor("prior", -(x - 1) @ (precision @ (x - 1)) / 2)


def sparse_gaussian(precision):
    gaussian(precision.to_dense())


def angle(precision):
    pyro.sample("x", dist.VonMises(precision[0, 0].new_ones(1), precision[0]).to_event(1))


def many_rows(y, prior_mean=0.0):
    x = pyro.sample("x", dist.Normal(y.new_tensor(prior_mean), 1.0))
    pyro.sample("y", dist.Normal(x, 1.0).expand(y.shape).to_event(1), obs=y)


def chain_precision(size, shared=None, order=None):
    """Neighbours are coupled, and everything to the coordinate ``shared``."""
    differences = torch.eye(size).diff(dim=0)
    precision = 4 * differences.T @ differences + torch.eye(size)
    if shared is not None:
        around = torch.eye(size + 1)
        local = around[torch.arange(size + 1) != shared]
        offsets = local - around[shared]
        precision = offsets.T @ precision @ offsets + around[shared].diag()
    return precision if order is None else precision[order][:, order]


def cases():
    small, interleaved = chain_precision(5), torch.arange(20) * 7 % 20
    star = torch.eye(13)[1:] - torch.eye(13)[0]
    bands = [small.diagonal(), small.diagonal(1)]
    fixed = FixedPreconditioner
    rows = namedtuple("rows", "first second")(np.arange(3), np.float32(0.5))
    extras = {"b": [rows, None, "text"], "a": (torch.Size([2]), True, 1.5, torch.arange(3).sort())}
    starts = (("initial_params", {"x": torch.ones(2, 5)}),)

    def run(precision, preconditioner, *extras, **options):
        return Case(HAMS(gaussian, preconditioner=preconditioner, **options), (precision, *extras))

    def schools(stop_at):
        return Case(HAMS(eight_schools, keep_warmup=True), (*schools_data(), True), (), stop_at)

    return {
        "identity": run(small, "identity"),
        "diagonal": run(small, "diagonal", tuner=PaperRule()),
        "dense": run(small, "dense", extras, keep_momentum=True)._replace(options=starts),
        "low-rank": run(chain_precision(12), "low_rank"),
        "banded": run(chain_precision(20), "banded"),
        "banded-levels": run(chain_precision(84), "banded"),
        "banded-globals": run(chain_precision(20, shared=20), "banded"),
        "banded-runs": run(chain_precision(20, shared=7), "banded"),
        "banded-order": run(chain_precision(20, order=interleaved), "banded"),
        "banded-globals-only": run(star.T @ star + torch.eye(13), "banded"),
        "fixed-diagonal": run(small, fixed.from_precision(small.diagonal())),
        "fixed-dense": run(small, fixed.from_covariance(small.inverse())),
        "fixed-triangular": run(small, fixed.from_precision(small)),
        "fixed-banded": run(small, fixed.from_banded_precision(bands)),
        "float32": Case(HAMS(gaussian), (small.float(),)),
        "sparse-data": Case(BAOAB(sparse_gaussian, jit_compile=False), (small.to_sparse(),)),
        "angle": Case(HAMS(angle), (torch.tensor([[1e4]]),)),  # It now has other coordinates.
        "many-rows": Case(HAMS(many_rows), ((torch.arange(100_000) % 5 - 2).float(),)),
        "hierarchy-finished": schools(None),
        "hierarchy-warmup": schools(12),
    }


def sample(case, path, draws):
    options = {"num_chains": 2, "seed": 5, "checkpoint": path, **dict(case.options)}
    mcmc = VectorizedMCMC(case.kernel, draws, 40, **options)
    mcmc.run(*case.args)
    return mcmc


def probe_rows(dim):
    return torch.arange(1.0, dim + 1).sin()[None]


def write(name):
    from pyro_hams.driver import checkpoint
    from pyro_hams.sampler import Sampler

    assert checkpoint.VERSION == 1, "Only the first release may write these files"
    case, advance = cases()[name], Sampler.advance

    def interrupting(sampler, state, most_draws):
        if case.stop_at and state.draws >= case.stop_at:
            raise KeyboardInterrupt
        return advance(sampler, state, most_draws)

    checkpoint.SECONDS_BETWEEN_SAVES, Sampler.advance = 1e9, interrupting
    mcmc = sample(case, FOLDER / name, KEPT)
    Sampler.advance = advance
    tuned = pyro_hams.tuned_settings(mcmc).preconditioner
    mapped = tuned._map.forward(probe_rows(tuned.dim).to(case.args[0].dtype))
    (FOLDER / f"{name}.json").write_text(json.dumps(mapped[0].tolist()) + "\n")


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    for name in sys.argv[1:]:
        write(name)
