"""Emit a lock-free work queue, through which several threads take the blocks of one sum.

The thread that runs a program owns the queue. When it reaches a blocked sum it posts the sum as a
*job*, which is divided into *tickets* for runs of consecutive blocks. The owner and any helper
threads claim tickets by compare-and-swap. The owner waits only for tickets that were claimed, so a
helper that gets no core costs nothing. Ticket numbers keep rising from job to job, so a late helper
cannot mistake one job for another.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyro_hams.compiler.backends.llvm.dispatcher import emit_table_runner
from pyro_hams.compiler.backends.llvm.ir_builder import IRBuilder, Register
from pyro_hams.compiler.backends.llvm.symbols import find_c_function

# The queue is an array of 64-bit fields, with these indices. The counters of the tickets claimed,
# finished and posted have a cache line each.
_NEXT, _DONE, _LIMIT = 0, 8, 16
_CLOSED, _FIRST, _JOB, _WORKSPACE, _LANES, _SPACING, _SCRATCH, _FIELDS = range(17, 25)
# A job has at most this many tickets: enough to keep threads of unequal speed busy, and too few for
# them to contend.
_TICKETS = 32
# An idle helper polls this often, for about a millisecond, before it starts to sleep between polls.
_EAGER_POLLS = 2000
_SLEEP_MICROSECONDS = 50


def can_wait() -> bool:
    """Return whether the C library lets a waiting thread give up its core."""
    return bool(find_c_function("sched_yield") and find_c_function("usleep"))


def create_queue(scratch: int) -> np.ndarray:
    """Return an empty queue. ``scratch`` is the address of the owner's scratch memory."""
    queue = np.zeros(_FIELDS, np.int64)
    queue[_SCRATCH] = scratch
    return queue


def close_queue(queue: np.ndarray) -> None:
    """Tell the helpers to return."""
    queue[_CLOSED] = True


def make_job_row(
    table: np.ndarray,
    table_bytes: int,
    size: int,
    blocks: int,
    *lists: Sequence[tuple[int, int, int]],
) -> list[int]:
    """Return the operands of a blocked sum's row in the call table.

    A thread's scratch memory has ``table_bytes`` for a copy of the block's table, and then a
    workspace of ``size`` bytes for each lane. There are three ``lists`` of triples:

    - The first has the table's entries that point to data, each with the data's address and the
      stride between blocks.
    - The second has the arguments, each with its offset in the caller's workspace, its offset in
      the block's, and its length.
    - The third has the totals, in the same form as the arguments.
    """
    head = [table.ctypes.data, table.nbytes, table_bytes, size, blocks, -(-blocks // _TICKETS)]
    return [*head, *map(len, lists), *(n for each in lists for entry in each for n in entry)]


def emit_blocked_sum_kernel(code: IRBuilder) -> None:
    """Post a job, work on its tickets, and wait until all are finished."""
    workspace, row, lanes, spacing, queue = code.begin("i32", "ptr", "ptr", "i64", "i64", "ptr")
    blocks, blocks_per_ticket = (row.at(8 * i).load("i64") for i in (4, 5))
    first = _load_field(queue, _LIMIT)
    limit = first + (blocks + blocks_per_ticket - 1) / blocks_per_ticket
    fields = {_FIRST: first, _JOB: row, _WORKSPACE: workspace, _LANES: lanes, _SPACING: spacing}
    for field, value in fields.items():
        queue.at(8 * field).store(value)
    code.lines.append(f"store atomic {limit}, {queue.at(8 * _LIMIT)} release, align 8")
    code.call((_emit_ticket_loop,), [queue, queue.at(8 * _SCRATCH).load("ptr")], "i64")

    def wait(_: Register) -> None:
        code.return_if(_load_field(queue, _DONE).eq(limit), code.constant(0, "i32"))
        if can_wait():
            code.call(find_c_function("sched_yield"), [], "i32")

    _loop_forever(code, wait)


def emit_helper_loop(code: IRBuilder) -> None:
    """Poll for tickets and run them, until the queue is closed."""
    queue, scratch = code.begin("i32", "ptr", "ptr")

    def poll(_: Register, idle: Register) -> list[Register]:
        code.return_if(_load_field(queue, _CLOSED).ne(0), code.constant(0, "i32"))
        taken = code.call((_emit_ticket_loop,), [queue, scratch], "i64")
        idle = taken.eq(0).select(idle + 1, 0)
        duration = [code.constant(_SLEEP_MICROSECONDS, "i32")]
        code.if_then(
            idle <= _EAGER_POLLS, lambda: code.call(find_c_function("sched_yield"), [], "i32")
        )
        code.if_then(
            idle > _EAGER_POLLS, lambda: code.call(find_c_function("usleep"), duration, "i32")
        )
        return [idle]

    _loop_forever(code, poll, code.constant(0))


def _emit_ticket_loop(code: IRBuilder) -> None:
    """Claim and run tickets until none is left, and return how many this thread ran."""
    queue, scratch = code.begin("i64", "ptr", "ptr")

    def take(_: Register, taken: Register, loaded_job: Register) -> list[Register]:
        ticket = _load_field(queue, _NEXT)
        code.return_if(ticket >= _load_field(queue, _LIMIT), taken)
        swap = f"cmpxchg {queue.at(8 * _NEXT)}, {ticket}, {ticket + 1} acq_rel acquire"
        is_mine = code.emit(f"extractvalue {code.emit(swap, '{ i64, i1 }')}, 1", "i1")
        loaded_job = code.if_then(
            is_mine, lambda: _run_ticket(queue, scratch, ticket, loaded_job), loaded_job
        )
        return [is_mine.select(taken + 1, taken), loaded_job]

    _loop_forever(code, take, code.constant(0), code.constant(-1), kind="i64")


def _run_ticket(
    queue: Register, scratch: Register, ticket: Register, loaded_job: Register
) -> Register:
    """Run a ticket's blocks, and return the job's first ticket, which identifies the job.

    The job cannot change until this ticket is finished, so plain loads of its fields are safe.
    ``loaded_job`` is the job whose table and arguments are already in this thread's scratch memory.
    """
    code = queue.code
    first, lanes, spacing = (queue.at(8 * f).load("i64") for f in (_FIRST, _LANES, _SPACING))
    row, outside = (queue.at(8 * field).load("ptr") for field in (_JOB, _WORKSPACE))
    length, table_bytes, size, blocks, blocks_per_ticket, *counts = (
        row.at(8 * i).load("i64") for i in range(1, 9)
    )
    table, inside = row.load("ptr"), scratch.at(table_bytes)

    def loop_over_list(which: int, body: Callable[..., Any]) -> None:
        start = sum(counts[:which], code.constant(0))

        def visit(i: Register) -> None:
            body(*(row.at((start + i) * 3 + 9 + k, "i64").load("i64") for k in range(3)))

        code.loop(0, counts[which], 1, visit)

    def loop_over_lanes(body: Callable[[Register, Register], None]) -> None:
        code.loop(0, lanes, 1, lambda n: body(outside.at(n * spacing), inside.at(n * size)))

    def load_job() -> None:
        code.copy(scratch, table, length)
        loop_over_list(
            1,
            lambda at, to, n: loop_over_lanes(
                lambda out, own: code.copy(own.at(to), out.at(at), n)
            ),
        )

    def run_block(block: Register) -> None:
        def patch_address(entry: Register, address: Register, stride: Register) -> None:
            offset = table.at(entry, "i64").load("i64")
            scratch.at(entry, "i64").store(offset + address + block * stride)

        def copy_total(to: Register, at: Register, n: Register) -> None:
            loop_over_lanes(lambda out, own: code.copy(out.at(to + block * n), own.at(at), n))

        loop_over_list(0, patch_address)
        code.call((emit_table_runner,), [scratch, inside, lanes, size, queue], "i32")
        loop_over_list(2, copy_total)

    code.if_then(first.ne(loaded_job), load_job)
    start = (ticket - first) * blocks_per_ticket
    code.loop(
        start,
        (start + blocks_per_ticket < blocks).select(start + blocks_per_ticket, blocks),
        1,
        run_block,
    )
    code.emit(f"atomicrmw add {queue.at(8 * _DONE)}, i64 1 release", "i64")
    return first


def _load_field(queue: Register, field: int) -> Register:
    """Load a field of the queue atomically, with acquire ordering."""
    return queue.emit(f"load atomic i64, {queue.at(8 * field)} acquire, align 8", "i64")


def _loop_forever(
    code: IRBuilder, body: Callable[..., Any], *carried: Register, kind: str = "i32"
) -> None:
    code.loop(0, 2**62, 1, body, carried)
    code.emit_return(code.constant(0, kind))
