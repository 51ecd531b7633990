"""A ``SparseProgram`` agrees with the same arithmetic done one term at a time."""

import numpy as np
import pytest
import torch

from pyro_hams.compiler import compile_trace
from pyro_hams.compiler.backends.torch.interpreter import TorchInterpreter
from pyro_hams.compiler.ir.graph import Graph
from pyro_hams.compiler.ir.rewriting import make_trace, new_input
from pyro_hams.compiler.ir.sparse_program import (
    ONE,
    SparseProgram,
    concatenate,
    make_phase,
    merge_phases,
)
from pyro_hams.compiler.passes.autodiff import gradient

INPUTS = 6


def random_program(width, seed):
    """Return a program in which each turn fills ``width`` slots with sums, and as many with ratios.

    The sums have unequal lengths.
    """
    rng, size, phases = np.random.default_rng(seed), 1 + INPUTS, []
    for _ in range(2):
        turns = []
        for turn in (-3, 0, 1):
            targets = size + np.r_[np.arange(width), rng.integers(width, size=2 * width)]
            quotients = size + width + np.arange(width)
            for slots, divides in ((targets, False), (quotients, True)):
                factors = rng.uniform(0.2, 0.6, len(slots))
                sources = rng.integers(size, size=(2, len(slots)))
                turns.append(make_phase(slots, factors, *sources, divides, turn))
            size += 2 * width
        phases.append(merge_phases(*reversed(turns)))
    return SparseProgram(size, phases)


def run_term_by_term(program, inputs):
    slots = [torch.ones(()), *inputs, *torch.zeros(program.size - 1 - len(inputs))]
    for each in program.phases:
        for k, c, i, j, divides, _ in sorted(zip(*each, strict=True), key=lambda term: term[-1]):
            slots[k] = slots[k] + float(c) * slots[i] * (1 / slots[j] if divides else slots[j])
    return torch.stack(slots)


def run_program(program, source):
    return program(concatenate([source.full(1, (1,)), source]))


@pytest.mark.parametrize("back_end", [compile_trace, TorchInterpreter])
@pytest.mark.parametrize("width", [1, 4, 40])
def test_a_program_its_adjoint_and_the_adjoint_of_that(width, back_end):
    program, graph = random_program(width, seed=width), Graph(torch.device("cpu"))
    sources = [new_input(graph, size, torch.float64) for size in (INPUTS, program.size, INPUTS)]
    slots = run_program(program, sources[0])
    grad = gradient([(slots, sources[1])], sources[0])
    product = gradient([(grad, sources[2])], sources[0])
    rows = [0.5 + torch.rand(3, source.size) for source in sources]
    found = back_end(make_trace(sources, [slots, grad, product]))(*rows)
    for row, (x, weights, direction) in enumerate(zip(*rows, strict=True)):
        values = run_term_by_term(program, x.requires_grad_())
        (first,) = torch.autograd.grad(values, x, weights, create_graph=True)
        (second,) = torch.autograd.grad(first, x, direction)
        torch.testing.assert_close([each[row] for each in found], [values, first, second])


@pytest.mark.parametrize("slot", [-1, 9])
def test_a_slot_out_of_range_never_reaches_native_code(slot):
    source = new_input(Graph(torch.device("cpu")), INPUTS, torch.float64)
    with pytest.raises(IndexError, match="a slot that it does not have"):
        run_program(SparseProgram(9, [make_phase(8, 1.0, slot, ONE)]), source)
