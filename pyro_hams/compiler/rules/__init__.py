"""torch's operations in terms of the primitives. docs/architecture.md says how to add one."""

from pyro_hams.compiler.rules import elementwise, indexing, linalg, reductions
from pyro_hams.compiler.rules.table import BY_LAYOUT, RULES, NoRule

__all__ = ["BY_LAYOUT", "RULES", "NoRule", "elementwise", "indexing", "linalg", "reductions"]
