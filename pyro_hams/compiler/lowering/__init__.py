"""Lowering: rules that express torch's ATen operations in the compiler's primitives.

Importing the modules below registers their rules. docs/architecture.md says how to add one.
"""

from pyro_hams.compiler.lowering import (
    composites,
    convolution,
    elementwise,
    indexing,
    linalg,
    losses,
    ordering,
    reductions,
)
from pyro_hams.compiler.lowering.table import BY_LAYOUT, RULES, TAKING_SPARSE, NoRule

__all__ = [
    "BY_LAYOUT",
    "RULES",
    "TAKING_SPARSE",
    "NoRule",
    "composites",
    "convolution",
    "elementwise",
    "indexing",
    "linalg",
    "losses",
    "ordering",
    "reductions",
]
