"""The compiler's passes, in the order in which they run.

A pass is a function from a trace to a trace that computes the same results. Local simplifications
need no pass, since ``ir/values.py`` and the lowering rules apply them as each node is made.

Set the environment variable ``PYRO_HAMS_PRINT_GRAPHS`` to 1 to print the graph, on standard error,
before the passes and after each of them.
"""

import os
import sys
from collections.abc import Callable, Sequence

from pyro_hams.compiler.backends.llvm.blocked_sums import split_sums_into_blocks
from pyro_hams.compiler.ir.graph import Trace
from pyro_hams.compiler.ir.printing import format_trace
from pyro_hams.compiler.passes.sufficient_statistics import compress_data

Pass = Callable[[Trace], Trace]

PASSES_AFTER_RECORDING: tuple[Pass, ...] = (compress_data,)
"""These run on every recorded trace, and so serve every back end."""

PASSES_BEFORE_LLVM: tuple[Pass, ...] = (split_sums_into_blocks,)
"""These run on every trace that becomes native code. They may add nodes that only LLVM can run."""


def run_passes(trace: Trace, passes: Sequence[Pass]) -> Trace:
    _print_if_asked(trace, "before " + ", ".join(each.__name__ for each in passes))
    for each in passes:
        trace = each(trace)
        _print_if_asked(trace, f"after {each.__name__}")
    return trace


def _print_if_asked(trace: Trace, stage: str) -> None:
    if os.environ.get("PYRO_HAMS_PRINT_GRAPHS") == "1":
        print(f"# The graph {stage}\n{format_trace(trace)}\n", file=sys.stderr)
