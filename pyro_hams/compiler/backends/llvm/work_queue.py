"""The native code by which several threads take the blocks of one sum.

The thread that runs a program leads a *crew*. At a sum it posts the job and takes tickets, each for
a run of blocks, as do any helpers. It waits only for tickets that were taken, so a helper that gets
no core costs nothing. Tickets are numbered on from job to job, so a late helper cannot mistake one
job for another.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyro_hams.compiler.backends.llvm.dispatcher import run_table
from pyro_hams.compiler.backends.llvm.ir_builder import Code, Register
from pyro_hams.compiler.backends.llvm.symbols import c_function

# The crew's fields. The three counters have a cache line each.
_NEXT, _DONE, _LIMIT = 0, 8, 16
_DISMISSED, _FIRST, _JOB, _WORKSPACE, _LANES, _SPACING, _SCRATCH, _FIELDS = range(17, 25)
_TICKETS = 32  # Of a job: enough to keep unequal threads busy, and too few to contend for
_EAGER_LOOKS = 2000  # A millisecond or so. After that a helper sleeps between its looks for work.
_NAP = 50  # Microseconds


def can_wait() -> bool:
    """Whether the C library lets a waiting thread give up its core."""
    return bool(c_function("sched_yield") and c_function("usleep"))


def new_crew(scratch: int) -> np.ndarray:
    """``scratch`` is the address of the leader's own."""
    crew = np.zeros(_FIELDS, np.int64)
    crew[_SCRATCH] = scratch
    return crew


def dismiss(crew: np.ndarray) -> None:
    crew[_DISMISSED] = True


def job_row(
    table: np.ndarray, room: int, size: int, blocks: int, *lists: Sequence[tuple[int, int, int]]
) -> list[int]:
    """The operands of ``blocks_kernel``.

    A thread's scratch has ``room`` for a copy of a block's table, and then a workspace of ``size``
    for each lane. The lists hold the table's entries that point to data, with an address and a
    stride; and then the arguments and the totals, with a place outside, one inside and a length.
    """
    head = [table.ctypes.data, table.nbytes, room, size, blocks, -(-blocks // _TICKETS)]
    return [*head, *map(len, lists), *(n for each in lists for entry in each for n in entry)]


def blocks_kernel(code: Code) -> None:
    workspace, row, lanes, spacing, crew = code.begin("i32", "ptr", "ptr", "i64", "i64", "ptr")
    blocks, run = (row.at(8 * i).load("i64") for i in (4, 5))
    first = _read(crew, _LIMIT)
    limit = first + (blocks + run - 1) / run
    fields = {_FIRST: first, _JOB: row, _WORKSPACE: workspace, _LANES: lanes, _SPACING: spacing}
    for field, value in fields.items():
        crew.at(8 * field).store(value)
    code.lines.append(f"store atomic {limit}, {crew.at(8 * _LIMIT)} release, align 8")
    code.call((_take_tickets,), [crew, crew.at(8 * _SCRATCH).load("ptr")], "i64")

    def wait(_: Register) -> None:
        code.finish_if(_read(crew, _DONE).eq(limit), code.number(0, "i32"))
        if can_wait():
            code.call(c_function("sched_yield"), [], "i32")

    _forever(code, wait)


def serve(code: Code) -> None:
    """A helper's whole work, until the crew is dismissed."""
    crew, scratch = code.begin("i32", "ptr", "ptr")

    def look(_: Register, idle: Register) -> list[Register]:
        code.finish_if(_read(crew, _DISMISSED).ne(0), code.number(0, "i32"))
        taken = code.call((_take_tickets,), [crew, scratch], "i64")
        idle = taken.eq(0).select(idle + 1, 0)
        nap = [code.number(_NAP, "i32")]
        code.when(idle <= _EAGER_LOOKS, lambda: code.call(c_function("sched_yield"), [], "i32"))
        code.when(idle > _EAGER_LOOKS, lambda: code.call(c_function("usleep"), nap, "i32"))
        return [idle]

    _forever(code, look, code.number(0))


def _take_tickets(code: Code) -> None:
    """Until none is left. Return how many."""
    crew, scratch = code.begin("i64", "ptr", "ptr")

    def take(_: Register, taken: Register, ready_for: Register) -> list[Register]:
        ticket = _read(crew, _NEXT)
        code.finish_if(ticket >= _read(crew, _LIMIT), taken)
        swap = f"cmpxchg {crew.at(8 * _NEXT)}, {ticket}, {ticket + 1} acq_rel acquire"
        is_mine = code.emit(f"extractvalue {code.emit(swap, '{ i64, i1 }')}, 1", "i1")
        ready_for = code.when(
            is_mine, lambda: _run_ticket(crew, scratch, ticket, ready_for), ready_for
        )
        return [is_mine.select(taken + 1, taken), ready_for]

    _forever(code, take, code.number(0), code.number(-1), kind="i64")


def _run_ticket(
    crew: Register, scratch: Register, ticket: Register, ready_for: Register
) -> Register:
    """The job cannot change until this ticket is done. Return the job's first ticket."""
    code = crew.code
    first, lanes, spacing = (crew.at(8 * f).load("i64") for f in (_FIRST, _LANES, _SPACING))
    row, outside = (crew.at(8 * field).load("ptr") for field in (_JOB, _WORKSPACE))
    length, room, size, blocks, run, *counts = (row.at(8 * i).load("i64") for i in range(1, 9))
    table, inside = row.load("ptr"), scratch.at(room)

    def each(which: int, body: Callable[..., Any]) -> None:
        start = sum(counts[:which], code.number(0))

        def entry(i: Register) -> None:
            body(*(row.at((start + i) * 3 + 9 + k, "i64").load("i64") for k in range(3)))

        code.loop(0, counts[which], 1, entry)

    def in_lanes(body: Callable[[Register, Register], None]) -> None:
        code.loop(0, lanes, 1, lambda n: body(outside.at(n * spacing), inside.at(n * size)))

    def get_ready() -> None:
        code.copy(scratch, table, length)
        each(1, lambda at, to, n: in_lanes(lambda out, own: code.copy(own.at(to), out.at(at), n)))

    def run_block(block: Register) -> None:
        def point(entry: Register, address: Register, stride: Register) -> None:
            offset = table.at(entry, "i64").load("i64")
            scratch.at(entry, "i64").store(offset + address + block * stride)

        def keep(to: Register, at: Register, n: Register) -> None:
            in_lanes(lambda out, own: code.copy(out.at(to + block * n), own.at(at), n))

        each(0, point)
        code.call((run_table,), [scratch, inside, lanes, size, crew], "i32")
        each(2, keep)

    code.when(first.ne(ready_for), get_ready)
    start = (ticket - first) * run
    code.loop(start, (start + run < blocks).select(start + run, blocks), 1, run_block)
    code.emit(f"atomicrmw add {crew.at(8 * _DONE)}, i64 1 release", "i64")
    return first


def _read(crew: Register, field: int) -> Register:
    return crew.emit(f"load atomic i64, {crew.at(8 * field)} acquire, align 8", "i64")


def _forever(code: Code, body: Callable[..., Any], *carried: Register, kind: str = "i32") -> None:
    code.loop(0, 2**62, 1, body, carried)
    code.finish(code.number(0, kind))
