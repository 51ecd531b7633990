"""Time the sparse Cholesky factorization beside SuperLU's, and beside LAPACK's on dense blocks.

Each figure is the least of several runs on one thread, in microseconds. SuperLU is given the
order, but it also finds the pattern and both triangles, so it does over twice the arithmetic.
"""

import timeit

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

from pyro_hams.compiler import compile_trace
from pyro_hams.compiler.ir import sparse_cholesky
from pyro_hams.compiler.ir.graph import Graph
from pyro_hams.compiler.ir.rewriting import make_trace, new_input
from pyro_hams.reparam.symbolic import eliminate


def make_series(size):
    return sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(size, size))


def make_grid(side):
    return sparse.kronsum(make_series(side), make_series(side))


def make_dense(size):
    return sparse.csr_array(np.eye(size) + 0.5)


def measure_microseconds(action):
    return 1e6 * min(timeit.repeat(action, number=1, repeat=15))


def compare(name, matrix, is_dense):
    matrix = sparse.csr_array(matrix)
    place, pattern = eliminate(matrix, np.zeros(matrix.shape[0], bool), np.inf, True)
    order, (rows, columns, _) = np.argsort(place), pattern.every_slot
    matrix = matrix[order][:, order]
    slots = torch.from_numpy(np.ravel(matrix[rows, columns]))[None]
    source = new_input(Graph(torch.device("cpu")), pattern.size, torch.float64)
    last_entry = sparse_cholesky.factorize(pattern, source).slice(0, pattern.size - 1, None)
    ours = compile_trace(make_trace([source], [last_entry]))
    if is_dense:
        square = np.asfortranarray(matrix.toarray())
        rival, theirs = "LAPACK", measure_microseconds(lambda: lapack.dpotrf(square, lower=True))
    else:
        columns, options = matrix.tocsc(), {"SymmetricMode": True}
        rival = "SuperLU"
        theirs = measure_microseconds(lambda: splu(columns, "NATURAL", 0, options=options))
    time = measure_microseconds(lambda: ours(slots))
    print(f"| {name} | {pattern.num_below_diagonal:,} | {time:,.0f} | {theirs:,.0f} ({rival}) |")


if __name__ == "__main__":
    torch.set_num_threads(1)
    print("| Matrix | Entries below the diagonal | Ours | Rival |\n| --- | --: | --: | --: |")
    with threadpool_limits(1):
        compare("A series of 50,000", make_series(50_000), False)
        for side in (64, 202):
            compare(f"A grid of {side} by {side}", make_grid(side), False)
        for size in (200, 500):
            compare(f"Dense, of {size} rows", make_dense(size), True)
