"""Time whole scripts: HAMS beside Pyro's NUTS, NumPyro's, Stan and nutpie. Use an idle machine.

Each measurement is a new process. The table and the plot cover every measurement in the output
folder, so a long benchmark can run in parts.
"""

import argparse
import subprocess
import sys
from pathlib import Path

from measure import workloads_in
from report import write_report
from samplers import SAMPLERS

HERE = Path(__file__).resolve().parent
USUAL = ["hams-pyro", "pyro-nuts", "hams", "numpyro"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="*", help="default: all")
    parser.add_argument("--samplers", nargs="*", choices=SAMPLERS, default=USUAL)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--time-limit", type=float, default=1800, help="seconds for each measurement"
    )
    parser.add_argument(
        "--workloads-file",
        action="append",
        default=[],
        help="more workloads: a Python file with NAMES and load(name), or with Stan PROGRAMS",
    )
    parser.add_argument("--output", type=Path, default=Path("results/benchmark"))
    args = parser.parse_args()
    known = list(workloads_in(args.workloads_file))
    if unknown := set(args.workloads or ()) - set(known):
        parser.error(f"unknown workloads {sorted(unknown)}; choose from {known}")
    args.output.mkdir(parents=True, exist_ok=True)

    for workload in args.workloads or known:
        for sampler in args.samplers:
            print(f"{workload}: {sampler}", file=sys.stderr, flush=True)
            output = args.output / f"{workload}-{sampler}-{args.draws}.json"
            task = [workload, sampler, args.draws, args.seed, output, *args.workloads_file]
            command = [sys.executable, HERE / "measure.py", *map(str, task)]
            try:
                subprocess.run(command, timeout=args.time_limit, check=True)
            except subprocess.SubprocessError as error:
                print(f"  not measured: {type(error).__name__}", file=sys.stderr)
    if not write_report(args.output):
        sys.exit("The samplers disagree on a posterior: see the last column.")
