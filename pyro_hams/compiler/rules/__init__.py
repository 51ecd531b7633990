"""torch's operations in terms of the primitives. docs/architecture.md says how to add one."""

from pyro_hams.compiler.rules import composites, elementwise, indexing, linalg, reductions
from pyro_hams.compiler.rules.table import BY_LAYOUT, RULES, NoRule

__all__ = [
    "BY_LAYOUT",
    "RULES",
    "NoRule",
    "composites",
    "elementwise",
    "indexing",
    "linalg",
    "reductions",
]
