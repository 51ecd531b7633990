"""Keys that are made from two indices need 64 bits. NumPy 1 would keep their product in 32."""

import numpy as np

from pyro_hams.compiler.ir.supernodes import Supernodes
from pyro_hams.reparam.monomials import number_pairs


def test_a_pair_of_large_slots_keeps_both():
    lefts, rights = np.full(100_000, 30_000, np.int32), np.arange(100_000, dtype=np.int32)
    firsts, seconds, _ = number_pairs(lefts, rights)
    assert (firsts == lefts).all() and (seconds == rights).all()


def test_an_entry_is_found_in_a_factor_of_many_columns():
    ones, indices = np.ones(100_000, int), np.arange(100_000, dtype=np.int32)
    assert (Supernodes(ones, ones, indices).locate(indices, indices) == indices).all()
