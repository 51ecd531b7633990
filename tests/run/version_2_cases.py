"""The runs behind ``checkpoints/version-2``, which the second release (4056bc1) wrote.

Never write those files with a later one, and never change a model here. To add a case, put that
release first on ``PYTHONPATH`` and run ``python tests/run/version_2_cases.py NAME``.
"""

import json
import pickle
import shutil
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch

from pyro_hams import HAMS, VectorizedMCMC, tuned_settings

FOLDER = Path(__file__).parent / "checkpoints" / "version-2"
KEPT = 4


class Case(NamedTuple):
    model: Callable
    stop_at: int | None = None  # The draws, warm-up's among them, at which it is interrupted
    warmup: int = 150
    dtype: torch.dtype = torch.float64
    tuned_by: str | None = None  # The case whose preconditioner it is given


def wiggle(count, rate=1.7):
    """Fixed numbers that look like noise of unit variance."""
    numbers = 1.4 * (rate * torch.arange(1.0, count + 1, dtype=torch.float64) ** 2).sin()
    return numbers.to(torch.get_default_dtype())


def series(count):
    return torch.linspace(0, 6, count).sin() + 0.5 * wiggle(count)


def table():
    return 2 * wiggle(6)[:, None] + wiggle(8, 0.4) + 0.1 * wiggle(48, 0.9).view(6, 8)


def counts():
    return torch.tensor([2.0, 3, 1, 5, 2])


def normal(name, *shape, loc=0.0, scale=1.0):
    return pyro.sample(name, dist.Normal(loc, scale).expand(shape).to_event())


def flat(name, count):
    return pyro.sample(name, dist.Normal(torch.zeros(count), 1.0).mask(False).to_event(1))


def observe(fn, y):
    pyro.sample("y", fn.expand_by(y.shape[: y.dim() - len(fn.shape())]).to_event(), obs=y)


def plain():
    observe(dist.Normal(normal("mean"), 1.0), wiggle(6))


def padded():
    """Nothing uses the last entry, so it has a standard normal and the density is proper."""
    is_used = torch.tensor([True, True, False])
    with pyro.plate("units", 3), pyro.poutine.mask(mask=is_used):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(x, 1.0), obs=torch.zeros(3))


def centred():
    mean, spread = normal("mean", scale=2.0), pyro.sample("spread", dist.HalfNormal(1.0))
    observe(dist.Normal(normal("effect", 6, loc=mean, scale=spread), 1.0), 1 + wiggle(6))


def nested():
    """Other families, one of which hangs on the other, and a site that is marginalized."""
    spreads = pyro.sample("spreads", dist.HalfNormal(torch.ones(2)).to_event(1))
    school = pyro.sample("school", dist.StudentT(6.0, torch.zeros(3), spreads[0]).to_event(1))
    with pyro.plate("rooms", 6):
        room = pyro.sample("room", dist.LogNormal(school.repeat(2), spreads[1]))
        is_far = pyro.sample("is_far", dist.Bernoulli(0.2))
        pyro.sample("y", dist.Normal(room.log() + is_far, 0.7), obs=wiggle(6))


def non_centred():
    spread = pyro.sample("spread", dist.Uniform(0.0, 10.0))
    precision = pyro.sample("precision", dist.Gamma(2.0, 2.0))
    effects = spread * normal("row", 6, 1) + normal("column", 8) / precision.sqrt()
    observe(dist.Normal(normal("mean", scale=5.0) + effects, 0.1), table())


def multivariate():
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    tie = pyro.sample("tie", dist.Uniform(-1.0, 1.0))
    factor = spread * torch.linalg.cholesky(tie + (1 - tie) * torch.eye(2))
    with pyro.plate("groups", 4):
        pair = pyro.sample("pair", dist.MultivariateNormal(torch.zeros(2), scale_tril=factor))
    observe(dist.Normal(pair, 0.7), wiggle(8).view(4, 2))


def beta():
    mean, size = pyro.sample("mean", dist.Beta(2.0, 2.0)), normal("log_size", loc=3.0).exp()
    rate = pyro.sample("rate", dist.Beta(mean * size, (1 - mean) * size).expand([5]).to_event())
    observe(dist.Binomial(10, rate), counts())


def gamma():
    size = normal("log_size", loc=3.0, scale=1.5).exp()
    rate = pyro.sample("rate", dist.Gamma(size, size / 2).expand([5]).to_event())
    observe(dist.Poisson(rate), counts())


def branching():
    """At small scales the site has the same density, in a form whose family is not recognised."""
    v = normal("v")
    fn = dist.Normal(torch.ones(6), (1.5 * v).exp())
    pyro.sample("x", (fn if v > -0.5 else fn.mask(v > -torch.inf)).to_event(1))


def walk(count=12):
    step, level = pyro.sample("step", dist.HalfNormal(1.0)), flat("level", count)
    pyro.factor("walk", dist.Normal(0.0, step).log_prob(level.diff()).sum())
    observe(dist.Normal(level, 0.7), series(count))


def long_walk():
    """Just long enough for its basis to be cut into segments."""
    walk(260)


def autoregression():
    memory = pyro.sample("memory", dist.Uniform(-1.0, 1.0))
    precision = pyro.sample("precision", dist.Gamma(2.0, 0.1))
    level = flat("level", 12)
    offsets = level - normal("mean")
    pyro.factor("first", dist.Normal(0.0, 2.0).log_prob(offsets[0]))
    rest = dist.Normal(memory * offsets[:-1], precision.rsqrt())
    pyro.factor("rest", rest.log_prob(offsets[1:]).sum())
    observe(dist.Normal(level, 0.5), series(12))


def clamped():
    """Later releases have other coordinates for this interval, and no clamp on these odds."""
    slope = pyro.sample("slope", dist.Uniform(-100.0, 1000.0))
    pyro.factor("near zero", -(slope**2) / 8)
    x = torch.linspace(-2, 2, 12)
    observe(dist.Bernoulli((slope * x).sigmoid()), (x + wiggle(12) > 0).float())


def funnel(params):
    v, x = params["v"], params["x"]
    return v**2 / 18 + ((x - 1).square() * (-v).exp() + v).sum() / 2


CASES = {
    "plain-finished": Case(plain),
    "plain-unfinished": Case(plain, stop_at=150 + KEPT),
    "plain-warmup": Case(plain, stop_at=12),
    "padded": Case(padded),
    "centred": Case(centred),
    "centred-warmup": Case(centred, stop_at=60),
    "centred-float32": Case(centred, stop_at=150 + KEPT, dtype=torch.float32),
    "centred-fixed": Case(centred, tuned_by="centred"),
    "nested": Case(nested),
    "non-centred": Case(non_centred, stop_at=500 + KEPT, warmup=500),
    "multivariate": Case(multivariate),
    "beta": Case(beta, stop_at=150 + KEPT),
    "gamma": Case(gamma),
    "branching": Case(branching),
    "walk": Case(walk, stop_at=150 + KEPT),
    "walk-warmup": Case(walk, stop_at=70),
    "walk-segments": Case(long_walk, dtype=torch.float32),
    "autoregression": Case(autoregression),
    "potential": Case(funnel),
    "clamped": Case(clamped, dtype=torch.float32),
}
WITH_SETTINGS = ("centred", "autoregression")


def initial_params(case):
    return {"v": torch.zeros(2), "x": wiggle(16).view(2, 8)} if case.model is funnel else None


def copy_of(name, folder):
    return shutil.copytree(FOLDER / name, Path(folder) / name)


def sample(name, path, draws, preconditioner=None):
    case = CASES[name]
    torch.set_default_dtype(case.dtype)
    options = {"potential_fn" if case.model is funnel else "model": case.model}
    options["keep_warmup"] = name.endswith("warmup")
    if preconditioner:
        options["preconditioner"] = preconditioner
    elif case.tuned_by:
        with tempfile.TemporaryDirectory() as folder:
            earlier = sample(case.tuned_by, copy_of(case.tuned_by, folder), KEPT)
        options["preconditioner"] = tuned_settings(earlier).preconditioner
    driver = partial(VectorizedMCMC, num_chains=2, seed=5, disable_progbar=True, checkpoint=path)
    mcmc = driver(HAMS(**options), draws, case.warmup, initial_params=initial_params(case))
    mcmc.run()
    return mcmc


def probe_rows(positions):
    """The chains' positions, and two points that lie on either side of the origin."""
    away = torch.linspace(1, 2, positions.shape[1], dtype=positions.dtype)
    return torch.cat([positions, away[None], -away[None]])


def write(name):
    from pyro_hams.conditional.density import WhitenedDensity
    from pyro_hams.driver import checkpoint
    from pyro_hams.sampler import Sampler

    assert checkpoint.VERSION == 2, "Only the second release may write these files"
    stop_at, advance, latest = CASES[name].stop_at, Sampler.advance, []

    def interrupting(sampler, state, most_draws):
        if stop_at and state.draws >= stop_at:
            raise KeyboardInterrupt
        after, draws = advance(sampler, state, min(most_draws, KEPT))
        latest[:] = sampler.target.density, after
        return after, draws

    checkpoint.SECONDS_BETWEEN_SAVES, Sampler.advance = 1e9, interrupting
    sample(name, FOLDER / name, 100 if stop_at else KEPT)
    Sampler.advance = advance
    density, state = latest
    rows = probe_rows(state.walk.chains.position)
    if state.whitening:
        rows = WhitenedDensity(density, state.whitening).to_model(rows)
    (FOLDER / f"{name}.json").write_text(json.dumps(rows.tolist()) + "\n")


def write_settings(name):
    """Pickle the tuned settings of a stored run, without changing its checkpoint."""
    with tempfile.TemporaryDirectory() as folder:
        mcmc = sample(name, copy_of(name, folder), KEPT)
    (FOLDER / f"{name}-settings.pickle").write_bytes(pickle.dumps(tuned_settings(mcmc)))


if __name__ == "__main__":
    for name in sys.argv[1:]:
        write(name)
        if name in WITH_SETTINGS:
            write_settings(name)
