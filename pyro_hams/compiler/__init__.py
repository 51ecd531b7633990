"""A tracing compiler for functions of tensors.

It runs a function once, records its torch operations as a graph, simplifies the graph, and then
runs it as native code on a CPU, or through torch on any other device. ``Function`` is the entry
point.

- ``ir`` defines the graph.
- ``tracing`` records a function, and ``lowering`` translates each torch operation to primitives.
- ``analysis`` proves facts about a graph, and ``passes`` builds new graphs from it.
- ``pipeline`` lists the passes in order, and can print the graph after each.
- ``backends`` runs a graph.

This package knows nothing of Pyro or of MCMC.
"""

from pyro_hams.compiler.context import is_recording, summarize_error
from pyro_hams.compiler.function import (
    SPARSE_TERM_WORK,
    CompilationFailed,
    Function,
    compile_trace,
    estimate_size,
    record_trace,
)
from pyro_hams.compiler.ir.graph import Untraceable

__all__ = [
    "SPARSE_TERM_WORK",
    "CompilationFailed",
    "Function",
    "Untraceable",
    "compile_trace",
    "estimate_size",
    "is_recording",
    "record_trace",
    "summarize_error",
]
