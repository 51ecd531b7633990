"""The table of facts about operations agrees with what the operations compute."""

import pytest
import torch
from torch import linalg

from pyro_hams.compiler import record_trace
from pyro_hams.compiler.ir.graph import toposort
from pyro_hams.compiler.ir.op_facts import FACTS, is_linear, match_support_constraint
from pyro_hams.compiler.ir.values import POINTWISE

SIDE = 16  # A smaller product or solve would be unrolled into pointwise operations.
MATRIX = torch.linspace(0, 1, SIDE**2, dtype=torch.float64).view(SIDE, SIDE).sin()
MATRIX += 9 * torch.eye(SIDE)
INDEX = torch.tensor([3, 0, 3, 7])
BINARY = ("add", "sub", "mul", "div", "maximum", "minimum", "fmod")
FUNCTIONS = {
    "sums": lambda x: (x - x.T + 1).neg().sum(0),
    "scaled": lambda x: x * MATRIX / (MATRIX + 1),
    "squared": lambda x: x * x.T,
    "reciprocal": lambda x: MATRIX / x,
    "product": lambda x: MATRIX @ x @ MATRIX,
    "product with itself": lambda x: x @ x,
    "right-hand side": lambda x: linalg.solve(
        MATRIX, linalg.solve_triangular(MATRIX, x, upper=True)
    ),
    "triangular matrix": lambda x: linalg.solve_triangular(x + MATRIX, MATRIX, upper=True),
    "general matrix": lambda x: linalg.solve(x + MATRIX, MATRIX),
    "fixed condition": lambda x: torch.where(MATRIX > 0.5, x, x.T),
    "varying condition": lambda x: torch.where(x > 0.5, x, x.T),
    "indexed": lambda x: x.index_add(0, INDEX, x[INDEX]),
    "cumsum": lambda x: x.cumsum(0),
    "cumprod": lambda x: x.cumprod(0),
    "amax": lambda x: x.amax(0),
    "rounded by a cast": lambda x: (9 * x).long().double(),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_is_affine_exactly_if_all_its_operations_are_linear(name):
    function, (a, b) = FUNCTIONS[name], torch.rand(2, SIDE, SIDE)
    nodes = toposort(record_trace(lambda x: [function(x)], [a]).outputs)
    varying, found = {node for node in nodes if node.op == "input"}, True
    for node in nodes:
        if any(varies := [arg.node in varying for arg in node.args]):
            varying.add(node)
            found &= is_linear(node, varies)
    assert found == function((a + b) / 2).allclose((function(a) + function(b)) / 2)


@pytest.mark.parametrize("op", sorted(FACTS.keys() & POINTWISE.keys() - {"where"}))
def test_the_signs_and_the_whole_numbers_of_a_pointwise_operation(op):
    facts, is_binary = FACTS[op], op in BINARY
    args = 1 + 9 * torch.rand(1 + is_binary, 50)
    result, of_integers = POINTWISE[op](*args), POINTWISE[op](*args.round())
    assert facts.rounds == torch.equal(result, result.round())
    assert (facts.keeps_integers or facts.rounds) == torch.equal(of_integers, of_integers.round())
    if facts.signs:
        torch.testing.assert_close(result, torch.tensor(facts.signs) @ args)


@pytest.mark.parametrize("outside", [torch.inf, -torch.inf, torch.nan, -1e30])
@pytest.mark.parametrize("wanted", [True, False])
def test_only_a_branch_that_is_not_finite_makes_a_support_constraint(outside, wanted):
    def function(x):
        return [torch.where(x > 0, *[x.log(), outside][:: 1 if wanted else -1])]

    nodes = toposort(record_trace(function, [torch.rand(3)]).outputs)
    found = [(c.wanted, c.inside.node.op) for c in map(match_support_constraint, nodes) if c]
    assert found == ([] if outside == -1e30 else [(wanted, "log")])
