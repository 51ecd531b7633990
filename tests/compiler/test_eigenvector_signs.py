"""Whether the signs of eigenvectors matter is read from the graph, and so holds everywhere."""

import pytest
import torch
from compiler.comparing import append_gradient, assert_like_torch, list_operations
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_hams.compiler import Function


def apply_to_eigh(use, signs=1):
    def function(a, z):
        values, vectors = torch.linalg.eigh(a + a.mT)
        return [use(values, vectors * signs, z)]

    return function


# The signs matter to each of these, but a numerical check could miss that: they have no effect near
# the first row of ``make_rows``, or none when they change in pairs.
HIDDEN = {
    "hinge": lambda w, v, z: (z[0] - 3).relu() * (v @ z),
    "switch": lambda w, v, z: torch.where(z[0] > 3, v @ z, z),
    "rounded": lambda w, v, z: (z[0] / 4).trunc() * v[0],
    "underflow": lambda w, v, z: 1 + (40 * (z[0] - 5)).exp() * v[0],
    "clamped": lambda w, v, z: (z[0] * v[0]).clamp(min=1.5),
    "four at once": lambda w, v, z: v[0, :4].prod(),
}
INVARIANT = {
    "root": lambda w, v, z: v * w.abs().sqrt() @ v.mT @ z,
    "by a diagonal matrix": lambda w, v, z: v @ w.tanh().diag() @ v.mT,
    "quadratic form": lambda w, v, z: ((z @ v).square() * w.cos()).sum(),
    "projection": lambda w, v, z: v[:, -2:] @ (v[:, -2:].mT @ z),
    "chosen vectors": lambda w, v, z: v[:, [0, 3]] @ v[:, [0, 3]].mT,
    "solved": lambda w, v, z: torch.linalg.solve_triangular(
        torch.eye(len(z)) + 0.1 * z, v, upper=True
    ).square(),
    "gated": lambda w, v, z: torch.where(w > 0, z @ v, 0) @ v.mT,
}


def make_rows(size):
    z = 0.3 * torch.randn(3, size)
    z[1:, 0] = 5
    return torch.randn(3, size, size), z


@pytest.mark.parametrize("name", HIDDEN)
def test_signs_that_matter_only_elsewhere_are_torchs_own(name):
    assert_like_torch(apply_to_eigh(HIDDEN[name]), *make_rows(5), calls_back=True)


@pytest.mark.parametrize("size", [5, 40])
@pytest.mark.parametrize("name", INVARIANT)
def test_what_no_sign_changes_is_compiled_with_its_gradient(name, size):
    assert_like_torch(append_gradient(apply_to_eigh(INVARIANT[name])), *make_rows(size))


STEPS = [
    lambda x, v: x.mT,
    lambda x, v: x * v,
    lambda x, v: x + v,
    lambda x, v: x @ v,
    lambda x, v: x @ v.mT,
    lambda x, v: x * x,
    lambda x, v: x.abs(),
    lambda x, v: x.sin(),
    lambda x, v: x.relu(),
    lambda x, v: x.tril(),
    lambda x, v: x.roll(1, -1),
    lambda x, v: x[torch.arange(len(x)) // 2],
    lambda x, v: x.diagonal().diag(),
    lambda x, v: x.sum(0).expand_as(x),
    lambda x, v: x.bool() * v,
    lambda x, v: torch.where(x.abs() > 0.1, x, v),
    lambda x, v: torch.zeros_like(x).index_add(1, torch.arange(len(x)) // 2, x),
]


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(STEPS), max_size=4), st.sampled_from([3, 20]))
def test_no_change_of_sign_affects_a_function_that_is_compiled(steps, size):
    def use(values, vectors, z):
        x = vectors
        for step in steps:
            x = step(x, vectors)
        return x

    point = [each[0] for each in make_rows(size)]
    if "callback" not in list_operations(Function(apply_to_eigh(use), *point)):
        for signs in 1 - 2 * torch.eye(size):
            torch.testing.assert_close(
                apply_to_eigh(use, signs)(*point), apply_to_eigh(use)(*point)
            )
