"""Sums over rows of data are unchanged by sufficient statistics, and by summing in blocks."""

import numpy as np
import pytest
import torch
from compiler.comparing import append_gradient
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import distributions as td
from torch.nn import functional as F

from pyro_hams.compiler import Function, compile_trace, estimate_size
from pyro_hams.compiler.backends.llvm import blocked_sums, runtime
from pyro_hams.compiler.backends.torch.interpreter import TorchInterpreter
from pyro_hams.compiler.ir.graph import toposort
from pyro_hams.compiler.passes.sufficient_statistics import compress_data
from pyro_hams.compiler.tracing.recorder import record
from pyro_hams.threads import claim_threads

DIM = 24


class Data:
    """Covariates are ``coarse`` if they take few values, so that many rows are equal."""

    def __init__(self, rows, coarse, dtype=torch.float64, seed=0):
        random = np.random.default_rng(seed)

        def real(*shape):
            values = random.integers(2, size=shape) - 0.3 if coarse else random.normal(size=shape)
            return torch.tensor(values, dtype=dtype)

        self.rows, self.X, self.x, self.Y = rows, real(rows, 3), real(rows), real(rows, 6)
        self.y = torch.tensor(random.normal(size=rows), dtype=dtype)
        self.group = torch.tensor(random.choice(4, rows, p=[0.7, 0.2, 0.098, 0.002]))
        self.label = torch.tensor(random.integers(3, size=rows))
        self.coin, self.count = (self.y > 0.3).to(dtype), (3 * self.y).abs().floor()
        self.mask = torch.tensor(random.random(rows) < 0.8)


def normal(loc, scale, y):
    return td.Normal(loc, scale, validate_args=False).log_prob(y)


def correlated(p, d):
    root = torch.eye(6, dtype=p.dtype) * p[0].exp() + (0.1 * p[6:12, None] * p[12:18]).tril(-1)
    return td.MultivariateNormal(p[18:], scale_tril=root, validate_args=False).log_prob(d.Y)


# These sums have sufficient statistics whatever the covariates are.
GAUSSIAN = {
    "mean": lambda p, d: normal(p[0], p[1].exp(), d.y),
    "regression": lambda p, d: normal(d.X @ p[:3] + p[3], p[4].exp(), d.y),
    "by columns": lambda p, d: normal(p[:3] @ d.X.T.contiguous(), p[4].exp(), d.y),
    "slopes": lambda p, d: normal((p[:12].view(4, 3)[d.group] * d.X).sum(-1), p[12].exp(), d.y),
    "scales by group": lambda p, d: normal(p[0] * d.x, p[4:8].exp()[d.group], d.y),
    "known scales": lambda p, d: normal(p[0] * d.x, 1 + d.coin, d.y),
    "few weights": lambda p, d: (1 + d.coin) * normal(p[0] * d.x, p[1].exp(), d.y),
    "masked": lambda p, d: torch.where(d.mask, normal(d.X @ p[:3], p[4].exp(), d.y), 0),
    "several outcomes": lambda p, d: normal(d.X @ p[:18].view(3, 6), p[18:].exp(), d.Y),
    "correlated outcomes": correlated,
    "by hand": lambda p, d: (d.y - d.x * p[0]) @ (d.y - d.x * p[0]) * -p[1].exp(),
    "collinear": lambda p, d: normal(p[0] * d.x + p[1] * (2 * d.x), p[2].exp(), d.y),
    "counts by group": lambda p, d: td.Poisson(p[:4][d.group].exp(), False).log_prob(d.count),
}
# These sums can be shortened only where rows of the data repeat.
OTHERS = {
    "logistic": lambda p, d: (
        -F.binary_cross_entropy_with_logits(d.X @ p[:3] + p[4:8][d.group], d.coin, reduction="none")
    ),
    "softmax": lambda p, d: td.Categorical(
        logits=d.X @ p[:9].view(3, 3), validate_args=False
    ).log_prob(d.label),
    "indexed": lambda p, d: (d.X @ p[:9].view(3, 3)).log_softmax(-1)[torch.arange(d.rows), d.label],
    "stacked": lambda p, d: torch.stack([p[0] * d.x, d.X @ p[1:4], 0 * d.x], -1).logsumexp(-1),
    "mixture": lambda p, d: (p[:3, None] + normal(p[3:6, None], 1.0, d.count)).logsumexp(0),
    "network": lambda p, d: normal((d.X @ p[:18].view(3, 6)).tanh() @ p[18:], 1.0, d.y),
    "cubic": lambda p, d: (d.x * p[0] + p[1]) * (d.x * p[2]) * (d.x + d.y * p[3]),
    "greatest": lambda p, d: (d.X @ p[:3]).amax().detach() * p[5],
}
# In these the order of the rows matters, or one pass over them is not enough.
NEITHER = {
    "running sum": lambda p, d: (p[0] * d.x).cumsum(0).sin(),
    "neighbours": lambda p, d: (p[0] * d.x).sin().diff().square(),
    "shuffled": lambda p, d: (p[0] * d.x).sin()[d.label] * d.x,
    "centred": lambda p, d: ((eta := (d.X @ p[:3]).sin()) - eta.mean()).cos(),
    "flipped": lambda p, d: (eta := (p[0] * d.x).sin()) * eta.flip(0),
    "product": lambda p, d: (1 + 1e-3 * p[0] * d.x).prod(),
}
ALL = GAUSSIAN | OTHERS | NEITHER


def make_points(dtype=torch.float64, count=3):
    return torch.tensor(np.random.default_rng(1).normal(0, 0.7, (count, DIM)), dtype=dtype)


def make_total(term, data):
    return append_gradient(lambda p: term(p, data).sum())


def by_torch(function, rows):
    return [torch.stack(each) for each in zip(*map(function, rows), strict=True)]


def assert_same(trace, function, rows, tolerance=1e-11):
    for runner in (compile_trace(trace), TorchInterpreter(trace)):
        for found, wanted in zip(runner(rows), by_torch(function, rows), strict=False):
            torch.testing.assert_close(found, wanted, rtol=0, atol=tolerance * wanted.abs().max())


def is_in_blocks(trace):
    return any(
        node.op == "blocks" for node in toposort(blocked_sums.split_sums_into_blocks(trace).results)
    )


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocked_sums, "_LEAST_WORK", 0)
    monkeypatch.setattr(blocked_sums, "_BLOCK_BYTES", 0)
    monkeypatch.setattr(runtime, "_BYTES_PER_THREAD", 1)
    monkeypatch.setattr(runtime, "_SHORTEST_SHARED_CALL", 0.0)


@pytest.mark.parametrize("coarse", [False, True])
@pytest.mark.parametrize("name", ALL)
def test_fewer_rows_give_the_same_sums(name, coarse):
    function = make_total(ALL[name], Data(3001, coarse))
    plain = record(function, make_points()[:1].unbind())
    before, trace = estimate_size(plain).work, compress_data(plain)
    assert_same(trace, function, make_points())
    if name in GAUSSIAN or (coarse and name in OTHERS):
        assert estimate_size(trace).work < before / 10
    elif name in OTHERS.keys() - {"mixture"}:
        assert trace is plain


@pytest.mark.parametrize("rows", [3001, 3200])
@pytest.mark.parametrize("name", ALL)
def test_blocks_give_the_same_sums(small_blocks, name, rows):
    function = make_total(ALL[name], Data(rows, coarse=False))
    plain = record(function, make_points()[:1].unbind())
    assert is_in_blocks(plain) or name in NEITHER
    assert_same(plain, function, make_points())


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(st.sampled_from(list(ALL)), min_size=2, max_size=3),
    st.integers(500, 1500),
    st.booleans(),
)
def test_any_mix_of_sums_stays_the_same(names, rows, coarse):
    sets = [Data(rows + i // 2, coarse, seed=i // 2) for i in range(len(names))]
    function = append_gradient(
        lambda p: sum(ALL[n](p, d).sum() for n, d in zip(names, sets, strict=True))
    )
    assert_same(Function(function, make_points()[0]).traces[0], function, make_points())


@pytest.mark.parametrize("name", ["regression", "slopes", "logistic", "counts by group"])
def test_float32_keeps_its_own_precision(name):
    function = make_total(ALL[name], Data(3001, True, torch.float32))
    rows = make_points(torch.float32)
    assert_same(Function(function, rows[0]).traces[0], function, rows, tolerance=2e-5)


@pytest.mark.parametrize(("dtype", "mean"), [(torch.float32, 1e4), (torch.float64, 1e9)])
def test_a_large_mean_costs_no_accuracy(dtype, mean):
    """The reference is a sum in long doubles of the same rounded data. Errors are in nats."""
    data = Data(50_000, False, dtype)
    y = mean + data.y + 100 * data.x
    rows = torch.tensor([[mean + 0.004 * k, 100 + 0.003 * k] for k in range(3)], dtype=dtype)
    function = Function(lambda p: [(y - p[0] - p[1] * data.x).square().sum().double() / 2], rows[0])
    assert function.size.work < 100
    wide = [t.numpy().astype(np.longdouble) for t in (y, data.x, rows)]
    truth = ((wide[0] - wide[2][:, :1] - wide[2][:, 1:] * wide[1]) ** 2).sum(1) / 2
    assert abs(function(rows)[0].numpy() - truth).max() < 0.002  # This is one ulp at 25,000.


def test_missing_outcomes_under_a_mask_stay_out():
    data = Data(3001, True)
    y = data.y.masked_fill(~data.mask, torch.nan)

    def function(p):
        return [torch.where(data.mask, (y - p[0]).square(), 0).sum()]

    assert_same(Function(function, make_points()[0]).traces[0], function, make_points())


def test_a_guard_on_every_row_still_fails_where_it_should(small_blocks):
    for coarse in (False, True):
        x = Data(3001, coarse).x

        def function(p, x=x):
            return [(p[0] * x).sin().sum() if (p[0] * x < 1).all() else p[1]]

        rows = torch.tensor([[0.01, 2.0], [0.02, 3.0], [5.0, 4.0]], dtype=torch.float64)
        torch.testing.assert_close(Function(function, rows[0])(rows), by_torch(function, rows))


@pytest.mark.parametrize("lanes", [1, 3, 13, 40])
@pytest.mark.parametrize("cached", [0, 2**40])
def test_the_number_of_threads_changes_no_bit(monkeypatch, small_blocks, lanes, cached):
    monkeypatch.setattr(runtime, "_CACHED_BYTES", cached)
    function, rows = make_total(OTHERS["network"], Data(20_001, False)), make_points(count=lanes)
    compiled, results = Function(function, rows[0]), []
    for threads in (1, 2, 5):
        with claim_threads(threads):
            results += [compiled(rows) for _ in range(10)]
    torch.testing.assert_close(results[0], by_torch(function, rows))
    assert all(torch.equal(a, b) for each in results for a, b in zip(each, results[0], strict=True))


def test_one_lane_starts_helper_threads(monkeypatch, small_blocks):
    started = []
    monkeypatch.setattr(
        runtime, "_submit_to_helper", started.append
    )  # The threads never really start.
    function, rows = make_total(OTHERS["logistic"], Data(3001, False)), make_points(count=1)
    with claim_threads(3):
        torch.testing.assert_close(Function(function, rows[0])(rows), by_torch(function, rows))
    assert len(started) == 2
