"""A tracing compiler for functions of tensors.

It runs a function once, records its torch operations as a graph, simplifies the graph, and then
runs it as native code on a CPU, or through torch on any other device. ``Function`` is the entry
point.

- ``ir`` defines the graph.
- ``tracing`` records a function, and ``lowering`` translates each torch operation to primitives.
- ``analysis`` proves facts about a graph, and ``passes`` builds new graphs from it.
- ``backends`` runs a graph.

This package knows nothing of Pyro or of MCMC.
"""

from pyro_hams.compiler.context import is_recording, summary_of
from pyro_hams.compiler.function import (
    TABLE_WORK,
    CompilationFailed,
    Function,
    compile_trace,
    size_of,
    trace_of,
)
from pyro_hams.compiler.ir.graph import Untraceable

__all__ = [
    "TABLE_WORK",
    "CompilationFailed",
    "Function",
    "Untraceable",
    "compile_trace",
    "is_recording",
    "size_of",
    "summary_of",
    "trace_of",
]
