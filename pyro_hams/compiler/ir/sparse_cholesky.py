"""The Cholesky factorization of a sparse matrix with a fixed pattern, as library routines.

Matrices and factors are vectors, in the layout of ``supernodes.py``. The factorization never fails.
A column whose pivot is not positive gets the root of the pivot's absolute value, with zeros below
it, so the result is still an invertible triangle.
"""

import numpy as np

from pyro_hams.compiler.ir.library_ops import add_routine
from pyro_hams.compiler.ir.rewriting import gather, scatter_add
from pyro_hams.compiler.ir.sparse_program import add_table
from pyro_hams.compiler.ir.supernodes import BLOCK_WIDTH, SparseRoutine, Supernodes
from pyro_hams.compiler.ir.values import Value


def factorize(pattern: Supernodes, matrix: Value) -> Value:
    """Return the lower Cholesky factor of a symmetric matrix."""
    return _add_node("factorize", pattern, [matrix], BLOCK_WIDTH)


def solve(pattern: Supernodes, factor: Value, vector: Value, transposed: bool = False) -> Value:
    """Return ``L⁻¹ vector``, or ``L⁻ᵀ vector`` if ``transposed``."""
    return _add_node("solve_transposed" if transposed else "solve", pattern, [factor, vector], 1)


def multiply_transposed(pattern: Supernodes, factor: Value, vector: Value) -> Value:
    """Return ``Lᵀ vector``."""
    everything = pattern.every_slot
    rows, columns, slots = (each[everything.rows >= everything.columns] for each in everything)
    products = gather(factor, slots) * gather(vector, rows)
    return scatter_add(vector.full(0, vector.shape), columns, products)


def pull_back(
    routine: SparseRoutine, args: list[Value], result: Value, cotangent: Value, wants_factor: bool
) -> list[Value | None]:
    """Return the cotangents of a routine's arguments, other than its tables."""
    name, pattern = routine
    if name == "factorize":
        return [_add_node("adjoint", pattern, [result, cotangent], pattern.tallest_panel)]
    if name == "adjoint":
        raise NotImplementedError("a sparse factorization has no second derivative")
    g_vector = solve(pattern, args[0], cotangent, transposed=name == "solve")
    if not wants_factor:
        return [None, g_vector]
    left, right = (g_vector, result) if name == "solve" else (result, g_vector)
    rows, columns, _ = pattern.every_slot
    return [gather(-left, rows) * gather(right, columns), g_vector]


def _add_node(name: str, pattern: Supernodes, args: list[Value], scratch_columns: int) -> Value:
    """Add a routine, whose result has the size of its last argument.

    Native code needs scratch space for this many columns of the tallest wide panel.
    """
    graph, like = args[0].node.graph, args[-1]
    indices = pattern.rows if name.startswith("solve") else pattern.targets
    tables = [add_table(graph, each.astype(np.int32)) for each in (pattern.headers, indices)]
    scratch = pattern.tallest_panel * scratch_columns
    results = [((like.size,), like.dtype), ((max(scratch, 1),), like.dtype)]
    args = [arg.reshape((1, arg.size)).materialize() for arg in args]
    detail = SparseRoutine(name, pattern)
    return add_routine("sparse_cholesky", [*args, *tables], results, detail)[0]
