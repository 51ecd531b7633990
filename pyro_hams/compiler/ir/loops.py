"""The ``loop`` routine, which runs one graph for each step of a sequence, like JAX's ``scan``.

An unrolled loop is recorded, analysed and compiled once for every iteration. This routine holds its
body only once, so those costs do not grow with its length.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from pyro_hams.compiler.ir.graph import Trace
from pyro_hams.compiler.ir.library_ops import add_routine
from pyro_hams.compiler.ir.values import Value


@dataclass(frozen=True, eq=False)
class Loop:
    """The ``detail`` of a loop.

    The ``body``, which has no guards, takes the carries and then the other arguments. It returns
    the next carries and then the step's own results. The loop returns the last carries, and then
    each of those results for all steps.
    """

    body: Trace
    length: int
    num_carries: int
    # This says of each argument whether it is a sequence, of which each step takes one row.
    is_sequence: tuple[bool, ...]
    is_reversed: bool = False
    # If this is set, the body's last results are the carries that it was given.
    keeps_history: bool = False

    def with_history(self) -> "Loop":
        """Return the loop that also gives every step's carries, which its derivative needs."""
        given = (
            Value(view.node, view.shape).copy() for view in self.body.inputs[: self.num_carries]
        )
        body = self.body._replace(outputs=(*self.body.outputs, *given))
        return replace(self, body=body, keeps_history=True)


def add_loop(loop: Loop, args: Sequence[Value]) -> list[Value]:
    """Add a loop to the graph of its arguments, and return its results."""
    results = [
        (view.shape if place < loop.num_carries else (loop.length, *view.shape), view.dtype)
        for place, view in enumerate(loop.body.outputs)
    ]
    # Native code copies each argument from the lane's workspace, where it must lie contiguously.
    local = [
        a if a.is_dense and a.node.op not in ("constant", "shared") else a.copy() for a in args
    ]
    return add_routine("loop", local, results, loop)
