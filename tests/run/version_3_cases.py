"""The runs behind ``checkpoints/version-3``, which the third release (86ba7d4) wrote.

Never write those files with a later one, and never change a model here. To add a case, put that
release and ``tests`` on ``PYTHONPATH`` and run ``python tests/run/version_3_cases.py NAME``.
"""

import pickle
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from run.version_2_cases import centred, gamma, normal, plain, series, wiggle

from pyro_hams import HAMS, VectorizedMCMC, tuned_settings

FOLDER = Path(__file__).parent / "checkpoints" / "version-3"
KEPT, WARMUP = 4, 150


class Case(NamedTuple):
    model: Callable
    stop_at: int | None = None  # The run is interrupted after this many draws, warm-up's included.
    dtype: torch.dtype = torch.float64
    preconditioner: str = "auto"
    reparameterize: bool = True
    tuned_by: str | None = None  # The run is given the preconditioner of this other case.


def observe(mean, y, noise=0.5):
    pyro.sample("y", dist.Normal(mean, noise).to_event(y.dim()), obs=y)


def trend():
    steps = pyro.sample("steps", dist.HalfNormal(0.3).expand([2]).to_event(1))
    slope = (steps[0] * normal("bends", 20)).cumsum(0)
    observe((slope + steps[1] * normal("moves", 20)).cumsum(0), series(20))


def rectified_walk():
    """The third release could not reach a negative strength."""
    strength = normal("strength", scale=0.3)
    observe((strength.relu() * normal("moves", 20)).cumsum(0), 0.5 * wiggle(20))


def selected_effects():
    """The third release fitted a term to this ``where``, and later ones read it as a weight."""
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    effects = normal("effects", 8)
    observe(torch.where(spread > 0.5, spread * effects, 0.5 * effects), wiggle(8))


def chain_of_normals():
    x = normal("x", 80)
    pyro.factor("links", -8 * x.diff().square().sum())


def ring():
    """It is curved enough to need trajectories."""
    x = normal("x", 3)
    pyro.factor("ring", -(((x.norm() - 1) / 0.03) ** 2) / 2)


def sparse_shares():
    pyro.sample("shares", dist.Dirichlet(torch.full([5], 0.3)))


def switches():
    is_on = pyro.sample("is_on", dist.Bernoulli(0.5).expand([4]).to_event(1))
    x = wiggle(120).view(30, 4)
    observe(x @ (is_on * normal("effects", 4, scale=2.0)), x[:, 0] / 2 + wiggle(30, 0.3), 1.0)


def allocation():
    counts = pyro.sample("counts", dist.Multinomial(12, torch.tensor([0.2, 0.3, 0.5])))
    observe(counts[:1] + normal("bias"), torch.tensor([3.0]), noise=1.0)


def summed_with_a_far_gate():
    """Summing ``side`` out is wrong only where there is no mass. Later releases sample it."""
    x = normal("x")
    with pyro.plate("rows", 3):
        side = pyro.sample("side", dist.Bernoulli(0.5))
        pyro.sample("y", dist.Normal(torch.where(x > 9, side.sum(), side) + x, 1.0), obs=wiggle(3))


CASES = {
    "plain": Case(plain),
    "plain-warmup": Case(plain, stop_at=12),
    "centred": Case(centred, stop_at=WARMUP + KEPT, dtype=torch.float32),
    "centred-warmup": Case(centred, stop_at=60),
    "centred-fixed": Case(centred, tuned_by="centred-to-reuse"),
    "centred-to-reuse": Case(centred),
    "gamma": Case(gamma),
    "trend": Case(trend),
    "rectified-walk": Case(rectified_walk),
    "selected-effects": Case(selected_effects),
    "banded": Case(chain_of_normals, preconditioner="banded"),
    "low-rank": Case(chain_of_normals, preconditioner="low_rank"),
    "ring": Case(ring),
    "sparse-shares": Case(sparse_shares, preconditioner="diagonal"),
    "switches": Case(switches, reparameterize=False),
    "allocation": Case(allocation),
    "summed": Case(summed_with_a_far_gate),
}


def copy_of(name, folder):
    return shutil.copytree(FOLDER / name, Path(folder) / name)


def sample(name, path, draws):
    case = CASES[name]
    preconditioner = case.preconditioner
    if case.tuned_by:
        with tempfile.TemporaryDirectory() as folder:
            earlier = sample(case.tuned_by, copy_of(case.tuned_by, folder), KEPT)
        preconditioner = tuned_settings(earlier).preconditioner
    torch.set_default_dtype(case.dtype)
    choices = {"preconditioner": preconditioner, "reparameterize": case.reparameterize}
    kernel = HAMS(case.model, keep_warmup=name.endswith("warmup"), **choices)
    options = {"num_chains": 2, "seed": 5, "disable_progbar": True, "checkpoint": path}
    mcmc = VectorizedMCMC(kernel, draws, WARMUP, **options)
    mcmc.run()
    return mcmc


def write(name):
    from pyro_hams.driver import checkpoint
    from pyro_hams.sampler import Sampler

    assert checkpoint.VERSION == 3, "Only the third release may write these files"
    stop_at, advance = CASES[name].stop_at, Sampler.advance

    def advance_until_stopped(sampler, state, most_draws):
        if stop_at and state.draws >= stop_at:
            raise KeyboardInterrupt
        return advance(sampler, state, min(most_draws, KEPT))

    checkpoint.SECONDS_BETWEEN_SAVES, Sampler.advance = 1e9, advance_until_stopped
    mcmc = sample(name, FOLDER / name, 100 if stop_at else KEPT)
    Sampler.advance = advance
    if name == "trend":
        torch.save(mcmc._diagnostics, FOLDER / "trend-diagnostics.pt")
        (FOLDER / "trend-settings.pickle").write_bytes(pickle.dumps(tuned_settings(mcmc)))


if __name__ == "__main__":
    for name in sys.argv[1:]:
        write(name)
