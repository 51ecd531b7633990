"""The table of lowering rules, keyed by the operation's name without its in-place underscore.

A rule's first argument is the result that torch computed, which gives the shape and the dtype. The
operation's own arguments follow, with a ``Value`` in place of each tensor. Keyword arguments are
passed under torch's names. In a rule for a backward operation, ``g`` is the incoming gradient.
"""

from collections.abc import Callable
from typing import TypeVar

F = TypeVar("F", bound=Callable)
RULES: dict[str, Callable] = {}
BY_LAYOUT: set[str] = set()
TAKING_SPARSE: set[str] = set()


class NoRule(Exception):
    """The rule does not cover these arguments, so torch will be called instead."""


def rule(names: str, by_layout: bool = False, takes_sparse: bool = False) -> Callable[[F], F]:
    """Register a rule for the operations in ``names``, which are separated by spaces.

    With ``by_layout``, the rule is also told whether the first tensor ``is_contiguous``. With
    ``takes_sparse``, it gets a ``SparseMatrix`` for each constant sparse matrix.
    """

    def register(function: F) -> F:
        BY_LAYOUT.update(names.split() if by_layout else ())
        TAKING_SPARSE.update(names.split() if takes_sparse else ())
        RULES.update(dict.fromkeys(names.split(), function))
        return function

    return register
