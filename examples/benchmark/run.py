"""Time HAMS beside Pyro's NUTS, NumPyro's NUTS and nutpie. Run it on an idle machine.

Each measurement gets its own process, and an empty compiler cache for its first call. The table
and the plot cover every measurement in the output folder, so a long benchmark can run in parts.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from measure import load_workloads
from report import write_report
from samplers import SAMPLERS

HERE = Path(__file__).resolve().parent
WORKLOADS_FILE = HERE.parents[2] / "shared/benchmarks/workloads.py"

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="*", help="default: all")
    parser.add_argument("--samplers", nargs="*", choices=SAMPLERS, default=list(SAMPLERS))
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--time-limit", type=float, default=1800, help="seconds for each measurement"
    )
    parser.add_argument("--keep-cache", action="store_true", help="use the compiler's disk cache")
    parser.add_argument("--workloads-file", type=Path, default=WORKLOADS_FILE)
    parser.add_argument("--output", type=Path, default=Path("results/benchmark"))
    args = parser.parse_args()
    known = list(load_workloads(args.workloads_file).WORKLOADS)
    if unknown := set(args.workloads or ()) - set(known):
        parser.error(f"unknown workloads {sorted(unknown)}; choose from {known}")
    args.output.mkdir(parents=True, exist_ok=True)

    for workload in args.workloads or known:
        for sampler in args.samplers:
            print(f"{workload}: {sampler}", file=sys.stderr, flush=True)
            output = args.output / f"{workload}-{sampler}-{args.draws}.json"
            task = [args.workloads_file, workload, sampler, args.draws, args.seed, output]
            with tempfile.TemporaryDirectory() as cache:
                env = {} if args.keep_cache else {"TORCHINDUCTOR_CACHE_DIR": cache}
                command = [sys.executable, HERE / "measure.py", *map(str, task)]
                try:
                    subprocess.run(
                        command, env=os.environ | env, timeout=args.time_limit, check=True
                    )
                except subprocess.SubprocessError as error:
                    print(f"  not measured: {type(error).__name__}", file=sys.stderr)
    if not write_report(args.output):
        sys.exit("The samplers disagree on a posterior: see the last column.")
