"""A density skips ``StableNumericsMode`` only if the mode would not change it."""

import pyro.distributions as dist
import pytest
import torch

from pyro_hams.model.numerics.mode import PLAIN_FAMILIES, StableNumericsMode, can_skip_stable_mode


@pytest.mark.parametrize("family", sorted(PLAIN_FAMILIES, key=repr))
def test_the_mode_changes_nothing_in_a_plain_family(family):
    sizes = torch.tensor([1e-30, 1.0, 1e30], requires_grad=True)
    fn, value = family(*[sizes] * len(family.arg_constraints)).to_event(1), 2 * sizes.flip(0)
    with StableNumericsMode():
        expected = fn.log_prob(value)
    assert can_skip_stable_mode(fn, value) and torch.equal(fn.log_prob(value), expected)


def test_a_probability_integers_and_a_subclass_are_watched():
    class Own(dist.Normal):
        pass

    one = torch.ones(2)
    with StableNumericsMode():
        share = torch.sigmoid(-800 * one)
        assert not can_skip_stable_mode(dist.Exponential(share, validate_args=False), one)
        assert not can_skip_stable_mode(dist.LogNormal(one, one), share)
    assert not can_skip_stable_mode(dist.Normal(one, one), one.long())
    assert not can_skip_stable_mode(Own(one, one), one)
