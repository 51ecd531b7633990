"""Matrix identities that make the gradients of solves and factorizations cheaper.

The cotangent of a solve against a few vectors has low rank, and that of a triangular factor's log
determinant is diagonal. Autograd builds them as dense matrices, and then multiplies those at cubic
cost. The rules here match patterns in the nodes that made a matrix, recover its form as low rank
plus diagonal, and work on the factors instead. Each identity holds for any values, so a pattern
that is missed costs only time.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch

from pyro_hams.compiler.ir import library_ops
from pyro_hams.compiler.ir.library_ops import lower_triangle
from pyro_hams.compiler.ir.rewriting import as_value
from pyro_hams.compiler.ir.values import Value

_MAX_DEPTH = 10  # The search goes back through at most this many nodes, since each may fork it.
_MIN_SIDE = 16  # A smaller product takes no longer than the loops that would replace it.
_SIDE_PER_RANK = 4  # Above a rank of side / 4, the factors cost as much as the dense matrix.


class _LowRankSum(NamedTuple):
    """A matrix as the sum of ``left @ right.mT`` over the pairs, plus an optional diagonal."""

    pairs: tuple[tuple[Value, Value], ...] = ()
    diagonal: Value | None = None

    @property
    def mT(self) -> "_LowRankSum":
        return self._replace(pairs=tuple((right, left) for left, right in self.pairs))

    def add(self, other: "_LowRankSum") -> "_LowRankSum":
        mine, theirs = self.diagonal, other.diagonal
        return _LowRankSum(
            self.pairs + other.pairs, mine + theirs if mine and theirs else mine or theirs
        )

    def multiply_left(self, multiply: Callable[[Value], Value], diagonal: Value) -> "_LowRankSum":
        """Multiply on the left by a matrix ``M``, where ``multiply(x)`` is ``M @ x``.

        The diagonal term is multiplied only by the ``diagonal`` of ``M``. That is exact if ``M`` is
        diagonal, and exact in the lower triangle if ``M`` is upper triangular.
        """
        pairs = tuple((multiply(left), right) for left, right in self.pairs)
        return _LowRankSum(pairs, self.diagonal and self.diagonal * diagonal)

    def scale_rows(self, rows: Value) -> "_LowRankSum":
        return self.multiply_left(lambda left: left * rows.unsqueeze(-1), rows)

    def materialize(self, like: Value) -> Value:
        """Return the sum as a dense matrix, with the shape and dtype of ``like``."""
        total = like.full(0, like.shape)
        for left, right in self.pairs:
            total = total + library_ops.matmul(left, right.mT)
        if self.diagonal is None:
            return total
        return total.update_view(Value.diagonal, self.diagonal, adds=True)


class _MatrixOperands(NamedTuple):
    """The operands of a library product or triangular solve.

    ``vectors`` holds one vector in each row. The matched result has a column for each of them, or a
    row if ``is_transposed``.
    """

    matrix: Value
    vectors: Value
    is_transposed: bool

    @property
    def factors(self) -> tuple[Value, Value]:
        """For a product, the ``x`` and ``y`` such that the matched result is ``x @ y``."""
        first, second = (self.vectors, self.matrix) if self.is_transposed else self[:2]
        return first, second.mT


def matmul(a: Value, b: Value) -> Value:
    """Return ``a @ b``, through the factors if either has low rank: ``(u vᵀ) b = u (bᵀ v)ᵀ``."""
    product = library_ops.matmul(a, b)
    if min(*a.shape[-2:], b.shape[-1]) < _MIN_SIDE or _is_lower_triangular(a.mT):
        # An upper triangular ``a`` may start the pattern that ``match_cholesky_adjoint`` replaces
        # whole, so the product must stay recognizable.
        return product
    if (found := _match_low_rank(b, lower_only=False)) and found.diagonal is None:
        return found.multiply_left(lambda left: library_ops.matmul(a, left), a).materialize(product)
    if (found := _match_low_rank(a.mT, lower_only=False)) and found.diagonal is None:
        return found.multiply_left(lambda left: library_ops.matmul(b.mT, left), b).mT.materialize(
            product
        )
    return product


def tril(a: Value, diagonal: int) -> Value:
    """Return ``a.tril(diagonal)``, through the factors if that triangle has a low-rank form.

    In a product with an upper triangular matrix, entries above the other factor's diagonal affect
    only entries above the diagonal. So the other factor needs that form only in its lower triangle.
    """
    is_costly = (a.node.args[0] if a.node.op == "neg" else a).node.op == "part"
    fits = diagonal <= 0 and a.shape[-1] == a.shape[-2] >= _MIN_SIDE
    found = _match_low_rank(a, lower_only=True) if is_costly and fits else None
    return lower_triangle(found.materialize(a) if found else a, diagonal)


def match_cholesky_adjoint(factor: Value, half: Value) -> Value | None:
    """Return ``half L⁻¹`` as one library operation, if it ends a Cholesky backward pass.

    With ``L`` for the factor and ``G`` for its cotangent, autograd computes ``T = tril(Lᵀ G)`` and
    ``half = L⁻ᵀ (T + tril(T, -1)ᵀ) / 2``. That takes six times the arithmetic of
    ``cholesky_adjoint``. The result is None if ``half`` was not made in this way.
    """
    solve = _match_operands(half, "solve_triangular")
    if not (
        solve and half.node.args[0].node.detail == (True, False) and _is_lower_triangular(factor)
    ):
        return None
    if solve.is_transposed or not _are_same(solve.matrix, factor.mT):
        return None
    match _match_arguments(solve.vectors.mT, "mul"):
        case [total, scale] if scale.number == 0.5 and (terms := _match_arguments(total, "add")):
            whole, mirrored = _match_tril(terms[0], 0), _match_tril(terms[1].mT, -1)
            product = whole and _match_operands(whole, "product")
            if product and mirrored and _are_same(mirrored, terms[0]):
                first, cotangent = product.factors
                if _are_same(first, factor.mT):
                    return library_ops.cholesky_adjoint(factor, cotangent)
    return None


def _match_low_rank(a: Value, lower_only: bool, depth: int = _MAX_DEPTH) -> _LowRankSum | None:
    """Return ``a`` as low rank plus diagonal, or None if no such form is found or worthwhile.

    With ``lower_only``, the result need not equal ``a`` above the diagonal.
    """
    a = _skip_copies(a)
    if a.number == 0:
        return _LowRankSum()
    if not depth or not a.dtype.is_floating_point:
        return None

    def recurse(arg: Value | None) -> _LowRankSum | None:
        return _match_low_rank(arg, lower_only, depth - 1) if arg else None

    found = (
        _match_library_op(a, lower_only, recurse)
        if a.node.op == "part"
        else _match_loop(a, lower_only, recurse)
    )
    rank = sum(left.shape[-1] for left, _ in found.pairs) if found else 0
    return found if rank * _SIDE_PER_RANK <= min(a.shape[-2:]) else None


_Matcher = Callable[[Value | None], _LowRankSum | None]


def _match_loop(a: Value, lower_only: bool, recurse: _Matcher) -> _LowRankSum | None:
    """Match the result of a pointwise operation, a sum or an update."""
    if a.node.op == "update":
        return _match_diagonal_update(a, recurse)
    if a.node.op == "sum":
        return _match_fused_product(a)
    match a.node.op, _match_arguments(a, "neg", "add", "sub", "where", "mul"):
        case "neg", [x]:
            return (found := recurse(x)) and found.scale_rows(a.full(-1))
        case "add" | "sub" as op, [x, y]:
            if (first := recurse(x)) and (second := recurse(y)):
                return first.add(second if op == "add" else second.scale_rows(a.full(-1)))
        case "where", _ if lower_only:
            return recurse(_match_tril(a, 0))
        case "mul", [x, y]:
            return _match_elementwise_product(x, y, recurse)
    return None


def _match_elementwise_product(x: Value, y: Value, recurse: _Matcher) -> _LowRankSum | None:
    """Match ``x * y`` as an outer product, or as a low-rank matrix with scaled rows."""
    for rows, other in ((x, y), (y, x)):
        if not rows.strides[-1] and not other.strides[-2]:
            return _LowRankSum(((rows.slice(-1, 0, 1), other.mT.slice(-1, 0, 1)),))
    for rows, other in ((x, y), (y, x)):
        if not rows.strides[-1]:
            return (found := recurse(other)) and found.scale_rows(rows.select(-1, 0))
    return None


def _match_diagonal_update(a: Value, recurse: _Matcher) -> _LowRankSum | None:
    """Match an update that adds to the diagonals of whole matrices, or sets those of zeros."""
    base_copy, source, *offsets = map(as_value, a.node.args)
    region, base = a.node.detail, as_value(base_copy.node.args[0])
    if offsets or a.shape[-1] != a.shape[-2] or not (a.is_whole or a.mT.is_whole):
        return None
    diagonal = a.diagonal()
    dims = [dim for dim, size in enumerate(diagonal.shape) if size > 1]
    place = Value(a.node, source.shape, region.strides, region.offset)
    if place.key != diagonal.pick(dims).key or not (region.adds or base.number == 0):
        return None
    found = recurse(base.compose_view(a))
    return found and found.add(_LowRankSum((), source.reshape(diagonal.shape)))


def _match_fused_product(a: Value) -> _LowRankSum | None:
    """Match a sum of outer products, which is how ``library_ops.matmul`` writes a small one."""
    terms, strides = as_value(a.node.args[0]), a.node.detail
    summed = [dim for dim, stride in enumerate(strides) if not stride]
    kept = [dim for dim, stride in enumerate(strides) if stride]
    first = terms.pick(kept).compose_view(a)
    if len(summed) > 1 or first is None:
        return None
    shape, step = (*a.shape, terms.shape[summed[0]]), terms.strides[summed[0]]
    factors = _match_arguments(
        Value(terms.node, shape, (*first.strides, step), first.offset), "mul"
    )
    for rows, columns in (factors, factors[::-1]) if factors else ():
        if not rows.strides[-2] and not columns.strides[-3]:
            return _LowRankSum(((rows.select(-2, 0), columns.select(-3, 0)),))
    return None


def _match_library_op(a: Value, lower_only: bool, recurse: _Matcher) -> _LowRankSum | None:
    """Match the result of a library product, or of an upper triangular solve."""
    if product := _match_operands(a, "product"):
        x, y = product.factors
        if lower_only and _is_lower_triangular(y.mT) and (found := recurse(x)):
            return found.mT.multiply_left(
                lambda right: library_ops.matmul(y.mT, right), y.diagonal()
            ).mT
        return _LowRankSum(((x, y.mT),))
    solve = _match_operands(a, "solve_triangular")
    if (
        not (lower_only and solve)
        or solve.is_transposed
        or a.node.args[0].node.detail != (True, False)
    ):
        return None
    solved = partial(library_ops.solve_triangular, solve.matrix, upper=True)
    return (found := recurse(solve.vectors.mT)) and found.multiply_left(
        solved, 1 / solve.matrix.diagonal()
    )


def _match_operands(a: Value, op: str) -> _MatrixOperands | None:
    """Return the operands, if ``a`` is the whole result of the library operation ``op``."""
    if a.node.op != "part" or a.node.args[0].node.op != op:
        return None
    matrix, vectors = map(as_value, a.node.args[0].node.args)
    for is_transposed, rows in ((False, a.mT), (True, a)):
        if rows.is_whole and rows.shape[-2:] == (vectors.shape[1], matrix.shape[1]):
            matrix, vectors = (x.reshape((*a.shape[:-2], *x.shape[1:])) for x in (matrix, vectors))
            return _MatrixOperands(matrix, vectors, is_transposed)
    return None


def _match_tril(a: Value, diagonal: int) -> Value | None:
    """Return ``x``, if ``a`` is ``x.tril(diagonal)``."""
    match _match_arguments(a, "where"):
        case [mask, x, other] if mask.is_constant and other.number == 0:
            entries = mask.tensor()
            return x if torch.equal(entries, torch.ones_like(entries).tril(diagonal)) else None
    return None


def _is_lower_triangular(a: Value) -> bool:
    """Return whether ``a`` is known to be square, and zero above its diagonal."""
    a = _skip_copies(a)
    if (solve := _match_operands(a, "solve_triangular")) and solve.vectors.is_constant:
        upper, _ = a.node.args[0].node.detail
        is_lower = not (upper or solve.is_transposed or solve.vectors.mT.tensor().triu(1).any())
    else:
        is_lower = _match_tril(a, 0) is not None
    return is_lower and a.shape[-1] == a.shape[-2]


def _are_same(a: Value, b: Value) -> bool:
    return _skip_copies(a).key == _skip_copies(b).key


def _skip_copies(a: Value) -> Value:
    """Return the same entries as a view of the node that they were copied from, if possible."""
    while a.node.op == "copy" and a.node.args[0].dtype == a.dtype:
        if (source := as_value(a.node.args[0]).compose_view(a)) is None:
            break
        a = source
    return a


def _match_arguments(a: Value, *ops: str) -> list[Value]:
    """Return the arguments of ``a``, aligned with its entries, if it is one of these ``ops``.

    The operations must be pointwise. The list is empty if there is no match, or if aligning an
    argument would take a copy.
    """
    a = _skip_copies(a)
    found = [as_value(arg).compose_view(a) for arg in a.node.args] if a.node.op in ops else []
    return [arg for arg in found if arg] if all(found) else []
