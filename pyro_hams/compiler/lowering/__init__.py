"""torch's operations in terms of the primitives. docs/architecture.md says how to add one."""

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
