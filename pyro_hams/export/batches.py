"""A function that draws random numbers, run for many rows at the cost of a few.

It is recorded with each draw as a call, and the graph is then run on batches of rows. A batch keeps
its draws on a tape, so any row can be run again in Python with the same ones. That checks the
graph. It also finishes a row whose draws took another branch, which new draws would bias.
"""

import random
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import count
from operator import and_
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_hams.compiler import Untraceable, trace_of
from pyro_hams.compiler.backends.torch.interpreter import Interpreted
from pyro_hams.compiler.context import ACTIVE
from pyro_hams.compiler.function import MOST_TRACES
from pyro_hams.compiler.ir.graph import toposort
from pyro_hams.errors import raise_if_interruption
from pyro_hams.export.replay import SHARE_OF_MEMORY
from pyro_hams.run.storage import free_bytes

Named = Mapping[str, Tensor]
RowFunction = Callable[[Named], Named]

_FEWEST_ROWS = 30  # Recording and checking take about as long as this many plain runs.
_ELEMENTS_PER_BATCH = 2**19  # Of the largest tensor, which then stays in the cache
_FIRST_BATCH = 16
_CHECKED_ROWS = 3
# A run from the tape takes twice as long as a plain one, so beyond this share nothing is saved.
_MOST_RERUN = 0.5


class Results:
    """Each output for all rows. One that some rows lack, or have in another shape, is ragged."""

    def __init__(self, rows: int) -> None:
        self.rows = rows
        self._tensors: dict[str, Tensor] = {}
        self._counts: dict[str, int] = {}

    def write(self, rows: Tensor | int, found: Named) -> None:
        is_one = isinstance(rows, int)
        for name, value in found.items():
            shape = value.shape if is_one else value.shape[1:]
            if name not in self._tensors:
                self._tensors[name], self._counts[name] = self._room_for(name, value, shape), 0
            if (tensor := self._tensors[name]).shape[1:] == shape:
                tensor[rows] = value.to(tensor)
                self._counts[name] += 1 if is_one else len(value)

    @property
    def whole(self) -> dict[str, Tensor]:
        return {name: t for name, t in self._tensors.items() if self._counts[name] == self.rows}

    @property
    def ragged(self) -> list[str]:
        return [name for name, written in self._counts.items() if written != self.rows]

    def _room_for(self, name: str, like: Tensor, shape: torch.Size) -> Tensor:
        size = self.rows * shape.numel() * like.element_size()
        if size > _ELEMENTS_PER_BATCH and size > SHARE_OF_MEMORY * free_bytes(like.device):
            raise MemoryError(f"site {name!r} needs {size / 1e9:,.1f} GB, more than is free")
        return like.new_zeros(
            (self.rows, *shape)
        )  # Touched now, so the next site sees what is left


def at_each_row(function: RowFunction, columns: Named, rows: int) -> Results:
    """Call ``function`` on each row of ``columns``, or do the same faster. Its errors pass on."""
    try:
        results, left = _by_graphs(function, columns, rows)
    except Exception as error:
        raise_if_interruption(error)
        # Whatever went wrong, the function itself is still right.
        results, left = Results(rows), list(range(rows))
    for row in left:
        results.write(row, function(_at(columns, row)))
    return results


def _by_graphs(function: RowFunction, columns: Named, rows: int) -> tuple[Results, list[int]]:
    """Also return the rows that are left. A graph is made for each branch that the inputs take."""
    results, left = Results(rows), torch.arange(rows, device="cpu")
    for _ in range(MOST_TRACES):
        if len(left) < _FEWEST_ROWS:
            break
        graph = _Graph(function, _at(columns, int(left[0])))
        # The first batch is small, since it may show that the graph is of no use.
        first, rest = left[:_FIRST_BATCH], left[_FIRST_BATCH:]
        batches = [b for part in (first, rest) for b in part.split(graph.batch_size) if len(b)]
        elsewhere = []
        checked = np.linspace(0, len(batches) - 1, _CHECKED_ROWS).round().tolist()
        for number, batch in enumerate(batches):
            inputs = _at(columns, batch)
            found, holds, is_on_branch, tape = graph(inputs, len(batch))
            done, strayed = holds.nonzero()[:, 0], (is_on_branch & ~holds).nonzero()[:, 0]
            for row in _spread(done, checked.count(number)):
                _check(_at(found, row), *tape.rerun(function, inputs, row))
            results.write(batch[done], found if holds.all() else _at(found, done))
            for row in strayed.tolist():
                results.write(int(batch[row]), tape.rerun(function, inputs, row)[0])
            elsewhere.append(batch[~is_on_branch])
            if len(strayed) > _MOST_RERUN * len(batch):
                return results, torch.cat([*elsewhere, *batches[number + 1 :]]).tolist()
        left = torch.cat(elsewhere)
    return results, left.tolist()


class _Drawn(NamedTuple):
    request: Any
    parameters: Sequence[Tensor]
    values: Tensor


class _Tape:
    """The draws of one batch, by their place in the order of the function's requests."""

    def __init__(self) -> None:
        self.draws: dict[int, _Drawn] = {}

    def rerun(self, function: RowFunction, inputs: Named, row: int) -> tuple[Named, bool]:
        """Run in Python, and say whether it asked for the draws that the graph made.

        Once it asks for another, it has left the graph's branch, and all draws are new.
        """
        from pyro_hams.export.randomness import Requesting

        places, is_same = count(), True

        def serve(request: Any, parameters: Sequence[Tensor]) -> Tensor:
            nonlocal is_same
            if is_same and (drawn := self.draws.get(next(places))):
                pairs = zip(drawn.parameters, parameters, strict=True)
                is_same = drawn.request == request and all(
                    _are_close(made[row % len(made)], asked) for made, asked in pairs
                )
                if is_same:
                    return drawn.values[row].clone()
            return request.draw(1, [parameter[None] for parameter in parameters])[0]

        with Requesting(serve):
            found = function(_at(inputs, row))
        return found, is_same


@dataclass(frozen=True, eq=False)
class _Call:
    """A draw as a node of a graph. Its first argument only says how many rows there are."""

    graph: "_Graph"
    place: int
    request: Any

    def __call__(self, rows: Tensor, *parameters: Tensor) -> list[Tensor]:
        values = self.request.draw(len(rows), parameters)
        self.graph.tape.draws[self.place] = _Drawn(self.request, parameters, values)
        return [values]


class _Graph:
    """The function along the branch of one row."""

    def __init__(self, function: RowFunction, example: Named) -> None:
        from pyro_hams.export.randomness import Requesting

        self.tape, self._names = _Tape(), list[str]()

        def recorded(token: Tensor, *inputs: Tensor) -> list[Tensor]:
            recorder, places = ACTIVE.recorder, count()

            def serve(request: Any, parameters: Sequence[Tensor]) -> Tensor:
                copies = [parameter.clone() for parameter in parameters]  # So they count as read
                with recorder.pausing():
                    values = request.draw(1, [copy[None] for copy in copies])[0].clone()
                    recorder.call(_Call(self, next(places), request), [token, *copies], [values])
                return values

            with Requesting(serve):
                found = function(dict(zip(example, inputs, strict=True)))
            self._names = list(found)
            return [*found.values(), _guards_on_inputs(recorder, token)]

        self._token = torch.zeros(1, device=next((t.device for t in example.values()), None))
        before = _other_generators()
        trace = trace_of(recorded, [self._token[0], *example.values()])
        if _other_generators() != before:
            raise Untraceable("NumPy or Python draws random numbers")
        self._run = Interpreted(trace)
        sizes = [node.size for node in toposort(trace.results) if node.op != "constant"]
        self.batch_size = max(_ELEMENTS_PER_BATCH // max([1, *sizes]), 1)

    def __call__(self, inputs: Named, rows: int) -> tuple[Named, Tensor, Tensor, _Tape]:
        """The outputs; where they hold; where no input rules that out; and the draws."""
        self.tape = _Tape()
        found = self._run(self._token.expand(rows), *inputs.values())
        is_on_branch, holds = found[len(self._names)].cpu(), found[-1].cpu()
        outputs = dict(zip(self._names, found, strict=False))
        return outputs, holds & is_on_branch, is_on_branch, self.tape


def _guards_on_inputs(recorder: Any, token: Tensor) -> Tensor:
    """A tensor that stands for those of the guards so far on which no draw has a bearing."""
    guards, random_nodes = recorder.graph.guards, set()
    for node in toposort(guards):
        if node.op == "call" or any(arg.node in random_nodes for arg in node.args):
            random_nodes.add(node)
    with recorder.pausing():
        result = token.new_ones((), dtype=torch.bool)
        if fixed := [guard for guard in guards if guard.node not in random_nodes]:
            recorder.memory.create(result, reduce(and_, fixed))
    return result


def _other_generators() -> tuple:
    _, keys, place, *rest = np.random.get_state()
    return bytes(keys), place, rest, random.getstate()  # type: ignore[arg-type]


def _check(found: Named, expected: Named, has_same_draws: bool) -> None:
    is_same = has_same_draws and found.keys() == expected.keys()
    if not (is_same and all(_are_close(found[name], expected[name]) for name in found)):
        raise Untraceable("the graph disagrees with the function")


def _are_close(found: Tensor, expected: Tensor) -> bool:
    """To half of the digits of the largest entry, since sums in another order round otherwise."""
    if found.shape != expected.shape or found.dtype != expected.dtype:
        return False
    if not found.is_floating_point() or not found.numel():
        return torch.equal(found, expected)
    tolerance = torch.finfo(found.dtype).eps ** 0.5
    largest = float(expected.detach().nan_to_num(0, 0, 0).abs().max())
    return torch.allclose(found, expected, 0, tolerance * largest, equal_nan=True)


def _at(columns: Named, rows: Tensor | int) -> dict[str, Tensor]:
    return {name: column[rows] for name, column in columns.items()}


def _spread(rows: Tensor, most: int) -> list[int]:
    places = np.linspace(0, len(rows) - 1, min(most, len(rows))).round().astype(int)
    return [int(rows[place]) for place in places.tolist()]
