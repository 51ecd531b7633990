"""Any function of tensors: recorded, simplified, and run as native code or on its own device.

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
