"""The table of rules, by the name of the operation without any trailing underscore.

A rule takes torch's own result, for its shape and dtype, and then the operation's arguments with
a ``Value`` for each tensor.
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
    """With ``by_layout``, the rule is also told whether its first argument ``is_contiguous``.

    With ``takes_sparse``, it gets a ``SparseMatrix`` for each sparse matrix of data.
    """

    def register(function: F) -> F:
        BY_LAYOUT.update(names.split() if by_layout else ())
        TAKING_SPARSE.update(names.split() if takes_sparse else ())
        RULES.update(dict.fromkeys(names.split(), function))
        return function

    return register
