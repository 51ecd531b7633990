"""The algebraic facts about operations that analyses and passes share.

``FACTS`` says in which arguments each operation is linear, and whether it gives whole numbers. The
functions below apply the table to a node, and recognize the ``where`` that imposes a support
constraint. An operation that is not listed is taken to be nonlinear, which is always safe.
"""

from collections.abc import Sequence
from math import isfinite
from typing import NamedTuple

import torch

from pyro_hams.compiler.ir.graph import Node, View
from pyro_hams.compiler.ir.values import REDUCTIONS

_PRACTICALLY_INFINITE = 1e6  # A constant this large in a branch of ``where`` stands for infinity.


class OpFacts(NamedTuple):
    """What holds for an operation in exact arithmetic, at every value of its arguments."""

    # The operation is jointly linear in each of these groups of arguments while the others are
    # fixed. A sum has one group, and a product has one for each factor.
    linear_in: tuple[set[int], ...] = ()
    # If these are given, the total of the result's entries is the sum of the arguments' totals,
    # each with its sign.
    signs: tuple[float, ...] = ()
    keeps_integers: bool = False  # Whole numbers as arguments give whole numbers.
    rounds: bool = False  # Any arguments give whole numbers.


FACTS = {
    "add": OpFacts(({0, 1},), signs=(1.0, 1.0), keeps_integers=True),
    "sub": OpFacts(({0, 1},), signs=(1.0, -1.0), keeps_integers=True),
    "neg": OpFacts(({0},), signs=(-1.0,), keeps_integers=True),
    "copy": OpFacts(({0},), signs=(1.0,), keeps_integers=True),
    "sum": OpFacts(({0},), signs=(1.0,), keeps_integers=True),
    "mul": OpFacts(({0}, {1}), keeps_integers=True),
    "product": OpFacts(({0}, {1}), keeps_integers=True),
    "div": OpFacts(({0},)),
    "solve_triangular": OpFacts(({1},)),
    "lu_solve": OpFacts(({2},)),
    "scan add": OpFacts(({0},)),
    "where": OpFacts(({1, 2},), keeps_integers=True),
    "update": OpFacts(({0, 1},), keeps_integers=True),
    **dict.fromkeys(("gather", "claim", "part"), OpFacts(({0},), keeps_integers=True)),
    **dict.fromkeys(
        ("abs", "maximum", "minimum", "fmod", "prod", "amax", "amin"), OpFacts(keeps_integers=True)
    ),
    **dict.fromkeys(("floor", "ceil", "trunc", "round"), OpFacts(rounds=True)),
}
_NO_FACTS = OpFacts()


def get_facts(node: Node) -> OpFacts:
    """Return the table's entry for the node. A scan is listed with the operation that it runs."""
    return FACTS.get(f"scan {node.detail}" if node.op == "scan" else node.op, _NO_FACTS)


def is_linear(node: Node, varies: Sequence[bool]) -> bool:
    """Return whether the node is jointly linear in the arguments that ``varies`` marks.

    A result that is not floating-point may have been rounded, so it never counts as linear.
    """
    places = {place for place, is_marked in enumerate(varies) if is_marked}
    is_real = (node.parts or [node])[0].dtype.is_floating_point
    return is_real and any(places <= group for group in get_facts(node).linear_in)


def is_bilinear(node: Node) -> bool:
    """Return whether the node is a product, whose degree is the sum of its arguments' degrees."""
    return len(get_facts(node).linear_in) > 1


def is_piecewise_constant(node: Node) -> bool:
    """Return whether the node's dtype or operation alone makes its entries whole numbers."""
    return get_facts(node).rounds or not (node.dtype.is_floating_point or node.dtype.is_complex)


class SupportConstraint(NamedTuple):
    """A ``where`` whose entries are those of ``inside`` if ``condition`` equals ``wanted``.

    Its other entries are not finite, which in a log density means that the point is impossible.
    """

    condition: View
    wanted: bool
    inside: View


def match_support_constraint(node: Node) -> SupportConstraint | None:
    """Return the node as a support constraint if one branch is a number that is not finite."""
    if node.op != "where":
        return None
    condition, if_true, if_false = node.args
    for wanted, inside, outside in ((False, if_false, if_true), (True, if_true, if_false)):
        if outside.number is not None and not isfinite(outside.number):
            return SupportConstraint(condition, wanted, inside)
    return None


def may_only_test_support(node: Node, arg: View) -> bool:
    """Return whether ``arg`` seems only to decide if a point is in the support.

    That is so for the condition of a ``where`` with a practically infinite branch, and for the
    argument of an "all" or an "any", which combines several checks. Unlike
    ``match_support_constraint`` this is a guess, so no rewrite may rely on it.
    """
    if node.op == "where" and arg is node.args[0] and node.dtype.is_floating_point:
        branches = [branch.node.detail for branch in node.args[1:] if branch.is_constant]
        return any(
            (torch.as_tensor(branch).abs() >= _PRACTICALLY_INFINITE).any() for branch in branches
        )
    return node.op in REDUCTIONS and node.dtype == torch.bool
