"""How much the peak of memory grows in some large jobs. It needs Linux.

``memory.py STUDY ...`` runs each study in a new process, under a limit on its address space. It
exits with an error if a study takes more than its allowance.
"""

import contextlib
import io
import resource
import subprocess
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC
from pyro.nn import PyroModule, PyroSample

from pyro_hams import HAMS, VectorizedMCMC, to_arviz

ADDRESS_SPACE = 6 * 2**30


def read_megabytes(key: str) -> float:
    return int(Path("/proc/self/status").read_text().split(f"{key}:")[1].split()[0]) / 1000


def measure_growth(job: Callable[[], object]) -> float:
    """Return the peak during ``job``, less what the process held before it, in megabytes."""
    Path("/proc/self/clear_refs").write_text("5")  # This resets the peak.
    before = read_megabytes("VmRSS")
    job()
    return read_megabytes("VmHWM") - before


def measure_excess(small_job: Callable[[], object], large_job: Callable[[], object]) -> float:
    """Return how much higher the peak is with the large job than with the small one."""
    small_job()
    before = read_megabytes("VmHWM")
    large_job()
    return read_megabytes("VmHWM") - before


def fit(model: Callable, draws: int, warmup: int, **options) -> VectorizedMCMC:
    mcmc = VectorizedMCMC(HAMS(model), draws, warmup, seed=0, disable_progbar=True, **options)
    mcmc.run()
    return mcmc


def make_model(rows: int, has_effects: bool = True) -> Callable:
    y = torch.linspace(-2, 2, rows)

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("row", rows):
            effects = pyro.sample("effects", dist.Normal(0.0, 1.0)) if has_effects else 0
            pyro.sample("y", dist.Normal(mean + effects, 1.0), obs=y)

    return model


def diagnostics() -> float:
    """diagnostics() and summary() on 16 MB of draws"""
    mcmc = fit(make_model(1000), 1000, 100)
    with contextlib.redirect_stdout(io.StringIO()):
        return measure_growth(lambda: (mcmc.diagnostics(), mcmc.summary()))


def warmup() -> float:
    """20,000 warm-up draws of 5,000 latents that are not kept, against 500"""

    def job(steps: int) -> None:
        fit(make_model(5000), 10, steps, save_params=["mean"])

    return measure_excess(lambda: job(500), lambda: job(20_000))


def warmup_under_pyro() -> float:
    """The same for one chain of Pyro's MCMC"""

    def job(steps: int) -> None:
        pyro.set_rng_seed(0)
        MCMC(HAMS(make_model(5000)), 10, steps, save_params=["mean"], disable_progbar=True).run()

    return measure_excess(lambda: job(500), lambda: job(20_000))


def export() -> float:
    """to_arviz with a log-likelihood of 8 GB, which it must leave out"""
    mcmc = fit(make_model(500_000, has_effects=False), 1000, 1000)
    return measure_growth(lambda: to_arviz(mcmc))


def network() -> float:
    """Up to the first warm-up draw of a network of 4,994 weights, which is not reparameterized"""
    torch.manual_seed(0)
    x = torch.randn(100, 10)
    layers = [PyroModule[torch.nn.Linear](*sizes) for sizes in ((10, 64), (64, 64), (64, 1))]
    for layer in layers:
        weight = dist.Normal(0.0, layer.in_features**-0.5).expand(layer.weight.shape)
        layer.weight = PyroSample(weight.to_event(2))
        layer.bias = PyroSample(dist.Normal(0.0, 1.0).expand(layer.bias.shape).to_event(1))
    tanh = torch.nn.Tanh()
    mean_of = PyroModule[torch.nn.Sequential](layers[0], tanh, layers[1], tanh, layers[2])

    def model():
        mean, noise = mean_of(x)[:, 0], pyro.sample("noise", dist.HalfNormal(1.0))
        with pyro.plate("row", len(x)):
            pyro.sample("y", dist.Normal(mean, noise), obs=x[:, 0].sin())

    def stop(*_):
        raise KeyboardInterrupt

    return measure_growth(lambda: fit(model, 50, 100, hook_fn=stop))


# In megabytes. Each is far above what the job needs, and far below a needless copy or matrix.
ALLOWANCES = {diagnostics: 300, warmup: 300, warmup_under_pyro: 100, export: 600, network: 600}
STUDIES = {study.__name__: study for study in ALLOWANCES}


def run_study(name: str) -> bool:
    resource.setrlimit(resource.RLIMIT_AS, (ADDRESS_SPACE, ADDRESS_SPACE))
    warnings.simplefilter("ignore")
    study = STUDIES[name]
    growth, allowance = study(), ALLOWANCES[study]
    print(f"| `{name}`: {study.__doc__} | {growth:.0f} | {allowance} |")
    return growth < allowance


if __name__ == "__main__":
    names = sys.argv[1:] or list(STUDIES)
    if unknown := set(names) - set(STUDIES):
        sys.exit(f"Unknown {sorted(unknown)}; choose from {list(STUDIES)}")
    if len(names) == 1:
        sys.exit(not run_study(*names))
    print("| Study | Growth, MB | Allowance, MB |\n| --- | --: | --: |", flush=True)
    failed = [name for name in names if subprocess.run([sys.executable, __file__, name]).returncode]
    sys.exit(f"Over the allowance: {', '.join(failed)}" if failed else 0)
