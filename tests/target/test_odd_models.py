"""Traces of oddly written models give Python's numbers, far from where they were recorded."""

from types import SimpleNamespace

import pyro
import pyro.distributions as dist
import pytest
import torch
from densities import prepare_target
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from pyro_hams.compiler import Function

KNOTS = torch.tensor([-3.0, 3.0], dtype=torch.float64)
DAYS = torch.tensor([100, 140, 220], dtype=torch.uint8)
# Each is 0, 1 or 2, and changes only well away from the origin, where the model is recorded.
INDICES = [
    lambda x: (x > KNOTS).sum(),
    lambda x: torch.bucketize(x.detach(), KNOTS),
    lambda x: (x / 4).abs().long().clamp(max=2),
    lambda x: torch.stack([x * 0 + 3, x, -x]).argmax(),
    lambda x: torch.stack([x * 0 - 3, x, -x]).argsort()[0],
    lambda x: (DAYS[1:] < (130 + 9 * x.abs()).long().clamp(max=255)).sum(),
    lambda x: torch.LongTensor([x.abs() > 3])[0],
    lambda x: torch.tensor(2 if x < -3 else 0),
]


def add(s, term):
    s.total = s.total + term.sum()


def swap(s, k, x):
    s.table[k], s.table[0] = s.table[0].clone(), s.table[k].clone()


def keep_a_row(s, k, x):
    s.row = s.table[k]


def halve_until_small(s, k, x):
    while x.abs() > 4:
        x = x / 3
    add(s, x)


def observe_in_a_branch(s, k, x):
    if k == 1:
        s.sites += 1
        pyro.sample(f"extra{s.sites}", dist.Normal(x, 2.0), obs=torch.tensor(0.5))


# Each takes the model's variables, an index and a latent number.
STATEMENTS = [
    lambda s, k, x: add(s, s.table[k] + x),
    lambda s, k, x: add(s, s.table[k][k]),
    lambda s, k, x: add(s, s.table[1, k]),
    lambda s, k, x: add(s, s.table[0, [k, (k + 1) % 3]]),
    lambda s, k, x: add(s, s.table[[0, k], [k, 2]]),
    lambda s, k, x: add(s, s.table[:k]),
    lambda s, k, x: add(s, s.table.roll(int(k), 0)[0]),
    lambda s, k, x: add(s, s.table[0].tensor_split(k[None])[1]),
    lambda s, k, x: add(s, s.table[s.table.detach() > k / 3]),
    lambda s, k, x: add(s, [x, x.sin(), -x][k]),
    lambda s, k, x: add(s, x * torch.Tensor([k > 0])),
    lambda s, k, x: add(s, x * torch.nn.functional.one_hot(k, 3)[1]),
    lambda s, k, x: add(s, s.row),
    lambda s, k, x: s.table.__setitem__(k, x.cos()),
    lambda s, k, x: s.table[k].__setitem__(0, x),
    lambda s, k, x: s.table.__setitem__((2, [k, k]), 0.25),
    lambda s, k, x: s.table[k].add_(x),
    lambda s, k, x: s.table.T[k][1:].zero_(),
    lambda s, k, x: s.table.index_add_(0, k[None], x.expand(1, 3)),
    lambda s, k, x: s.row.detach().sub_(1.0),
    swap,
    keep_a_row,
    halve_until_small,
    observe_in_a_branch,
]
LINES = st.tuples(st.sampled_from(STATEMENTS), st.sampled_from(INDICES), st.integers(0, 1))


def odd_model(lines):
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        table = torch.arange(9.0).view(3, 3).sin()
        s = SimpleNamespace(table=table, row=table[2], total=torch.zeros(()), sites=0)
        for statement, index, which in lines:
            statement(s, index(x[which]), x[1 - which])
        weights = torch.arange(9.0).view(3, 3).sqrt()
        pyro.factor("all", s.total + (s.table * weights).sum() + (s.row * weights[0]).sum())

    return model


@pytest.mark.filterwarnings("ignore:The density of .x. is piecewise constant")
@settings(max_examples=80, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(st.lists(LINES, min_size=1, max_size=5))
@pytest.mark.slow
def test_compiled_code_is_right_far_from_where_it_was_recorded(lines):
    # This tests the trace alone, without the checks that would replace a wrong one.
    python = prepare_target(odd_model(lines), given={"x": torch.zeros(2)})[0].model.python
    far = 6 * torch.randn(12, 2, generator=torch.Generator().manual_seed(0))
    expected = list(python.evaluate_terms(far, gradient=True))
    compiled = Function(python.evaluate_one, torch.tensor([0.1, -0.2]))
    torch.testing.assert_close(compiled(far), expected)
    compiled.interpret()
    torch.testing.assert_close(compiled(far), expected)
