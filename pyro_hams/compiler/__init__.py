"""Any function of tensors: recorded, simplified, and run as native code or on its own device.

This package knows nothing of Pyro or of MCMC.
"""

from pyro_hams.compiler.context import is_recording, summary_of
from pyro_hams.compiler.function import CompilationFailed, Function, compile_trace, trace_of
from pyro_hams.compiler.graph import Untraceable

__all__ = [
    "CompilationFailed",
    "Function",
    "Untraceable",
    "compile_trace",
    "is_recording",
    "summary_of",
    "trace_of",
]
