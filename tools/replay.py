"""Show that a refactoring changes no behaviour, by comparing seeded runs with another checkout's.

    git worktree add --detach ../before HEAD
    python tools/replay.py ../before [--cases NAME ...]

Each checkout's package runs this checkout's cases, in a process of its own. The tool hashes the
draws, warm-up's decisions, the warnings, the export and the LLVM text that was compiled. It lists
the hashes that differ, and fails if any does.
"""

import argparse
import hashlib
import json
import os
import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

THIS_CHECKOUT = Path(__file__).resolve().parents[1]


def compute_hash(content):
    return hashlib.sha256(repr(content).encode()).hexdigest()[:12]


def describe_arrays(arrays):
    """Return each array's name, dtype, shape and bytes, in an order that no dict affects."""
    import numpy as np

    arrays = {str(name): np.asarray(array) for name, array in arrays.items()}
    return sorted((name, str(a.dtype), a.shape, a.tobytes()) for name, a in arrays.items())


def mask_addresses(llvm_text):
    """The addresses of BLAS's functions and libm's differ from one process to the next."""
    return re.sub(r"inttoptr \(i64 \d+", "inttoptr (i64 0", llvm_text)


def hash_case(case):
    """Run one case with whichever ``pyro_hams`` is first on the path, through its public names."""
    import llvmlite.binding as llvm

    from pyro_hams import to_arviz

    spy = mock.patch.object(llvm, "parse_assembly", wraps=llvm.parse_assembly)
    with warnings.catch_warnings(record=True) as caught, spy as parse:
        warnings.simplefilter("always")
        mcmc = case.run()
        exported = to_arviz(mcmc, **dict(case.export_options))
    diagnostics = mcmc.diagnostics()
    groups = ("posterior", "sample_stats", "log_likelihood", "posterior_predictive", "prior")
    messages = [each.message for each in caught if issubclass(each.category, UserWarning)]
    found = {
        "draws": describe_arrays(mcmc.get_samples()),
        "decisions": [diagnostics[key] for key in ("warm-up decisions", "tuned settings")],
        "path": diagnostics["execution path"],
        "warnings": [repr(message) for message in messages],
        "export": [describe_arrays(exported[g].data_vars) for g in groups if hasattr(exported, g)],
        "llvm": sorted(mask_addresses(call.args[0]) for call in parse.call_args_list),
    }
    return {part: compute_hash(content) for part, content in found.items()}


def write_hashes(names, checkout, output):
    from replay_cases import CASES

    import pyro_hams

    if Path(pyro_hams.__file__).parents[1] != checkout:
        sys.exit(f"The package came from {pyro_hams.__file__}, and not from {checkout}.")
    if unknown := set(names) - set(CASES):
        sys.exit(f"--cases: {sorted(unknown)} are unknown. Choose from {[*CASES]}.")
    output.write_text(json.dumps({name: hash_case(CASES[name]) for name in names or CASES}))


def start_process(checkout, names, output):
    """One thread and a fixed hash seed keep the order of every sum the same."""
    environment = {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1", "PYTHONHASHSEED": "0"}
    command = [sys.executable, __file__, str(checkout), "--write", str(output), "--cases", *names]
    return subprocess.Popen(command, env=os.environ | environment)


def compare(other, names):
    """Return the number of cases, and a line for each one that differs."""
    with tempfile.TemporaryDirectory() as folder:
        outputs = Path(folder, "ours.json"), Path(folder, "theirs.json")
        processes = list(map(start_process, (THIS_CHECKOUT, other), (names, names), outputs))
        failures = [process.wait() for process in processes]
        if any(failures):
            sys.exit("A checkout could not run the cases.")
        ours, theirs = (json.loads(output.read_text()) for output in outputs)
    changed = {name: [p for p in ours[name] if ours[name][p] != theirs[name][p]] for name in ours}
    return len(ours), [f"{name}: {', '.join(parts)}" for name, parts in changed.items() if parts]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("checkout", type=Path, help="the folder of the checkout to compare with")
    parser.add_argument("--cases", nargs="*", default=[], help="names from replay_cases.py")
    parser.add_argument("--write", type=Path, help="only write that checkout's hashes, as JSON")
    options = parser.parse_args()
    checkout = options.checkout.resolve()
    if not (checkout / "pyro_hams").is_dir():
        parser.error(f"{checkout} holds no pyro_hams. Make it with git worktree add.")
    if options.write:
        return write_hashes(options.cases, checkout, options.write)
    count, differences = compare(checkout, options.cases)
    print(*differences, f"{len(differences)} of {count} cases differ.", sep="\n")
    sys.exit(bool(differences))


if __name__ == "__main__":
    main()
