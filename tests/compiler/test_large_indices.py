"""Keys that are made from two slots need 64 bits. NumPy 1 would keep their product in 32."""

import numpy as np

from pyro_hams.compiler.ir.sparse_program import phase, with_shared_products


def test_a_shared_product_keeps_its_slots_in_a_large_program():
    terms = phase(np.arange(8), 1.0, 30_000, 1)
    (products, _), end = with_shared_products(terms, 100_000)
    assert (products.lefts.tolist(), products.rights.tolist(), end) == ([30_000], [1], 100_001)
