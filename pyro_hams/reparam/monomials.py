"""Symbolic products and quotients of values that depend only on the hyperparameters.

The coefficients of a latent field's quadratic form are sums of such monomials. An *atom* is one
entry of a node of the graph, and every other monomial is the product or quotient of two earlier
ones. A monomial is represented by its index in a table, so that NumPy can handle millions at once.
Index zero is the empty product, which matches the slot ``ONE`` of a sparse program.
"""

from collections.abc import Mapping, Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from pyro_hams.compiler.ir.graph import Node
from pyro_hams.compiler.ir.rewriting import clone_graph, gather
from pyro_hams.compiler.ir.sparse_program import Phase, concatenate, make_phase
from pyro_hams.compiler.ir.values import Value


def number_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted distinct keys, and the index of each key among them.

    This is ``np.unique`` with its inverse, for non-negative integers. It needs no sorting if a
    table of all possible keys is no larger than the keys themselves.
    """
    span = int(keys.max(initial=0)) + 1
    if span > keys.size:
        return np.unique(keys, return_inverse=True)
    is_present = np.zeros(span, bool)
    is_present[keys] = True
    return is_present.nonzero()[0], (is_present.cumsum() - 1)[keys]


def number_pairs(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return both halves of the distinct pairs (a, b), and the index of each pair among them."""
    seconds, b = number_keys(b)
    keys, places = number_keys(a.astype(np.int64) * len(seconds) + b)
    return keys // max(len(seconds), 1), seconds[keys % max(len(seconds), 1)], places


class Selection(NamedTuple):
    """Some entries of some nodes of the surrogate, whose input is ``source``."""

    source: Value
    nodes: Sequence[Node]
    entries: Sequence[np.ndarray]

    def at(self, position: Value, others: Mapping[Node, Value] | None = None) -> Value:
        """Return a one followed by the entries, computed from ``position`` in its graph.

        ``others`` gives the values of any further inputs that the nodes depend on.
        """
        whole = [Value(node, (node.size,)) for node in self.nodes]
        values = clone_graph(
            whole, position.node.graph, {self.source.node: position, **(others or {})}
        )
        gathered = [
            gather(v, e).to(position.dtype) for v, e in zip(values, self.entries, strict=True)
        ]
        return concatenate([position.full(1, (1,)), *gathered])


class MonomialProgram(NamedTuple):
    """The phases of a sparse program that computes some monomials from their ``atoms``."""

    atoms: Selection
    phases: list[Phase]
    slots: np.ndarray  # This gives the slot in which each monomial ends up.
    size: int

    def read_atoms(self, position: Value, floored: Mapping[Node, Value]) -> Value:
        """Return the program's input, with a zero for any entry that is not finite.

        The model may never use such an entry, as in the other branch of a ``torch.where``.
        """
        atoms = self.atoms.at(position, floored)
        return (abs(atoms) < inf).where(atoms, 0)


class Monomials:
    """An append-only table of monomials. ``source`` is the input of the graph of their atoms."""

    def __init__(self, source: Value) -> None:
        self.source, self.count = source, 1
        self._first_atoms: dict[Node, int] = {}
        self._products: list[tuple[int, np.ndarray, np.ndarray, bool]] = []

    def add_atoms(self, node: Node, entries: np.ndarray) -> np.ndarray:
        """Return the monomials for these entries of a node, adding the node if it is new."""
        if node not in self._first_atoms:
            self._first_atoms[node], self.count = self.count, self.count + node.size
        return self._first_atoms[node] + entries

    def product(self, a: np.ndarray, b: np.ndarray, divides: bool = False) -> np.ndarray:
        """Return the monomials ``a * b``, or ``a / b`` if ``divides``, entry by entry."""
        a, b = np.broadcast_arrays(a, b)
        result, is_new = np.array(a + b), (b != 0) & ((a != 0) | divides)
        if is_new.any():
            a, b = a[is_new], b[is_new]
            pairs = (a, b) if divides else (np.minimum(a, b), np.maximum(a, b))
            lefts, rights, places = number_pairs(*pairs)
            self._products.append((self.count, lefts, rights, divides))
            result[is_new], self.count = self.count + places, self.count + len(lefts)
        return result

    def build_program(self, *wanted: np.ndarray) -> MonomialProgram:
        """Return a program for the ``wanted`` monomials, which computes only what they need."""
        needed, depth = np.zeros(self.count, bool), np.zeros(self.count, int)
        needed[np.concatenate([[0], *wanted])] = True
        # The rows hold each monomial's left operand, its right operand and whether it is a
        # quotient.
        made = np.zeros((3, self.count), int)
        for first, lefts, rights, _ in reversed(self._products):
            used = needed[first : first + len(lefts)]
            needed[lefts[used]] = needed[rights[used]] = True
        for first, lefts, rights, divides in self._products:
            block = slice(first, first + len(lefts))
            depth[block] = 1 + np.maximum(depth[lefts], depth[rights])
            made[0, block], made[1, block], made[2, block] = lefts, rights, divides
        kept, slots = needed.nonzero()[0], np.zeros(self.count, int)
        kept = kept[np.argsort(depth[kept], kind="stable")]  # The atoms come first.
        slots[kept] = np.arange(len(kept))
        own = kept[depth[kept] > 0]
        lefts, rights, quotients = made[:, own]
        products = make_phase(
            slots[own], 1.0, slots[lefts], slots[rights], quotients, levels=depth[own]
        )
        atoms = {n: needed[at : at + n.size].nonzero()[0] for n, at in self._first_atoms.items()}
        atoms = {node: entries for node, entries in atoms.items() if len(entries)}
        selection = Selection(self.source, [*atoms], [*atoms.values()])
        return MonomialProgram(selection, [products], slots, len(kept))
