"""Helpers that compare both of the compiler's back ends with torch."""

import torch

from pyro_hams.compiler import Function, compile_trace
from pyro_hams.compiler.backends.torch.interpreter import TorchInterpreter
from pyro_hams.compiler.ir.graph import toposort

EDGE_CASES = [0.0, -0.0, 1.0, -1.0, 0.5, 2.0, -3.0, 1e-30, -1e30, torch.inf, -torch.inf, torch.nan]


def as_tuple(function):
    """Wrap a function so that it always returns a tuple."""

    def wrapped(*args):
        result = function(*args)
        return tuple(result) if isinstance(result, tuple | list) else (result,)

    return wrapped


def append_gradient(function):
    """Wrap a function to also return the gradients of a weighted sum of its results."""

    def wrapped(*args):
        args = [a.clone().requires_grad_() if a.is_floating_point() else a for a in args]
        results = as_tuple(function)(*args)
        terms = [
            (r * torch.linspace(1, 2, r.numel(), dtype=r.dtype).view(r.shape)).sum()
            for r in results
            if r.requires_grad
        ]
        reals = [a for a in args if a.requires_grad]
        found = torch.autograd.grad(sum(terms), reals, materialize_grads=True) if terms else ()
        return *(r.detach() for r in results), *found

    return wrapped


def list_operations(function):
    return [node.op for node in toposort(function.traces[0].results)]


def assert_like_torch(function, *rows, calls_back=False, **tolerance):
    """Record at the first row, and assert that this one trace is valid and right at every row.

    ``calls_back`` says whether the trace is expected to contain a callback into torch.
    """
    function = as_tuple(function)
    compiled = Function(function, *(r[0] for r in rows))
    assert ("callback" in list_operations(compiled)) == calls_back
    by_row = [function(*(r[i].clone() for r in rows)) for i in range(len(rows[0]))]
    expected = [torch.stack(each).detach() for each in zip(*by_row, strict=True)]
    for runner in (compile_trace(compiled.traces[0]), TorchInterpreter(compiled.traces[0])):
        found = runner(*rows)
        assert all(holds.all() for holds in found[len(expected) :])
        torch.testing.assert_close(found[: len(expected)], expected, equal_nan=True, **tolerance)
    return compiled
