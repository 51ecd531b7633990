"""Keys that are made from two slots need 64 bits. NumPy 1 would keep their product in 32."""

import numpy as np

from pyro_hams.compiler.ir.sparse_program import factor_common_products, make_phase


def test_a_shared_product_keeps_its_slots_in_a_large_program():
    terms = make_phase(np.arange(8), 1.0, 30_000, 1)
    (products, _), end = factor_common_products(terms, 100_000)
    assert (products.lefts.tolist(), products.rights.tolist(), end) == ([30_000], [1], 100_001)
