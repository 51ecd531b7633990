"""Random programs give torch's values, whether intermediate results are kept or fused away."""

import random

import pytest
import torch
from compiler.comparing import append_gradient, assert_like_torch

SIZES = [1, 2, 3, 5, 8, 11, 16, 19, 37]


def make_broadcastable(y, x):
    """Return some of the entries of ``y``, in a shape that broadcasts against ``x``."""
    shape = [1 if (i + y.dim()) % 3 == 0 else n for i, n in enumerate(x.shape)]
    count = torch.Size(shape).numel()
    return y.flatten().repeat(count // y.numel() + 1)[:count].view(shape)


def assign_slice(x, y, dim, k):
    x = x.clone()
    part = x.narrow(dim, k % x.shape[dim], 1)
    part.copy_(make_broadcastable(y, part)) if k % 2 else part.add_(make_broadcastable(y, part))
    return x


def make_indices(x, dim, k):
    return (torch.arange(SIZES[k % len(SIZES)]) * k) % x.shape[dim]


STEPS = [
    lambda x, y, d, k: x.tanh(),
    lambda x, y, d, k: x.sin() * 1.5 - k / 50,
    lambda x, y, d, k: (x * x).log1p(),
    lambda x, y, d, k: x + make_broadcastable(y, x),
    lambda x, y, d, k: x * make_broadcastable(y, x).cos(),
    lambda x, y, d, k: x * y.cos() if x.shape == y.shape else x / (2 + y.mean().sin()),
    lambda x, y, d, k: torch.where(x > 0.123, x, make_broadcastable(y, x)),
    lambda x, y, d, k: x + torch.linspace(0, 1, x.numel(), dtype=x.dtype).view(x.shape),
    lambda x, y, d, k: x.sum(d, keepdim=True) / x.shape[d],
    lambda x, y, d, k: x - x.amax(d, keepdim=True),
    lambda x, y, d, k: x.logsumexp(d, keepdim=True),
    lambda x, y, d, k: x.cumsum(d) / x.shape[d],
    lambda x, y, d, k: x.transpose(d, 0),
    lambda x, y, d, k: x.flip(d),
    lambda x, y, d, k: x.flatten(),
    lambda x, y, d, k: x.reshape(x.shape[::-1]),
    lambda x, y, d, k: x[k % len(x) :: 1 + k % 3],
    lambda x, y, d, k: x.narrow(d, k % x.shape[d], 1),
    lambda x, y, d, k: x.flatten()[:19, None].tanh() * y.flatten()[: SIZES[k % len(SIZES)]],
    lambda x, y, d, k: torch.cat([x, make_broadcastable(y, x).expand_as(x)], d)[:40],
    lambda x, y, d, k: x.index_select(d, make_indices(x, d, k)),
    lambda x, y, d, k: x.index_add(
        d,
        make_indices(x, d, k),
        x.index_select(d, make_indices(x, d, k + 1)[:1].expand(len(make_indices(x, d, k)))),
    ),
    lambda x, y, d, k: x @ x.transpose(-1, 0).reshape(x.shape[-1], -1)[:, :11].tanh() / x.shape[-1],
    assign_slice,
    lambda x, y, d, k: x * ((x > 0.123) ^ (make_broadcastable(y, x) < 0.321)).any(d, keepdim=True),
    lambda x, y, d, k: (
        x + (x > 0.123).flip(d).to([torch.int16, torch.int32, torch.int64][k % 3]) * k % 7
    ),
    lambda x, y, d, k: x.gather(d, (x > 0.123).long() * (x.shape[d] - 1)),
    lambda x, y, d, k: x.scatter_add(d, (x < 0.321).long() * (x.shape[d] - 1), x.cos()) / 9,
    lambda x, y, d, k: x * (x > 0.123).sum(d, keepdim=True).float().to(x.dtype) / 32,
]


def random_program(seed, keeps_all):
    def program(*inputs):
        choose, pool = random.Random(seed), list(inputs)
        for _ in range(25):
            x, y = choose.choice(pool[-4:]), choose.choice(pool)
            step = choose.choice(STEPS)
            pool.append(step(x, y, choose.randrange(x.dim()), choose.randrange(100)))
        return pool[2:] if keeps_all else pool[-3:]

    return program


def check(seed, keeps_all):
    choose, dtype = random.Random(seed), [torch.float64, torch.float64, torch.float32][seed % 3]
    shapes = [choose.choices(SIZES, k=choose.randint(1, 3)) for _ in range(2)]
    rows = [torch.randn(2, *shape, dtype=dtype) for shape in shapes]
    program = random_program(seed, keeps_all)
    if dtype == torch.float32:  # A tie that rounding breaks the other way moves a whole gradient.
        assert_like_torch(program, *rows, rtol=1e-3, atol=1e-3)
    else:
        assert_like_torch(append_gradient(program), *rows, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("keeps_all", [True, False], ids=["one by one", "fused"])
@pytest.mark.parametrize("seed", range(24))
def test_a_random_program(seed, keeps_all):
    check(seed, keeps_all)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(100, 300, 20))
def test_many_random_programs(first):
    for seed in range(first, first + 20):
        check(seed, keeps_all=False)
