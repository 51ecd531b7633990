"""The sparse routines, as Triton functions that one block of threads runs for one chain.

Each walks a table of ``levels.py``. The threads share out a level's items and then wait for each
other, which takes far less time than the launch of a kernel for each level would. Arrays are
changed in place. Loops are written with ``while``, since their bounds are read from memory.
"""

import triton
import triton.language as tl
from triton.language.extra import libdevice


@triton.jit
def _read_triples(table: tl.tensor, start: tl.tensor, end: tl.tensor, BLOCK: tl.constexpr) -> tuple:
    """Read one row of a table of three columns for each thread, and a mask of the real rows."""
    index = start + tl.arange(0, BLOCK)
    row, is_real = table + 3 * index, index < end
    first, second = tl.load(row, is_real, 0), tl.load(row + 1, is_real, 0)
    return first, second, tl.load(row + 2, is_real, 0), is_real


@triton.jit
def _read_span(bounds: tl.tensor, level: tl.tensor) -> tuple:
    return tl.load(bounds + level), tl.load(bounds + level + 1)


@triton.jit
def run_program(
    work: tl.tensor,
    terms: tl.tensor,
    factors: tl.tensor,
    bounds: tl.tensor,
    divides: tl.tensor,
    num_levels: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Run the terms of a ``SparseProgram``."""
    for level in range(num_levels):
        start, end = _read_span(bounds, level)
        is_quotient = tl.load(divides + level) != 0
        while start < end:
            target, left, right, is_real = _read_triples(terms, start, end, BLOCK)
            factor = tl.load(factors + start + tl.arange(0, BLOCK), is_real, 0)
            a, b = factor * tl.load(work + left, is_real, 0), tl.load(work + right, is_real, 1)
            tl.atomic_add(work + target, tl.where(is_quotient, a / b, a * b), is_real, "relaxed")
            start += BLOCK
        tl.debug_barrier()


@triton.jit
def factorize(
    matrix: tl.tensor,
    diagonal: tl.tensor,
    entries: tl.tensor,
    entry_bounds: tl.tensor,
    updates: tl.tensor,
    update_bounds: tl.tensor,
    num_levels: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Factorize, but leave each pivot on the diagonal for the caller to replace by its root."""
    for level in range(num_levels):
        start, end = _read_span(entry_bounds, level)
        while start < end:
            slot, _, column, is_real = _read_triples(entries, start, end, BLOCK)
            pivot = tl.load(matrix + tl.load(diagonal + column), is_real, 1)
            scale = tl.where(pivot > 0, 1 / libdevice.sqrt(pivot), 0)
            tl.store(matrix + slot, tl.load(matrix + slot, is_real, 0) * scale, is_real)
            start += BLOCK
        tl.debug_barrier()
        start, end = _read_span(update_bounds, level)
        while start < end:
            target, first, second, is_real = _read_triples(updates, start, end, BLOCK)
            product = tl.load(matrix + first, is_real, 0) * tl.load(matrix + second, is_real, 0)
            tl.atomic_add(matrix + target, -product, is_real, "relaxed")
            start += BLOCK
        tl.debug_barrier()


@triton.jit
def pull_back(
    cotangent: tl.tensor,
    factor: tl.tensor,
    diagonal: tl.tensor,
    entries: tl.tensor,
    entry_bounds: tl.tensor,
    updates: tl.tensor,
    update_bounds: tl.tensor,
    num_levels: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Run the adjoint of ``factorize``. The diagonal already holds the cotangents of the pivots."""
    for step in range(num_levels):
        start, end = _read_span(update_bounds, num_levels - 1 - step)
        while start < end:
            target, first, second, is_real = _read_triples(updates, start, end, BLOCK)
            seed = -tl.load(cotangent + target, is_real, 0)
            tl.atomic_add(cotangent + first, seed * tl.load(factor + second), is_real, "relaxed")
            tl.atomic_add(cotangent + second, seed * tl.load(factor + first), is_real, "relaxed")
            start += BLOCK
        tl.debug_barrier()
        start, end = _read_span(entry_bounds, num_levels - 1 - step)
        while start < end:
            slot, _, column, is_real = _read_triples(entries, start, end, BLOCK)
            pivot = tl.load(diagonal + column)
            root = tl.load(factor + pivot)
            own = tl.load(cotangent + slot, is_real, 0) / root
            tl.store(cotangent + slot, own, is_real)
            change = -own * tl.load(factor + slot) / (2 * root)
            tl.atomic_add(cotangent + pivot, change, is_real, "relaxed")
            start += BLOCK
        tl.debug_barrier()


@triton.jit
def substitute(
    vector: tl.tensor,
    factor: tl.tensor,
    diagonal: tl.tensor,
    entries: tl.tensor,
    entry_bounds: tl.tensor,
    num_levels: tl.constexpr,
    is_transposed: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Solve with the factor or its transpose, but leave the caller to divide by the diagonal."""
    for step in range(num_levels):
        start, end = _read_span(entry_bounds, num_levels - 1 - step if is_transposed else step)
        while start < end:
            slot, target, source, is_real = _read_triples(entries, start, end, BLOCK)
            if is_transposed:
                target, source = source, target
            root = tl.load(factor + tl.load(diagonal + source))
            term = tl.load(factor + slot) * (tl.load(vector + source, is_real, 0) / root)
            tl.atomic_add(vector + target, -term, is_real, "relaxed")
            start += BLOCK
        tl.debug_barrier()
