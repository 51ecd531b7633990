"""Large data: a gradient beside the speed of memory, a busy machine, and growth with the rows.

Each study needs Linux, and an otherwise idle machine.
"""

import argparse
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import torch
from measure import Task, measure_task
from samplers import CHAINS, hams
from workloads import WORKLOADS, Workload

from pyro_hams.run.preparation import Source, prepare
from pyro_hams.threads import claim_threads

WITH_ROWS = ["big_logistic", "big_linear", "survey"]  # Their data come in any size.
_ROUNDS, _CALLS = 15, 20


def gradient(args: argparse.Namespace) -> None:
    """The data are read by summing them, on as many threads as the gradient has."""
    workload = WORKLOADS["big_logistic"](rows=args.rows)
    data, source = workload.args, Source(workload.model, None, None, None, None)
    with claim_threads():
        target, starts = prepare(source, data, {}, None, CHAINS, traced=True)
    size = sum(array.nbytes for array in workload.arrays)
    print(f"big_logistic: {args.rows:,} rows, {size / 1e6:.0f} MB, {target.backend.name} path")

    def time_call(call: Callable[[], object]) -> float:
        return min(timeit.repeat(call, number=1, repeat=_CALLS))

    for threads in sorted({1, torch.get_num_threads()}):
        torch.set_num_threads(threads)
        for chains in (CHAINS, 1):
            pairs = []
            for _ in range(_ROUNDS):  # In turn, since a virtual machine's speed drifts.
                read = time_call(lambda: [tensor.sum() for tensor in data])
                with claim_threads():
                    pairs.append((read, time_call(partial(target, starts[:chains] / 10))))
            read, slope = map(median, zip(*pairs, strict=True))
            print(
                f"threads {threads}, chains {chains}: a gradient takes {1e6 * slope:,.0f} µs, or "
                f"{slope / read:.1f} times the {1e6 * read:,.0f} µs of reading the data once"
            )


@contextmanager
def _occupy_core(core: int) -> Iterator[None]:
    """In a session of its own, as from another terminal: Linux shares out time by session."""
    spin = f"import os\nwhile os.getppid() == {os.getpid()}: pass"  # It cannot outlive this script.
    program = subprocess.Popen([sys.executable, "-c", spin], start_new_session=True)
    try:
        os.sched_setaffinity(program.pid, {core})
        yield
    finally:
        program.kill()
        program.wait()


def busy(args: argparse.Namespace) -> None:
    cores = sorted(os.sched_getaffinity(0))[:2]
    if len(cores) < 2:
        sys.exit("This study needs two cores.")
    os.sched_setaffinity(0, cores)  # The scripts inherit it.
    for name in args.workloads:
        task = Task(name, args.sampler, args.draws)
        idle = measure_task(task)["seconds"]
        with _occupy_core(cores[0]):
            shared = measure_task(task)["seconds"]
        print(
            f"{name}: {idle:.1f} s on two idle cores, and {shared:.1f} s with one held: "
            f"{shared / idle:.2f} times as long"
        )


def _read_status_bytes(field: str) -> int:
    """``getrusage`` would not do: its peak starts at that of the parent process."""
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _fit(model: Callable, files: list[Path], draws: int) -> tuple[float, int, int]:
    """Seconds, the peak of memory beyond the imports, and the gradients of the kept draws."""
    # The package imports these at their first use.
    import llvmlite.binding  # noqa: F401
    import scipy.linalg
    import scipy.sparse.csgraph  # noqa: F401

    imports = _read_status_bytes("VmRSS")
    workload = Workload(model, None, tuple(map(np.load, files)))
    began = time.perf_counter()
    result = hams(workload, draws, seed=0)
    return time.perf_counter() - began, _read_status_bytes("VmHWM") - imports, result.gradients()


def rows(args: argparse.Namespace) -> None:
    """Each fit has a new process, which loads the data, so that simulating them does not count."""
    print("| Workload | Rows | Data, MB | Seconds | Peak, MB | Peak, in data | Kept gradients |")
    print("| --- | --: | --: | --: | --: | --: | --: |")
    spawn = multiprocessing.get_context("spawn")
    for name in args.workloads:
        for count in args.rows:
            workload = WORKLOADS[name](rows=count)
            with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, spawn) as pool:
                files = [Path(folder, f"{i}.npy") for i in range(len(workload.arrays))]
                for file, array in zip(files, workload.arrays, strict=True):
                    np.save(file, array)
                seconds, peak, steps = pool.submit(_fit, workload.model, files, args.draws).result()
            size = sum(array.nbytes for array in workload.arrays)
            print(
                f"| `{name}` | {count:,} | {size / 1e6:.0f} | {seconds:.1f} | {peak / 1e6:.0f} "
                f"| {peak / size:.1f} | {steps:,} |",
                flush=True,
            )


def _parse_count(text: str) -> int:
    if not text.isdigit() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    studies = parser.add_subparsers(required=True, metavar="study")

    def study(run: Callable, words: str) -> Callable:
        own = studies.add_parser(run.__name__, help=words, description=words)
        own.set_defaults(run=run)
        return own.add_argument

    option = study(gradient, "a gradient, as a multiple of the time to read the data once")
    option("--rows", type=_parse_count, default=100_000)
    option = study(busy, "a whole script, with one of two cores held by another program")
    option("--workloads", nargs="+", choices=WORKLOADS, default=["ratings", "big_logistic"])
    option("--sampler", choices=["hams", "hams-pyro"], default="hams")
    option("--draws", type=_parse_count, default=1000)
    option = study(rows, "the time and the peak memory of a fit, beyond those of the imports")
    option("--workloads", nargs="+", choices=WITH_ROWS, default=WITH_ROWS)
    option("--rows", nargs="+", type=_parse_count, default=[100_000, 1_000_000])
    option("--draws", type=_parse_count, default=1000)
    args = parser.parse_args()
    args.run(args)
