"""Split the coordinates into a latent field and its hyperparameters.

Given the hyperparameters, the energy must be a sum of terms that are each a function of one affine
combination of the field. The split is found by a data-flow analysis. Every candidate starts in the
field, and a pass over the graph tracks which coordinates each node depends on, and whether it is
affine, quadratic or nonlinear in the field. Where an operation breaks the rule, as a scale times an
effect does, the argument with fewer coordinates leaves the field. Passes repeat until the field
stops shrinking.

Sets of coordinates are bitsets, held in Python integers.
"""

from collections import Counter
from collections.abc import Sequence
from enum import IntEnum, auto
from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from pyro_hams import thresholds
from pyro_hams.compiler.ir import op_facts
from pyro_hams.compiler.ir.graph import Node, toposort
from pyro_hams.compiler.ir.rewriting import locate_entries_read
from pyro_hams.reparam.surrogate import Surrogate


class _Degree(IntEnum):
    """How a value depends on the latent field, from the simplest way up."""

    AFFINE = auto()
    QUADRATIC = auto()
    NONLINEAR = auto()


def is_linear(node: Node, varies: Sequence[bool]) -> bool:
    """Return whether the node is linear in the marked arguments, with a fixed sparsity pattern.

    An index that is not constant moves the entries, so that no pattern holds at every position.
    """
    indices = {"gather": node.args[1:], "update": node.args[2:]}.get(node.op, ())
    return op_facts.is_linear(node, varies) and all(index.is_constant for index in indices)


class _Dependence(NamedTuple):
    """The coordinates that a node depends on, and its degree in those of the latent field."""

    coordinates: int
    degree: int = _Degree.AFFINE
    # A sum or product of unlike terms is allowed so long as no nonlinear function is applied to it.
    # If one is, these coordinates must leave the field.
    to_exclude: int = 0


def find_field(surrogate: Surrogate, candidates: np.ndarray) -> np.ndarray:
    """Return a mask of the ``candidates`` that form the latent field.

    It is empty if no hyperparameter shapes their posterior, since there is then nothing to gain.
    """
    nodes, source = toposort([surrogate.energy]), surrogate.position.node
    reads, whole, names, uses = {}, dict[Node, int](), {}, Counter[object]()
    for node in nodes:
        names[node] = [arg.key if arg.node is source else arg.node for arg in node.args]
        for place in (place for place, arg in enumerate(node.args) if arg.node is source):
            reads[node, place] = _to_bitset(locate_entries_read(node, place), source.size)
        sets = [reads.get((node, p)) or whole.get(arg.node, 0) for p, arg in enumerate(node.args)]
        whole[node] = reduce(or_, sets, 0)
        uses.update(name for name, s in zip(names[node], sets, strict=True) if s != whole[node])
    field, before, is_shaped = _to_bitset(candidates.nonzero()[0], source.size), -1, False
    shared_nodes = set[object]()
    # Dependences that were found before a coordinate left the field are stale, so the pass repeats.
    while field != before:
        before, is_shaped, known = field, False, dict[Node, _Dependence]()
        for node in nodes:
            found = [
                _Dependence(reads[node, place]) if arg.node is source else known.get(arg.node)
                for place, arg in enumerate(node.args)
            ]
            if not any(found):
                continue
            shared = [
                uses[name] > thresholds.MAX_PRIOR_USES or name in shared_nodes
                for name in names[node]
            ]
            # A function of a loop's parameter alone, such as its product with an initial state of
            # zero, counts as shared too.
            if [is_shared for is_shared, each in zip(shared, found, strict=True) if each] == [True]:
                shared_nodes.add(node)
            while isinstance(result := _propagate(node, found, shared, field), int):
                field &= ~result
            known[node] = result
            is_shaped |= _shapes_field(node, found, result, field)
    raw = np.frombuffer((field * is_shaped).to_bytes(-(-source.size // 8), "little"), np.uint8)
    return np.unpackbits(raw, count=source.size, bitorder="little").astype(bool)


def _propagate(
    node: Node, found: Sequence[_Dependence | None], shared: Sequence[bool], field: int
) -> _Dependence | int:
    """Return how the node depends on the field, or else the coordinates that must leave it.

    ``found`` has the dependence of each argument, and ``shared`` says whether each is shared.
    """
    sets = [each.coordinates & field if each else 0 for each in found]
    inputs = [
        (d, s, is_shared) for d, s, is_shared in zip(found, sets, shared, strict=True) if d and s
    ]
    everything = reduce(or_, (each.coordinates for each in found if each))
    if not inputs:
        return _Dependence(everything)
    degree = max(each.degree for each, *_ in inputs)
    to_exclude = reduce(or_, (each.to_exclude for each, *_ in inputs))
    linear = is_linear(node, [bool(s) for s in sets])
    is_bilinear = op_facts.is_bilinear(node) and degree == _Degree.AFFINE and not linear
    if (
        not to_exclude
        and len({s for _, s, _ in inputs}) > 1
        and not (linear and degree == _Degree.AFFINE)
    ):
        # Exclude a shared value, or else the argument with the fewest coordinates, or else the one
        # of the highest degree.
        to_exclude = min(inputs, key=lambda i: (not i[2], i[1].bit_count(), -i[0].degree))[1]
    if linear or is_bilinear:
        return _Dependence(everything, _Degree.QUADRATIC if is_bilinear else degree, to_exclude)
    return to_exclude & field or _Dependence(everything, _Degree.NONLINEAR, to_exclude)


def _shapes_field(
    node: Node, found: Sequence[_Dependence | None], result: _Dependence, field: int
) -> bool:
    """Return whether a hyperparameter scales the field here, or shifts or weights a prior."""
    count = (result.coordinates & field).bit_count()
    if not count or all(each.coordinates & field for each in found if each):
        return False
    is_small = node.args[-1].size * node.stands_for <= thresholds.MAX_PRIOR_USES * count
    is_shift = node.op in ("add", "sub")
    return (
        (is_small or not is_shift)
        if result.degree == _Degree.AFFINE
        else (is_small and not is_shift)
    )


def _to_bitset(coordinates: np.ndarray, size: int) -> int:
    mask = np.zeros(size, bool)
    mask[coordinates] = True
    return int.from_bytes(np.packbits(mask, bitorder="little").tobytes(), "little")
