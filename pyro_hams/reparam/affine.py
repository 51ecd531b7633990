"""Find the entries of a graph that are affine in the latent field, with their coefficients.

This is an abstract interpretation of the graph, one entry of a tensor at a time. Each affine entry
is written as ``factor * monomial * vertex``. The factor is a number, and the monomial is a product
of functions of the hyperparameters (see ``monomials.py``). The vertices form an acyclic graph of
sums: vertex 0 is the constant one, the field's coordinates come next, and every sum makes a new
vertex with an edge to each of its terms. Sums are not expanded here, so a series of n steps takes
O(n) edges and not O(n²).
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from pyro_hams import thresholds
from pyro_hams.compiler.analysis.structural_zeros import StructuralZeros, is_multiple_of_a_constant
from pyro_hams.compiler.ir.graph import Node, View, toposort
from pyro_hams.compiler.ir.library_ops import add_routine
from pyro_hams.compiler.ir.rewriting import as_value, evaluate_rows, locate_entries
from pyro_hams.compiler.ir.values import Value
from pyro_hams.reparam.latent_field import is_linear
from pyro_hams.reparam.monomials import Monomials, Selection


class TooLarge(Exception):
    """The field's terms have too many entries to be written out."""


class Entries(NamedTuple):
    """Arrays of one shape, in which each entry stands for ``factor * monomial * vertex``."""

    vertex: np.ndarray
    factor: np.ndarray
    monomial: np.ndarray
    depth: np.ndarray  # This is the length of the longest chain of sums below the vertex.

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Entries":
        return Entries(*map(function, self))

    def __neg__(self) -> "Entries":
        return self._replace(factor=-self.factor)


class Edges(NamedTuple):
    """The terms of sums. Each edge adds ``factor * monomial * part`` to the vertex ``total``."""

    total: np.ndarray
    part: np.ndarray
    factor: np.ndarray
    monomial: np.ndarray


class Rows(NamedTuple):
    """The terms of a quadratic form, in which ``left`` and ``right`` are vertices.

    Each row adds ``factor * weight * right * ∇left`` to the gradient of the energy.
    """

    left: np.ndarray
    right: np.ndarray
    factor: np.ndarray
    weight: np.ndarray  # Each weight is a monomial.
    # This counts the rows that the same operation made. It is what tells a prior from data.
    operation_size: np.ndarray


def select_entries(record: Any, index: Any) -> Any:
    """Index every array of a named tuple with the same index."""
    return type(record)(*(array[index] for array in record))


def concatenate_records(records: Sequence[Any]) -> Any:
    """Concatenate named tuples of arrays, field by field."""
    return type(records[0])(*map(np.concatenate, zip(*records, strict=True)))


class AffineReader:
    """Classifies each node as independent of the latent field, affine in it, or nonlinear.

    ``field`` marks the field's coordinates. ``is_mapped_later`` marks those of fields whose
    transforms are applied after this one. They have no value yet when this transform runs, so
    whatever reads them counts as nonlinear. ``probes`` are positions at which constant matrices can
    be evaluated. ``max_weights`` limits the number of terms in a matrix product whose matrix
    depends on the hyperparameters.
    """

    def __init__(
        self,
        position: Value,
        field: np.ndarray,
        is_mapped_later: np.ndarray,
        probes: Tensor,
        max_weights: float,
    ) -> None:
        self.monomials, self.nonlinear = Monomials(position), set[Node]()
        # These are the affine arguments of nonlinear nodes, by node and argument index.
        self.nonlinear_uses: dict[tuple[Node, int], Entries] = {}
        self._position, self._is_mapped_later, self._probes = position, is_mapped_later, probes
        self._max_weights = max_weights
        self._seen, self._zeros = {position.node}, StructuralZeros()
        self.edges, self._size = [Edges(*(np.zeros(0, t) for t in (int, int, float, int)))], 0
        self.depths = [np.zeros(1 + field.sum(), int)]
        # Each item has the first of a run of vertices, and the node and entries that they stand
        # for.
        self._vertex_sources = [(1, position.node, field.nonzero()[0])]
        self.count = len(self.depths[0])
        atoms = self.monomials.add_atoms(position.node, np.arange(position.size))
        own = field.cumsum() * field, np.ones(len(field)), atoms * ~field, 0 * atoms
        self.affine = {position.node: Entries(*own)}

    def select_vertices(self, vertices: np.ndarray) -> Selection:
        """Return the graph's entries that hold the values of these vertices, which are sorted."""
        starts = [first for first, *_ in self._vertex_sources]
        groups = np.split(vertices, np.searchsorted(vertices, starts[1:]))
        pairs = zip(self._vertex_sources, groups, strict=True)
        found = [(node, at[own - first]) for (first, node, at), own in pairs if len(own)]
        return Selection(self._position, *zip(*found, strict=True))

    def read(self, views: Sequence[View]) -> None:
        """Classify every node that the ``views`` depend on and that has not been read yet."""
        nodes = [node for node in toposort(views) if node not in self._seen]
        self._seen.update(nodes)
        self._remaining_uses = Counter(arg.node for node in nodes for arg in node.args)
        for node in nodes:
            is_nonlinear = any(map(self.is_nonlinear, node.args))
            places = range(0 if node.op == "part" else len(node.args))
            args = [self._read_argument(node, place) for place in places]
            varies = [arg is not None for arg in args]
            if is_nonlinear or (any(varies) and not is_linear(node, varies)):
                self.nonlinear.add(node)
                self.nonlinear_uses |= {
                    (node, p): arg for p, arg in enumerate(args) if arg is not None
                }
            elif any(varies):
                given = [
                    arg or self.read_entries(v) for arg, v in zip(args, node.args, strict=True)
                ]
                result = self._read_linear(node, given, varies)
                self.affine[(node.parts or [node])[0]] = result.map(np.ravel)
            self._remaining_uses.subtract(arg.node for arg in node.args)

    def is_nonlinear(self, view: View) -> bool:
        if view.node is self._position.node:
            return bool(self._is_mapped_later[locate_entries(view)].any())
        return view.node in self.nonlinear

    def read_entries(self, view: View) -> Entries:
        """Return the entries of a view that is affine in the field, or independent of it."""
        if view.size > thresholds.MAX_QUADRATIC_FORM_ENTRIES:
            raise TooLarge
        if view.node in self.affine:
            return select_entries(self.affine[view.node], locate_entries(view))
        zeros = np.broadcast_to(0, view.shape)
        if view.is_constant:
            # An infinite offset, such as the logarithm of a zero exposure, switches its term off.
            numbers = np.nan_to_num(_to_numpy(view).astype(float), posinf=0, neginf=0)
            return Entries(zeros, numbers, zeros, zeros)
        factor = self._zeros.find_nonzeros(view).astype(float)
        return Entries(
            zeros, factor, self.monomials.add_atoms(view.node, locate_entries(view)), zeros
        )

    def _read_argument(self, node: Node, place: int) -> Entries | None:
        """Return the entries of one argument, or None unless it varies affinely with the field."""
        view = node.args[place]
        if view.node not in self.affine:
            return None
        whole = self.affine[view.node]
        is_last_use = (
            view.is_whole and view.node.op == "update" and self._remaining_uses[view.node] == 1
        )
        if not place and (node.op == "update" or (node.op == "claim" and is_last_use)):
            # The caller updates these in place, so that a Python loop takes linear time to read.
            return whole
        if node.op == "gather" and not place:
            if not node.args[1].is_constant:
                return whole
            found = select_entries(whole, locate_entries(view) + _to_numpy(node.args[1]))
        else:
            found = self.read_entries(view)
        return found if found.vertex.any() else None

    def _read_linear(self, node: Node, args: list[Entries], varies: list[bool]) -> Entries:
        """Return the entries of a node that is linear in the arguments marked by ``varies``."""
        a, b, shape = args[0], args[-1], node.args[-1].shape
        match node.op:
            case "neg":
                return -a
            case "add" | "sub":
                places = np.arange(node.size).reshape(shape)
                return self._add_sums(node, [(places, a), (places, b if node.op == "add" else -b)])
            case "mul":
                return self._multiply(a, b)
            case "div":
                return self._multiply(a, self.read_entries(1 / as_value(node.args[1])))
            case "where":
                return self._read_where(node, args[1], b)
            case "sum":
                return self._add_sums(node, [(locate_entries(View(node, shape, node.detail)), a)])
            case "update":
                return self._read_update(node, a if varies[0] else a.map(np.array), args[1])
            case "scan":
                return self._read_cumsum(node, a)
            case "product" | "solve_triangular" | "lu_solve":
                return self._read_matmul(node, a, b, varies)
        return a  # A copy, a claim or a gather passes its first argument's entries on.

    def _read_cumsum(self, node: Node, terms: Entries) -> Entries:
        """Write each partial sum as the one before it plus one term."""
        shape = node.args[-1].shape
        places = np.arange(terms.vertex.size).reshape(shape)
        # A cumsum is a series at any length, so it starts at the depth by which ``series.py``
        # recognizes one.
        depth = np.maximum.accumulate(terms.depth, -1) + np.arange(shape[-1])
        depth += thresholds.MAX_EFFECTS_PER_GROUP
        result = self._add_sums(node.parts[0], [(places, terms._replace(depth=depth))])
        later = result.vertex.reshape(shape)[:, 1:].ravel()
        self.edges.append(Edges(later, later - 1, np.ones(len(later)), 0 * later))
        return result

    def _read_matmul(self, node: Node, a: Entries, b: Entries, varies: list[bool]) -> Entries:
        """Write out a matrix product term by term. A solve is a product with the inverse."""
        a = a if node.op == "product" else self._read_inverse(node)
        is_weighted = (a if varies[-1] else b).monomial.any()
        count = a.vertex.size * node.args[-1].shape[1]
        if count > thresholds.MAX_QUADRATIC_FORM_ENTRIES or (
            is_weighted and count > self._max_weights
        ):
            raise TooLarge
        terms = self._multiply(a.map(lambda x: x[:, None]), b.map(lambda x: x[:, :, None]))
        places = np.arange(node.parts[0].size).reshape(*terms.vertex.shape[:-1], 1)
        return self._add_sums(node.parts[0], [(places, terms)])

    def _read_where(self, node: Node, if_true: Entries, if_false: Entries) -> Entries:
        """Read a ``where``. A condition on the hyperparameters weights each branch by 0 or 1."""
        condition = as_value(node.args[0])
        if condition.is_constant:
            pairs = zip(if_true, if_false, strict=True)
            return Entries(*(np.where(_to_numpy(condition), *pair) for pair in pairs))
        weight, places = condition.to(node.dtype), np.arange(node.size).reshape(condition.shape)
        branches = (if_true, weight), (if_false, 1 - weight)
        return self._add_sums(
            node, [(places, self._multiply(x, self.read_entries(w))) for x, w in branches]
        )

    def _read_inverse(self, node: Node) -> Entries:
        """Return the entries of the inverse matrix by which a solve multiplies."""
        matrix, *pivots, _ = map(as_value, node.args)
        identity = matrix.positions(-2).eq(matrix.positions(-1)).to(matrix.dtype)
        args = [matrix, *pivots, identity.expand(matrix.shape).materialize()]
        inverse = add_routine(node.op, args, [(matrix.shape, matrix.dtype)], node.detail)[0].mT
        if not is_multiple_of_a_constant(matrix):
            return self.read_entries(inverse)
        # The inverse is then a constant matrix divided by the matrix's first entry, so it is
        # evaluated once here and not at every step.
        scale = matrix.slice(1, 0, 1).slice(2, 0, 1)
        scaled = (inverse * scale).copy()
        entries = Selection(self._position, [scaled.node], [np.arange(scaled.size)])
        found = evaluate_rows(entries.at, self._probes)[:, 1:].reshape(-1, *matrix.shape)
        found = found[np.isfinite(found).all((1, 2, 3))]
        if not len(found):
            return self.read_entries(inverse)
        # The inverse of a Markov chain's covariance factor is banded, except for rounding errors.
        # Those are set to zero, with a tolerance that allows for data made in float32.
        tolerance = thresholds.ACCUMULATED_ROUNDING_ERRORS * np.finfo(np.float32).eps
        rounding = tolerance * abs(found[0]).max(-1, keepdims=True)
        known = found[0] * (abs(found[0]) > rounding)
        reciprocal = self.read_entries((1 / scale).expand(matrix.shape))
        return reciprocal._replace(factor=reciprocal.factor * known)

    def _multiply(self, a: Entries, b: Entries) -> Entries:
        """Multiply entrywise. One side must be at vertex 0, so the vertex numbers just add."""
        monomial = self.monomials.product(a.monomial, b.monomial)
        return Entries(a.vertex + b.vertex, a.factor * b.factor, monomial, a.depth + b.depth)

    def _read_update(self, node: Node, base: Entries, source: Entries) -> Entries:
        """Assign or add ``source`` to some entries of ``base``, which is modified in place."""
        strides, offset, adds = node.detail
        places = locate_entries(View(node, node.args[1].shape, strides, offset))
        places = places + _to_numpy(node.args[2]) if len(node.args) > 2 else places
        if adds:
            touched, within = np.unique(places, return_inverse=True)
            before = np.arange(len(touched)), select_entries(base, touched)
            source = self._add_sums(node, [before, (within.reshape(places.shape), source)], touched)
            places = touched
        for array, new in zip(base, source, strict=True):
            array[places] = new
        return base

    def _add_sums(
        self, node: Node, parts: list[tuple[np.ndarray, Entries]], at: np.ndarray | None = None
    ) -> Entries:
        """Make a new vertex for each entry of the node, or only for the entries ``at``.

        Each of the ``parts`` pairs some terms with the index of the sum to which each is added.
        """
        at = np.arange(node.size) if at is None else at
        first, depth = self.count, np.zeros(len(at), int)
        for places, entries in parts:
            kept = entries.factor != 0
            places = np.broadcast_to(places, kept.shape)[kept]
            entries = select_entries(entries, kept)
            np.maximum.at(depth, places, entries.depth + 1)
            self.edges.append(Edges(first + places, *entries[:3]))
            self._size += len(places)
        if self._size > thresholds.MAX_QUADRATIC_FORM_ENTRIES:
            raise TooLarge
        self.count += len(at)
        self.depths.append(depth)
        self._vertex_sources.append((first, node, at))
        return Entries(first + np.arange(len(at)), np.ones(len(at)), 0 * depth, depth.copy())


def _to_numpy(view: View) -> np.ndarray:
    return as_value(view).tensor().cpu().numpy()
