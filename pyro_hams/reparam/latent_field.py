"""Split the coordinates into a field and its globals.

Given the globals, the energy must be a sum of terms that each bend one affine function of the
field. Where an operation breaks that, the side with fewer coordinates becomes global. A set of
coordinates is an integer here, with a bit for each.
"""

from collections import Counter
from collections.abc import Sequence
from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from pyro_hams.compiler.ir.graph import Node, toposort
from pyro_hams.compiler.ir.rewriting import as_value, places_of
from pyro_hams.reparam.surrogate import Surrogate

ROWS_OF_A_PRIOR = 4
"""For each coordinate. A term with more rows is data, which fix its scale too well to matter."""
_SHARED = 4  # A value that meets other coordinates more often is a Python loop's parameter.
_AFFINE, _QUADRATIC, _CURVED = range(3)
_ALWAYS_LINEAR = ("add", "sub", "neg", "copy", "claim", "sum", "part")


def is_linear(node: Node, varies: Sequence[bool]) -> bool:
    """Whether the node is linear in those of its arguments that vary, taken together."""
    if not (node.parts or [node])[0].dtype.is_floating_point:
        return False
    match node.op:
        case "mul" | "product":
            return not all(varies)
        case "div":
            return not varies[1]
        case "solve_triangular" | "lu_solve":
            return not varies[0]
        case "where":
            return not varies[0]
        case "gather" | "update":
            return all(arg.is_constant for arg in node.args[1 + (node.op == "update") :])
        case "scan":
            return node.detail == "add"
    return node.op in _ALWAYS_LINEAR


class _Dependence(NamedTuple):
    coordinates: int
    bend: int = _AFFINE
    # In a sum of unlike terms: the coordinates that must go if anything bends that sum.
    culprits: int = 0


def find_field(outline: Surrogate, candidates: np.ndarray) -> np.ndarray:
    """Which of the ``candidates`` form the field: none, if no global shapes their posterior."""
    nodes, source = toposort([outline.energy]), outline.position.node
    reads, whole, names, uses = {}, dict[Node, int](), {}, Counter[object]()
    for node in nodes:
        names[node] = [arg.key if arg.node is source else arg.node for arg in node.args]
        for place in (place for place, arg in enumerate(node.args) if arg.node is source):
            reads[node, place] = _bits(_read_by(node, place), source.size)
        sets = [reads.get((node, p)) or whole.get(arg.node, 0) for p, arg in enumerate(node.args)]
        whole[node] = reduce(or_, sets, 0)
        uses.update(name for name, s in zip(names[node], sets, strict=True) if s != whole[node])
    field, before, is_shaped = _bits(candidates.nonzero()[0], source.size), -1, False
    of_shared = set[object]()
    while field != before:  # What was found before a coordinate left is out of date.
        before, is_shaped, known = field, False, dict[Node, _Dependence]()
        for node in nodes:
            found = [
                _Dependence(reads[node, place]) if arg.node is source else known.get(arg.node)
                for place, arg in enumerate(node.args)
            ]
            if not any(found):
                continue
            shared = [uses[name] > _SHARED or name in of_shared for name in names[node]]
            # A function of a loop's parameter alone, such as its product with a first state of
            # zero, is as much a parameter.
            if [many for many, each in zip(shared, found, strict=True) if each] == [True]:
                of_shared.add(node)
            while isinstance(result := _through(node, found, shared, field), int):
                field &= ~result
            known[node] = result
            is_shaped |= _shapes(node, found, result, field)
    raw = np.frombuffer((field * is_shaped).to_bytes(-(-source.size // 8), "little"), np.uint8)
    return np.unpackbits(raw, count=source.size, bitorder="little").astype(bool)


def _through(
    node: Node, found: Sequence[_Dependence | None], shared: Sequence[bool], field: int
) -> _Dependence | int:
    """How the node depends on the field, or else the coordinates that must leave it."""
    sets = [each.coordinates & field if each else 0 for each in found]
    inputs = [(d, s, many) for d, s, many in zip(found, sets, shared, strict=True) if d and s]
    everything = reduce(or_, (each.coordinates for each in found if each))
    if not inputs:
        return _Dependence(everything)
    bend = max(each.bend for each, *_ in inputs)
    culprits = reduce(or_, (each.culprits for each, *_ in inputs))
    linear = is_linear(node, [bool(s) for s in sets])
    is_bilinear = node.op in ("mul", "product") and bend == _AFFINE and not linear
    if not culprits and len({s for _, s, _ in inputs}) > 1 and not (linear and bend == _AFFINE):
        # Blame a shared value, or else the side with fewer coordinates, or the more bent one.
        culprits = min(inputs, key=lambda i: (not i[2], i[1].bit_count(), -i[0].bend))[1]
    if linear or is_bilinear:
        return _Dependence(everything, _QUADRATIC if is_bilinear else bend, culprits)
    return culprits & field or _Dependence(everything, _CURVED, culprits)


def _shapes(
    node: Node, found: Sequence[_Dependence | None], result: _Dependence, field: int
) -> bool:
    """Whether a global stretches the field here, or moves or weighs something like a prior."""
    count = (result.coordinates & field).bit_count()
    if not count or all(each.coordinates & field for each in found if each):
        return False
    is_small = node.args[-1].size * node.stands_for <= ROWS_OF_A_PRIOR * count
    moves = node.op in ("add", "sub")
    return (is_small or not moves) if result.bend == _AFFINE else (is_small and not moves)


def _read_by(node: Node, place: int) -> np.ndarray:
    view = node.args[place]
    if node.op != "gather":
        return places_of(as_value(view).pick([d for d, s in enumerate(view.strides) if s]))
    offsets = as_value(node.args[1])
    if not offsets.is_constant:
        return np.arange(view.node.size)
    return places_of(view) + offsets.tensor().cpu().numpy()


def _bits(coordinates: np.ndarray, size: int) -> int:
    chosen = np.zeros(size, bool)
    chosen[coordinates] = True
    return int.from_bytes(np.packbits(chosen, bitorder="little").tobytes(), "little")
