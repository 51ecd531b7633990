"""Time whole scripts: HAMS beside Stan, NumPyro, Pyro's NUTS, nutpie and another release of itself.

Use an idle machine. Each measurement is a new process. The tables and the plot cover every
measurement in the output folder, so a long benchmark can run in parts.
"""

import argparse
import json
import subprocess
import sys
from functools import partial
from pathlib import Path

from convergence import Run, run_until_converged
from measure import THIS_CHECKOUT, Task, find_workloads, measure_task
from report import DISAGREEMENT, write_report
from samplers import OURS, RELEASES, SAMPLERS, WITHOUT_TORCH
from workloads import GENERATED, GROUPS, NAMED_SETS
from workloads.nonlinear import PYRO_ONLY

USUAL = ["hams", "stan", "numpyro"]
WITHOUT_STAN = {*GROUPS["fields"], *GROUPS["nonlinear"], *GENERATED}


def options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--workloads",
        nargs="*",
        help=f"names, or the groups {', '.join(NAMED_SETS)} (default: all but generated)",
    )
    parser.add_argument(
        "--samplers",
        nargs="*",
        choices=SAMPLERS,
        default=USUAL,
        help=f"those with 'pyro' or 'python' run one chain under Pyro's MCMC (default: {USUAL})",
    )
    parser.add_argument("--release", type=Path, help="the checkout that the release samplers time")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--time-limit",
        type=float,
        default=1800,
        help="seconds for all of a rival's attempts to converge on a workload (default: 1800)",
    )
    parser.add_argument(
        "--workloads-file",
        action="append",
        default=[],
        help="more workloads: a Python file with NAMES and load(name), or with Stan PROGRAMS",
    )
    parser.add_argument("--once", action="store_true", help="do not time a second call of HAMS")
    parser.add_argument("--output", type=Path, default=Path("results/benchmark"))
    args = parser.parse_args()
    known = list(find_workloads(args.workloads_file))
    wanted = args.workloads or [name for name in known if name not in GENERATED]
    args.workloads = [name for each in wanted for name in NAMED_SETS.get(each, [each])]
    if unknown := set(args.workloads) - set(known):
        parser.error(f"unknown workloads {sorted(unknown)}; choose from {[*NAMED_SETS, *known]}")
    if not args.time_limit > 0:
        parser.error("--time-limit must be a positive number of seconds")
    if bool(args.release) != any(sampler in RELEASES for sampler in args.samplers):
        parser.error(f"--release FOLDER and --samplers {' or '.join(RELEASES)} go together")
    if args.release and not (args.release / "pyro_hams").is_dir():
        parser.error(
            f"--release: {args.release} holds no pyro_hams. Make it with git worktree add."
        )
    return args


def measure_attempt(task: Task, draws: int, time_limit: float) -> Run:
    return measure_task(task._replace(draws=draws, time_limit=time_limit))


if __name__ == "__main__":
    args, failed = options(), []
    args.output.mkdir(parents=True, exist_ok=True)
    for workload in args.workloads:
        for sampler in args.samplers:
            if sampler == "stan" and workload in WITHOUT_STAN and not args.workloads_file:
                print(f"{workload}: there is no Stan program", file=sys.stderr)
                continue
            if sampler in WITHOUT_TORCH and workload in PYRO_ONLY:
                print(f"{workload}: there is only a Pyro model", file=sys.stderr)
                continue
            print(f"{workload}: {sampler}", file=sys.stderr, flush=True)
            checkout = str(args.release.resolve() if sampler in RELEASES else THIS_CHECKOUT)
            task = Task(
                workload, sampler, args.draws, args.seed, 0.0, checkout, args.workloads_file
            )._replace(times_second_call=not args.once)
            output = args.output / f"{workload}-{sampler}-{args.draws}.json"
            try:
                run = run_until_converged(
                    partial(measure_attempt, task), args.draws, args.time_limit, sampler not in OURS
                )
                output.write_text(json.dumps(run))
            except subprocess.CalledProcessError:
                output.unlink(missing_ok=True)  # An older figure must not pass for this one.
                failed.append(f"{sampler} on {workload}")
    faults = [] if write_report(args.output) else [DISAGREEMENT]
    faults += [f"Not measured: {', '.join(failed)}."] if failed else []
    sys.exit(" ".join(faults) or None)
