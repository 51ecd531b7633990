"""Matrices that are cheaper than they look, read back from the nodes that made them.

The cotangent of a solve against a few vectors has low rank, and that of a log determinant is
diagonal. Autograd writes them out, and then multiplies whole matrices. The identities here keep
them apart. Each holds whatever the values are, so a reading that fails costs only time.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch

from pyro_hams.compiler.ir import library_ops
from pyro_hams.compiler.ir.library_ops import lower_part
from pyro_hams.compiler.ir.rewriting import as_value
from pyro_hams.compiler.ir.values import Value

_DEEPEST = 10  # Nodes between a product and its factors. Each may fork the search.
_SMALLEST_SIDE = 16  # A smaller product takes no longer than the passes that would replace it.
_SIDE_PER_RANK = 4  # With a rank nearer to the side, the factors cost as much as the matrix.


class _Sum(NamedTuple):
    """``left @ right.mT`` for each pair, and a diagonal if there is one."""

    pairs: tuple[tuple[Value, Value], ...] = ()
    diagonal: Value | None = None

    @property
    def mT(self) -> "_Sum":
        return self._replace(pairs=tuple((right, left) for left, right in self.pairs))

    def plus(self, other: "_Sum") -> "_Sum":
        mine, theirs = self.diagonal, other.diagonal
        return _Sum(self.pairs + other.pairs, mine + theirs if mine and theirs else mine or theirs)

    def mapped(self, columns: Callable[[Value], Value], diagonal: Value) -> "_Sum":
        """Times a matrix on the left, of which the diagonal term meets only the ``diagonal``."""
        pairs = tuple((columns(left), right) for left, right in self.pairs)
        return _Sum(pairs, self.diagonal and self.diagonal * diagonal)

    def scaled(self, rows: Value) -> "_Sum":
        return self.mapped(lambda left: left * rows.unsqueeze(-1), rows)

    def written_out(self, like: Value) -> Value:
        total = like.full(0, like.shape)
        for left, right in self.pairs:
            total = total + library_ops.matmul(left, right.mT)
        if self.diagonal is None:
            return total
        return total.updated(Value.diagonal, self.diagonal, adds=True)


class _Operands(NamedTuple):
    """Those of a product or a solve, whose result is read with a column for each vector or not."""

    matrix: Value
    vectors: Value
    is_transposed: bool

    @property
    def factors(self) -> tuple[Value, Value]:
        first, second = (self.vectors, self.matrix) if self.is_transposed else self[:2]
        return first, second.mT


def matmul(a: Value, b: Value) -> Value:
    """A matrix of low rank multiplies by its factors: ``(u vᵀ) b = u (bᵀ v)ᵀ``."""
    product = library_ops.matmul(a, b)
    if min(*a.shape[-2:], b.shape[-1]) < _SMALLEST_SIDE or _is_lower(a.mT):
        return product  # The second may begin a factor's adjoint, which then needs no product.
    if (found := _read(b, below=False)) and found.diagonal is None:
        return found.mapped(lambda left: library_ops.matmul(a, left), a).written_out(product)
    if (found := _read(a.mT, below=False)) and found.diagonal is None:
        return found.mapped(lambda left: library_ops.matmul(b.mT, left), b).mT.written_out(product)
    return product


def tril(a: Value, diagonal: int) -> Value:
    """What lies above the diagonal stays there in a product with an upper triangular matrix.

    So the lower triangle of such a product needs only the lower triangle of the other factor.
    """
    is_costly = (a.node.args[0] if a.node.op == "neg" else a).node.op == "part"
    fits = diagonal <= 0 and a.shape[-1] == a.shape[-2] >= _SMALLEST_SIDE
    found = _read(a, below=True) if is_costly and fits else None
    return lower_part(found.written_out(a) if found else a, diagonal)


def as_cholesky_adjoint(factor: Value, half: Value) -> Value | None:
    """``half L⁻¹``, if ``half = L⁻ᵀ (T + tril(T, -1)ᵀ) / 2`` and ``T = tril(Lᵀ G)``.

    That is how autograd goes back through a factorisation, with six times the arithmetic.
    """
    solve = _operands(half, "solve_triangular")
    if not (solve and half.node.args[0].node.detail == (True, False) and _is_lower(factor)):
        return None
    if solve.is_transposed or not _are_same(solve.matrix, factor.mT):
        return None
    match _arguments(solve.vectors.mT, "mul"):
        case [total, scale] if scale.number == 0.5 and (terms := _arguments(total, "add")):
            whole, mirrored = _under_triangle(terms[0], 0), _under_triangle(terms[1].mT, -1)
            product = whole and _operands(whole, "product")
            if product and mirrored and _are_same(mirrored, terms[0]):
                first, cotangent = product.factors
                if _are_same(first, factor.mT):
                    return library_ops.cholesky_adjoint(factor, cotangent)
    return None


def _read(a: Value, below: bool, depth: int = _DEEPEST) -> _Sum | None:
    """With ``below``, the sum need not equal the matrix above its diagonal."""
    a = _uncopied(a)
    if a.number == 0:
        return _Sum()
    if not depth or not a.dtype.is_floating_point:
        return None

    def read(arg: Value | None) -> _Sum | None:
        return _read(arg, below, depth - 1) if arg else None

    found = _of_part(a, below, read) if a.node.op == "part" else _of_loop(a, below, read)
    rank = sum(left.shape[-1] for left, _ in found.pairs) if found else 0
    return found if rank * _SIDE_PER_RANK <= min(a.shape[-2:]) else None


_Reader = Callable[[Value | None], _Sum | None]


def _of_loop(a: Value, below: bool, read: _Reader) -> _Sum | None:
    if a.node.op == "update":
        return _of_update(a, read)
    if a.node.op == "sum":
        return _of_short_product(a)
    match a.node.op, _arguments(a, "neg", "add", "sub", "where", "mul"):
        case "neg", [x]:
            return (found := read(x)) and found.scaled(a.full(-1))
        case "add" | "sub" as op, [x, y]:
            if (first := read(x)) and (second := read(y)):
                return first.plus(second if op == "add" else second.scaled(a.full(-1)))
        case "where", _ if below:
            return read(_under_triangle(a, 0))
        case "mul", [x, y]:
            for rows, other in ((x, y), (y, x)):
                if not rows.strides[-1] and not other.strides[-2]:
                    return _Sum(((rows.slice(-1, 0, 1), other.mT.slice(-1, 0, 1)),))
            for rows, other in ((x, y), (y, x)):
                if not rows.strides[-1]:
                    return (found := read(other)) and found.scaled(rows.select(-1, 0))
    return None


def _of_update(a: Value, read: _Reader) -> _Sum | None:
    """Of whole matrices, by something on their diagonals."""
    claim, source, *offsets = map(as_value, a.node.args)
    region, base = a.node.detail, as_value(claim.node.args[0])
    if offsets or a.shape[-1] != a.shape[-2] or not (a.is_whole or a.mT.is_whole):
        return None
    diagonal = a.diagonal()
    dims = [dim for dim, size in enumerate(diagonal.shape) if size > 1]
    place = Value(a.node, source.shape, region.strides, region.offset)
    if place.key != diagonal.pick(dims).key or not (region.adds or base.number == 0):
        return None
    found = read(base.seen_as(a))
    return found and found.plus(_Sum((), source.reshape(diagonal.shape)))


def _of_short_product(a: Value) -> _Sum | None:
    """A sum of outer products, as ``routines.matmul`` writes it."""
    terms, strides = as_value(a.node.args[0]), a.node.detail
    summed = [dim for dim, stride in enumerate(strides) if not stride]
    kept = [dim for dim, stride in enumerate(strides) if stride]
    first = terms.pick(kept).seen_as(a)
    if len(summed) > 1 or first is None:
        return None
    shape, step = (*a.shape, terms.shape[summed[0]]), terms.strides[summed[0]]
    factors = _arguments(Value(terms.node, shape, (*first.strides, step), first.offset), "mul")
    for rows, columns in (factors, factors[::-1]) if factors else ():
        if not rows.strides[-2] and not columns.strides[-3]:
            return _Sum(((rows.select(-2, 0), columns.select(-3, 0)),))
    return None


def _of_part(a: Value, below: bool, read: _Reader) -> _Sum | None:
    if product := _operands(a, "product"):
        x, y = product.factors
        if below and _is_lower(y.mT) and (found := read(x)):
            return found.mT.mapped(lambda right: library_ops.matmul(y.mT, right), y.diagonal()).mT
        return _Sum(((x, y.mT),))
    solve = _operands(a, "solve_triangular")
    if not (below and solve) or solve.is_transposed or a.node.args[0].node.detail != (True, False):
        return None
    solved = partial(library_ops.solve_triangular, solve.matrix, upper=True)
    return (found := read(solve.vectors.mT)) and found.mapped(solved, 1 / solve.matrix.diagonal())


def _operands(a: Value, op: str) -> _Operands | None:
    """If ``a`` is the whole result of such a routine."""
    if a.node.op != "part" or a.node.args[0].node.op != op:
        return None
    matrix, vectors = map(as_value, a.node.args[0].node.args)
    for is_transposed, rows in ((False, a.mT), (True, a)):
        if rows.is_whole and rows.shape[-2:] == (vectors.shape[1], matrix.shape[1]):
            matrix, vectors = (x.reshape((*a.shape[:-2], *x.shape[1:])) for x in (matrix, vectors))
            return _Operands(matrix, vectors, is_transposed)
    return None


def _under_triangle(a: Value, diagonal: int) -> Value | None:
    """``x``, if ``a`` is ``x.tril(diagonal)``."""
    match _arguments(a, "where"):
        case [mask, x, other] if mask.is_constant and other.number == 0:
            entries = mask.tensor()
            return x if torch.equal(entries, torch.ones_like(entries).tril(diagonal)) else None
    return None


def _is_lower(a: Value) -> bool:
    """Whether this is known to be square, and zero above its diagonal."""
    a = _uncopied(a)
    if (solve := _operands(a, "solve_triangular")) and solve.vectors.is_constant:
        upper, _ = a.node.args[0].node.detail
        is_lower = not (upper or solve.is_transposed or solve.vectors.mT.tensor().triu(1).any())
    else:
        is_lower = _under_triangle(a, 0) is not None
    return is_lower and a.shape[-1] == a.shape[-2]


def _are_same(a: Value, b: Value) -> bool:
    return _uncopied(a).key == _uncopied(b).key


def _uncopied(a: Value) -> Value:
    while a.node.op == "copy" and a.node.args[0].dtype == a.dtype:
        if (source := as_value(a.node.args[0]).seen_as(a)) is None:
            break
        a = source
    return a


def _arguments(a: Value, *ops: str) -> list[Value]:
    """Those of one of these pointwise nodes, entry for entry beside ``a``, if each is a view."""
    a = _uncopied(a)
    found = [as_value(arg).seen_as(a) for arg in a.node.args] if a.node.op in ops else []
    return [arg for arg in found if arg] if all(found) else []
