"""Fit a few models on a GPU and on the CPU, compare the posteriors, and print the speeds.

The status is 0 if all agree, 1 if any differs, fails or is too short to judge or was not fused, and
2 without a GPU.
"""

import argparse
import json
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_hams.autocorrelation import estimate_autocorrelation_time
from pyro_hams.errors import SamplingWarning
from pyro_hams.gpu_problems import PROBLEMS, Problem
from pyro_hams.mcmc.loops.inductor import METER, Meter
from pyro_hams.run.kernels.hams import HAMS
from pyro_hams.run.vectorized import VectorizedMCMC
from pyro_hams.seeding import use_seed
from pyro_hams.target.backend import FUSED_DEVICES
from pyro_hams.version import __version__

# Moments agree if they are within this many standard errors. By chance alone, the largest of a
# thousand differences is about 3.5.
_AGREEMENT = 5.5
_LEAST_ESS = 100  # With fewer effective draws, a standard error is itself too uncertain.
_MOST_COMPARED = 200  # A large field is judged at this many evenly spaced coordinates.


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
    # These are Inductor's, so a CPU has neither. Its compiling takes a fraction of a second.
    compile_seconds: float
    launches: int | None

    def report(self) -> dict[str, Any]:
        """Return the figures in a form that JSON can hold."""
        figures = {k: each for k, each in self._asdict().items() if not torch.is_tensor(each)}
        return figures | {"ess_per_second": self.ess / self.seconds}


def fit_model(problem: Problem, data: Sequence[Tensor], seed: int, options: Any) -> FitSummary:
    """Sample the model on the device of its data, and time the run."""
    mcmc = VectorizedMCMC(
        HAMS(problem.model), options.draws, options.warmup, num_chains=options.chains, seed=seed
    )
    began, token = time.perf_counter(), METER.set(meter := Meter())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SamplingWarning)
        try:
            mcmc.run(*data)
        finally:
            METER.reset(token)
    # Copying to the CPU waits for the device to finish, so the time includes all its work.
    samples = {name: site.cpu() for name, site in mcmc.get_samples(group_by_chain=True).items()}
    seconds = time.perf_counter() - began
    draws = select_quantities(problem, samples, data)
    # After Ctrl-C a run returns normally, with the draws that it has so far.
    if len(draws) < options.draws:
        raise KeyboardInterrupt
    return FitSummary(
        *summarize_draws(draws),
        seconds=seconds,
        path=mcmc.diagnostics()["execution path"]["chain 0"],
        sampling_warnings=[
            str(each.message) for each in caught if each.category is SamplingWarning
        ],
        compile_seconds=meter.compile_seconds,
        launches=count_launches(meter.take_step) if meter.take_step and data[0].is_cuda else None,
    )


def select_quantities(
    problem: Problem, samples: dict[str, Tensor], data: Sequence[Tensor]
) -> Tensor:
    """Return the ``(draws, chains, quantities)`` on which a fit is judged."""
    found = problem.list_quantities(samples, *(each.cpu() for each in data))
    flat = [each.reshape(*each.shape[:2], -1) for each in found]
    spaced = [each[..., :: -(-each.shape[-1] // _MOST_COMPARED)] for each in flat]
    return torch.cat(spaced, -1).transpose(0, 1).double()


def summarize_draws(draws: Tensor) -> tuple[Tensor, Tensor, float]:
    """Return the first three fields of a ``FitSummary``."""
    series = torch.cat([draws, (draws - draws.mean((0, 1))).square()], -1)
    sizes = series[..., 0].numel() / estimate_autocorrelation_time(series, pooled=True)
    return series.mean((0, 1)), series.std((0, 1)) / sizes.sqrt(), float(sizes.min())


def count_launches(take_step: Callable[[], Any]) -> int | None:
    """Count the kernels of one step with torch's profiler. Return None if it may not see them."""
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CUDA]) as profile:
        take_step()
        torch.cuda.synchronize()
    return sum(event.device_type.name == "CUDA" for event in profile.events()) or None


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


def simulate_data(problem: Problem, options: Any) -> list[Tensor]:
    """Return the problem's data on the CPU, in the chosen dtype."""
    with use_seed(0), torch.device("cpu"):
        data, dtype = problem.simulate(options.rows), getattr(torch, options.dtype)
    return [each.to(dtype) if each.is_floating_point() else each for each in data]


def _check_model(name: str, options: Any) -> dict[str, Any]:
    """Fit one model on both devices, print the results, and return them for the JSON."""
    problem, fits = PROBLEMS[name], []
    data = simulate_data(problem, options)
    print(f"\n{name}", flush=True)
    # The seeds differ, so that the two errors are independent.
    for seed, device in enumerate([torch.device("cpu"), options.device]):
        try:
            fits.append(fit_model(problem, [each.to(device) for each in data], seed, options))
        except Exception as error:
            print(f"  {(words := f'FAILED on {device}: {type(error).__name__}: {error}')}")
            return {"passed": False, "verdict": words}
        _print_fit(fits[-1], device)
    (on_cpu, on_device), (passed, words) = fits, compare_fits(*fits)
    if options.device.type in FUSED_DEVICES and on_device.path["name"] != "compiled":
        passed, words = False, f"NOT FUSED: {on_device.path['reason']}. {words}"
    print(f"  {words}")
    if passed:
        ratio = (on_device.ess / on_device.seconds) / (on_cpu.ess / on_cpu.seconds)
        print(f"  {options.device} has {ratio:.2g} times the CPU's speed.")
    return {
        "passed": passed,
        "verdict": words,
        "cpu": on_cpu.report(),
        "device": on_device.report(),
    }


def _print_fit(fit: FitSummary, device: torch.device) -> None:
    print(
        f"  {device!s:<8}{fit.seconds:8.1f} s{fit.ess:9,.0f} effective draws"
        f"{fit.ess / fit.seconds:10,.1f} a second   {fit.path['name']} path",
        flush=True,
    )
    if fit.compile_seconds:
        rest = fit.seconds - fit.compile_seconds
        print(
            f"  {'':<8}{fit.compile_seconds:.1f} s compiling, and {rest:.1f} s for the rest, or "
            f"{fit.ess / rest:,.1f} a second; {fit.launches or 'uncounted'} launches a step"
        )
    for note in filter(None, [fit.path["reason"], *fit.sampling_warnings]):
        print(f"  {'':<8}{note}")


def parse_options(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="pyro-hams-check-gpu", description=__doc__)
    parser.add_argument("--device", help="such as cuda:1 (default: the GPU that torch finds)")
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    parser.add_argument("--models", nargs="+", choices=PROBLEMS, default=[*PROBLEMS])
    parser.add_argument("--json", type=Path, help="write the figures to this file")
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
    options = parse_options(arguments)
    device = options.device
    hardware = f" ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else ""
    print(
        f"pyro_hams {__version__}, torch {torch.__version__}: {device}{hardware} beside "
        f"{torch.get_num_threads()} CPU threads, with {options.chains} chains in {options.dtype}.\n"
        "Times include warm-up and compiling, which can take minutes on a GPU."
    )
    results = {name: _check_model(name, options) for name in options.models}
    if options.json:
        about = {
            "pyro_hams": __version__,
            "torch": torch.__version__,
            "device": f"{device}{hardware}",
        }
        sizes = {
            name: getattr(options, name) for name in ("dtype", "chains", "warmup", "draws", "rows")
        }
        options.json.write_text(json.dumps(about | sizes | {"models": results}, indent=2))
    failed = [name for name, result in results.items() if not result["passed"]]
    print(f"\nNot confirmed: {', '.join(failed)}." if failed else "\nAll the posteriors agree.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
