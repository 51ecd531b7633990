"""Counts over merged rows, or over blocks of rows, are exactly those over the rows as given."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from running import by_chain, run

from pyro_hams import HAMS, predict
from pyro_hams.compiler import compile_trace, estimate_size
from pyro_hams.compiler.backends.llvm import blocked_sums
from pyro_hams.compiler.backends.torch.interpreter import TorchInterpreter
from pyro_hams.compiler.passes.sufficient_statistics import compress_data
from pyro_hams.compiler.tracing.recorder import record


class Rows:
    def __init__(self, count, dtype, seed):
        random = np.random.default_rng(seed)
        self.x = torch.tensor(random.integers(-3, 4, count) / 10, dtype=dtype)
        self.y = torch.tensor(random.normal(size=count), dtype=dtype)
        self.visits = torch.tensor(random.integers(4, size=count), dtype=dtype)
        self.group = torch.tensor(random.choice(3, count, p=[0.7, 0.297, 0.003]))


# Each gives a whole number for each row, from the row's mean and the parameters.
TERMS = {
    "below": lambda mean, p, d: mean < p[2],
    "rounded": lambda mean, p, d: (10 * mean).floor(),
    "times data": lambda mean, p, d: (mean > p[2]) * d.visits,
    "chosen data": lambda mean, p, d: torch.where(mean > p[2], d.visits, -1),
    "switches": lambda mean, p, d: p.round()[d.group] * d.visits,
    "ties": lambda mean, p, d: mean == p[2],
}
DTYPES = [torch.bool, torch.int16, torch.int32, torch.int64, torch.float32, torch.float64]
REDUCTIONS = {
    "sum": lambda t, d: t.sum(),
    "sum in its dtype": lambda t, d: t.sum(dtype=t.dtype),
    "mean": lambda t, d: t.double().mean(),
    "nonzero": lambda t, d: t.count_nonzero(),
    "any": lambda t, d: t.any(),
    "all": lambda t, d: t.all(),
    "greatest": lambda t, d: t.amax(),
    "first greatest": lambda t, d: (t * 1).argmax(),
    "by group": lambda t, d: (t * 1).new_zeros(3).index_add(0, d.group, t * 1),
    "by value": lambda t, d: torch.zeros(3).index_add(0, t.long().clamp(0, 2), d.visits.double()),
    "by column": lambda t, d: (t[:, None] * torch.arange(3)).sum(0),
    "dot": lambda t, d: t.double() @ d.visits.double(),
    "matrices": lambda t, d: (wide := t.double()[:, None] + torch.arange(5)).T @ wide,
}


def make_counting_function(data, counts):
    """Return a function that computes the counts and a sum of squared residuals.

    The residuals' sufficient statistics are synthetic rows with fractional weights, which must not
    make the counts inexact.
    """

    def function(p):
        mean = p[0] + p[1] * data.x
        totals = [
            REDUCTIONS[how](TERMS[term](mean, p, data).to(to), data) for term, to, how in counts
        ]
        return [(data.y - mean).square().sum(), *totals]

    return function


def make_points(dtype):
    """Return points on a grid of tenths, whose ties float32 and float64 break differently."""
    return torch.tensor(np.random.default_rng(0).integers(-6, 7, (200, 3)) / 10, dtype=dtype) * (
        torch.tensor([1, 10, 1], dtype=dtype)
    )


def assert_same_counts(runner, function, rows):
    misfit, *counts = (torch.stack(each) for each in zip(*map(function, rows), strict=True))
    found = runner(rows)
    torch.testing.assert_close(found[0], misfit)
    torch.testing.assert_close(found[1 : 1 + len(counts)], counts, rtol=0, atol=0)


GENERATED = (
    st.lists(
        st.tuples(*map(st.sampled_from, (list(TERMS), DTYPES, list(REDUCTIONS)))),
        min_size=1,
        max_size=3,
    ),
    st.integers(500, 1200),
    st.sampled_from([torch.float32, torch.float64]),
)


@settings(max_examples=80, deadline=None, derandomize=True)
@given(*GENERATED)
def test_merged_rows_give_the_same_counts(counts, size, dtype):
    function, rows = (
        make_counting_function(Rows(size, dtype, seed=size), counts),
        make_points(dtype)[:40],
    )
    merged = compress_data(record(function, [rows[0]]))
    assert_same_counts(TorchInterpreter(merged), function, rows)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(*GENERATED)
@example([("below", torch.bool, "sum in its dtype")], 500, torch.float32)
def test_blocks_of_rows_give_the_same_counts(counts, size, dtype):
    function, rows = (
        make_counting_function(Rows(size, dtype, seed=size), counts),
        make_points(dtype)[:40],
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocked_sums, "_LEAST_WORK", 0)
        patch.setattr(blocked_sums, "_BLOCK_BYTES", 0)
        assert_same_counts(compile_trace(record(function, [rows[0]])), function, rows)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("term", TERMS)
def test_rows_are_still_merged_beside_a_count(term, dtype):
    function = make_counting_function(Rows(3001, dtype, seed=0), [(term, dtype, "sum")])
    plain = record(function, [make_points(dtype)[0]])
    work, merged = estimate_size(plain).work, compress_data(plain)
    assert estimate_size(merged).work < work / 10
    assert_same_counts(compile_trace(merged), function, make_points(dtype))


def test_a_predicted_count_of_merged_rows_is_exact():
    """The count is zero at most draws, and so at the few where the graph is checked."""
    x = torch.arange(-4.0, 5).repeat(101)
    y = 1 + 0.5 * x + torch.linspace(-1.5, 1.5, 101).repeat_interleave(9)

    def model():
        line = pyro.sample("line", dist.Normal(torch.zeros(2), 5.0).to_event(1))
        mean = line[0] + line[1] * x
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=y)
        pyro.deterministic("below", (mean < -1.12).sum())
        pyro.deterministic("misfit", (y - mean).square().sum())

    mcmc = run(HAMS(model), chains=2)
    line = by_chain(mcmc)["line"]
    exact = (line[..., :1] + line[..., 1:] * x < -1.12).sum(-1)
    assert exact.any() and torch.equal(predict(mcmc)["below"], exact)
