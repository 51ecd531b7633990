"""Fit a few models on a GPU and on the CPU, compare the posteriors, and print the speeds.

The status is 0 if all agree, 1 if any differs, fails or is too short to judge, and 2 without a GPU.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_hams.autocorrelation import estimate_autocorrelation_time
from pyro_hams.errors import SamplingWarning
from pyro_hams.run.kernels.hams import HAMS
from pyro_hams.run.vectorized import VectorizedMCMC
from pyro_hams.seeding import use_seed
from pyro_hams.version import __version__

# Moments agree if they are within this many standard errors. By chance alone, the largest of a
# thousand differences is about 3.5.
_AGREEMENT = 5.5
_LEAST_ESS = 100  # With fewer effective draws, a standard error is itself too uncertain.
_FEATURES, _GROUPS, _POINTS = 20, 100, 100


def regression(features: Tensor, y: Tensor) -> None:
    """This model exercises large matrix products."""
    weights = pyro.sample("weights", dist.Normal(y.new_zeros(_FEATURES), 1.0).to_event(1))
    pyro.sample("y", dist.Bernoulli(logits=features @ weights).to_event(1), obs=y)


def hierarchy(group: Tensor, y: Tensor) -> None:
    """This model exercises the reparameterization, and scattered sums."""
    centre = pyro.sample("centre", dist.Normal(y.new_zeros(()), 2.0))
    spread = pyro.sample("spread", dist.HalfNormal(y.new_ones(())))
    effect = pyro.sample("effect", dist.Normal(centre, spread).expand([_GROUPS]).to_event(1))
    pyro.sample("y", dist.Poisson(effect[group].exp()).to_event(1), obs=y)


def gaussian_process(x: Tensor, y: Tensor) -> None:
    """This model exercises a Cholesky factorization, and the guard that checks its success."""
    scales = pyro.sample("scales", dist.LogNormal(y.new_zeros(3), 1.0).to_event(1))
    height, length_scale, noise = scales.unbind()
    covariance = (
        height * (-(x[:, None] - x).abs() / length_scale).exp() + noise.expand(len(x)).diag()
    )
    pyro.sample("y", dist.MultivariateNormal(torch.zeros_like(y), covariance), obs=y)


def _simulate_regression(rows: int) -> Sequence[Tensor]:
    features = torch.randn(rows, _FEATURES)
    return features, (features @ torch.linspace(-0.5, 0.5, _FEATURES)).sigmoid().bernoulli()


def _simulate_hierarchy(rows: int) -> Sequence[Tensor]:
    group = torch.arange(max(rows // 10, _GROUPS)) % _GROUPS
    return group, torch.poisson((1 + torch.randn(_GROUPS) / 2)[group].exp())


def _simulate_curve(_: int) -> Sequence[Tensor]:
    x = torch.linspace(0, 10, _POINTS)
    return x, x.sin() + torch.randn(_POINTS) / 2


_MODELS: dict[str, tuple[Callable, Callable[[int], Sequence[Tensor]]]] = {
    "regression": (regression, _simulate_regression),
    "hierarchy": (hierarchy, _simulate_hierarchy),
    "gaussian_process": (gaussian_process, _simulate_curve),
}


class FitSummary(NamedTuple):
    """The results of one run.

    ``moments`` holds each coordinate's mean and then each one's variance, ``errors`` their Monte
    Carlo standard errors, and ``ess`` the least of their effective sample sizes.
    """

    moments: Tensor
    errors: Tensor
    ess: float
    seconds: float
    path: dict[str, str]
    sampling_warnings: list[str]


def fit_model(model: Callable, data: Sequence[Tensor], seed: int, options: Any) -> FitSummary:
    """Sample the model on the device of its data, and time the run."""
    mcmc = VectorizedMCMC(
        HAMS(model), options.draws, options.warmup, num_chains=options.chains, seed=seed
    )
    began = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SamplingWarning)
        mcmc.run(*data)
    # Copying to the CPU waits for the device to finish, so the time includes all its work.
    sites = [site.cpu().double() for site in mcmc.get_samples(group_by_chain=True).values()]
    seconds = time.perf_counter() - began
    draws = torch.cat([site.reshape(*site.shape[:2], -1) for site in sites], -1).transpose(0, 1)
    # After Ctrl-C a run returns normally, with the draws that it has so far.
    if len(draws) < options.draws:
        raise KeyboardInterrupt
    series = torch.cat([draws, (draws - draws.mean((0, 1))).square()], -1)
    sizes = series[..., 0].numel() / estimate_autocorrelation_time(series, pooled=True)
    return FitSummary(
        moments=series.mean((0, 1)),
        errors=series.std((0, 1)) / sizes.sqrt(),
        ess=float(sizes.min()),
        seconds=seconds,
        path=mcmc.diagnostics()["execution path"]["chain 0"],
        sampling_warnings=[
            str(each.message) for each in caught if each.category is SamplingWarning
        ],
    )


def compare_fits(first: FitSummary, second: FitSummary) -> tuple[bool, str]:
    """Return whether two fits agree, and a sentence that says so."""
    if not (first.ess >= _LEAST_ESS and second.ess >= _LEAST_ESS):
        return False, f"NOT JUDGED: each side needs {_LEAST_ESS} effective draws. Raise --draws."
    gap = float(((first.moments - second.moments).abs() / first.errors.hypot(second.errors)).max())
    agree = gap < _AGREEMENT
    return agree, (
        f"{'The posteriors agree' if agree else 'THE POSTERIORS DIFFER'}: means and variances are "
        f"at most {gap:.1f} standard errors apart (the limit is {_AGREEMENT})."
    )


def _check_model(name: str, options: Any) -> bool:
    """Fit one model on both devices, print the results, and return whether they agree."""
    model, simulate = _MODELS[name]
    with use_seed(0), torch.device("cpu"):
        data = simulate(options.rows)
    dtype, fits = getattr(torch, options.dtype), []
    data = [each.to(dtype) if each.is_floating_point() else each for each in data]
    print(f"\n{name}", flush=True)
    # The seeds differ, so that the two errors are independent.
    for seed, device in enumerate([torch.device("cpu"), options.device]):
        try:
            fit = fit_model(model, [each.to(device) for each in data], seed, options)
        except Exception as error:
            print(f"  FAILED on {device}: {type(error).__name__}: {error}")
            return False
        fits.append(fit)
        print(
            f"  {device!s:<8}{fit.seconds:8.1f} s{fit.ess:9,.0f} effective draws"
            f"{fit.ess / fit.seconds:10,.1f} a second   {fit.path['name']} path",
            flush=True,
        )
        for note in filter(None, [fit.path["reason"], *fit.sampling_warnings]):
            print(f"  {'':<8}{note}")
    agree, words = compare_fits(*fits)
    print(f"  {words}")
    if agree:
        on_cpu, on_device = (fit.ess / fit.seconds for fit in fits)
        print(f"  {options.device} has {on_device / on_cpu:.2g} times the CPU's speed.")
    return agree


def _parse_options(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="pyro-hams-check-gpu", description=__doc__)
    parser.add_argument("--device", help="such as cuda:1 (default: the GPU that torch finds)")
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    parser.add_argument("--models", nargs="+", choices=_MODELS, default=[*_MODELS])
    counts = {"chains": 32, "warmup": 300, "draws": 300, "rows": 50_000}
    for name, default in counts.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"default: {default}")
    options = parser.parse_args(arguments)
    for name in counts:
        least = 4 if name == "draws" else 1  # An autocorrelation needs a few draws.
        if getattr(options, name) < least:
            parser.error(f"--{name} must be at least {least}")
    device = options.device or torch.accelerator.current_accelerator(check_available=True)
    if device is None:
        parser.exit(
            2,
            f"Torch {torch.__version__} finds no GPU, so there is nothing to check. If this "
            "machine has one, install a build of torch for it: see https://pytorch.org.\n",
        )
    try:
        options.device = torch.device(device)
        torch.ones((), dtype=getattr(torch, options.dtype)).to(options.device).item()
    except Exception as error:
        parser.error(f"--device {device} cannot hold a tensor of --dtype {options.dtype}: {error}")
    return options


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parse_options(arguments)
    device = options.device
    hardware = f" ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else ""
    print(
        f"pyro_hams {__version__}, torch {torch.__version__}: {device}{hardware} beside "
        f"{torch.get_num_threads()} CPU threads, with {options.chains} chains in {options.dtype}.\n"
        "Times include warm-up and compiling, which can take minutes on a GPU."
    )
    failed = [name for name in options.models if not _check_model(name, options)]
    print(f"\nNot confirmed: {', '.join(failed)}." if failed else "\nAll the posteriors agree.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
