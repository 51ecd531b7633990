"""Compare both of the compiler's back ends with torch."""

import torch

from pyro_hams.compiler import Function, compile_trace
from pyro_hams.compiler.backends.torch.interpreter import Interpreted
from pyro_hams.compiler.ir.graph import toposort

EDGES = [0.0, -0.0, 1.0, -1.0, 0.5, 2.0, -3.0, 1e-30, -1e30, torch.inf, -torch.inf, torch.nan]


def as_tuple(function):
    def wrapped(*args):
        result = function(*args)
        return tuple(result) if isinstance(result, tuple | list) else (result,)

    return wrapped


def with_gradient(function):
    """Also the gradient of a weighted sum, for each real argument."""

    def both(*args):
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

    return both


def operations(function):
    return [node.op for node in toposort(function.traces[0].results)]


def assert_like_torch(function, *rows, calls_back=False, **tolerance):
    """Record at the first row; that one trace must then hold, and be right, at all of them."""
    function = as_tuple(function)
    compiled = Function(function, *(r[0] for r in rows))
    assert ("callback" in operations(compiled)) == calls_back
    by_row = [function(*(r[i].clone() for r in rows)) for i in range(len(rows[0]))]
    expected = [torch.stack(each).detach() for each in zip(*by_row, strict=True)]
    for runner in (compile_trace(compiled.traces[0]), Interpreted(compiled.traces[0])):
        found = runner(*rows)
        assert all(holds.all() for holds in found[len(expected) :])
        torch.testing.assert_close(found[: len(expected)], expected, equal_nan=True, **tolerance)
    return compiled
