"""The two halves of a split trace compute what the whole does, whatever the varying entries are."""

import random

import numpy as np
import pytest
import torch
from compiler.test_random_graphs import random_program

from pyro_hams.compiler import compile_trace, record_trace
from pyro_hams.compiler.backends.torch.interpreter import TorchInterpreter
from pyro_hams.compiler.ir.graph import toposort
from pyro_hams.compiler.ir.rewriting import make_trace
from pyro_hams.compiler.passes.hoisting import hoist_invariants, keep_wanted_entries


def list_operations(trace):
    return {node.op for node in toposort(trace.results)}


@pytest.mark.parametrize("backend", [TorchInterpreter, compile_trace])
@pytest.mark.parametrize("seed", range(20))
def test_values_hoisted_at_one_point_serve_at_another(seed, backend):
    program, is_varying = random_program(seed, keeps_all=True), np.arange(18) >= 12
    # Every other seed splits one of the program's two inputs down the middle.
    is_varying[random.Random(seed).randrange(12)] = seed % 2
    first = torch.randn(3, 18)
    second = torch.where(torch.from_numpy(is_varying), torch.randn(3, 18), first)
    trace = record_trace(lambda x: program(x[:12].view(2, 6), x[12:]), [first[0]])
    invariant, rest = hoist_invariants(trace, is_varying)
    hoisted = backend(invariant)(first) if invariant.outputs else []
    found, wanted = backend(rest)(second, *hoisted), TorchInterpreter(trace)(second)
    torch.testing.assert_close(found, wanted, equal_nan=True)


def test_a_factor_of_the_fixed_entries_and_its_adjoint_leave_the_repeated_half():
    def differentiate(x):
        sites = [each.clone().requires_grad_() for each in x.split([1, 8])]
        root = torch.linalg.cholesky(torch.eye(8) + sites[0].exp() * torch.ones(8, 8))
        energy = (root @ sites[1]).sin().sum()
        return [energy, torch.cat(torch.autograd.grad(energy, sites))]

    point, is_varying = torch.randn(9), np.arange(9) > 0
    trace = record_trace(differentiate, [point])
    assert {"cholesky", "exp"} <= list_operations(trace)
    outputs = trace.outputs[0], keep_wanted_entries(trace.outputs[1], is_varying)
    invariant, rest = hoist_invariants(trace._replace(outputs=outputs), is_varying)
    assert not {"cholesky", "cholesky_adjoint", "solve_triangular", "exp"} & list_operations(rest)
    energy, gradient, *_ = TorchInterpreter(rest)(
        point[None], *TorchInterpreter(invariant)(point[None])
    )
    wanted = differentiate(point)
    torch.testing.assert_close((energy[0], gradient[0, 1:]), (wanted[0], wanted[1][1:]))


@pytest.mark.parametrize("seed", range(10))
def test_the_wanted_entries_of_overlapping_writes_are_kept(seed):
    def write(x):
        choose, result = random.Random(seed), x.cos()
        for _ in range(6):
            start = choose.randrange(10)
            part = slice(start, start + choose.randint(1, 4), choose.randint(1, 2))
            result[part] = x[part].sin() + choose.randrange(2) * result[part].clone()
        return [result]

    rows, is_wanted = torch.randn(2, 12), np.random.default_rng(seed).random(12) < 0.3
    trace = record_trace(write, [rows[0]])
    pruned = make_trace(trace.inputs, [keep_wanted_entries(trace.outputs[0], is_wanted)])
    found, wanted = (TorchInterpreter(each)(rows)[0][:, is_wanted] for each in (pruned, trace))
    assert found.equal(wanted)
