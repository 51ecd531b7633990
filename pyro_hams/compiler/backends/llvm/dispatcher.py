"""Emit the native code that runs any call table: over its rows, over steps, and over a batch.

A kernel is called with a workspace, its row's operands, the number of lanes, the bytes between
their workspaces, and the work queue of the threads that may help it. Most kernels ignore the queue.
A kernel returns zero on success, and any other status stops the run.
"""

from itertools import islice
from typing import Any

from pyro_hams.compiler.backends.llvm.ir_builder import IRBuilder, Register

MOVE_FIELDS = 5
"""A *move* describes a copy into, out of or within each lane's workspace.

Its fields are an offset in the workspace, the address of the other side, a length in bytes, and
that address's strides by lane and by time. Within a workspace, the address is an offset too.
"""


def emit_call_kernel(code: IRBuilder, results: int, is_guarded: bool, is_conditional: bool) -> None:
    """Run a callee's table inside this workspace, and record whether its guards held.

    The row gives three offsets: of the callee's workspace, of the ``held`` flag to set, and of the
    callee's own guard result. A target, a source and a length follow for each result, and then the
    callee's table. If ``is_conditional``, the kernel does nothing when an earlier trace of the same
    callee has held.
    """
    workspace, row, lanes, spacing, queue = code.begin("i32", "ptr", "ptr", "i64", "i64", "ptr")
    start, held, guard, *moves = (row.at(8 * i).load("i64") for i in range(3 + 3 * results))
    if is_conditional:
        code.return_if(workspace.at(held).load("i1"), code.constant(0, "i32"))

    def copy_results(lane: Register) -> None:
        own = workspace.at(lane * spacing)
        for i in range(0, len(moves), 3):
            code.copy(own.at(moves[i]), own.at(moves[i + 1]), moves[i + 2])
        own.at(held).store(own.at(guard).load("i1") if is_guarded else code.constant(True, "i1"))

    table = row.at(8 * (3 + len(moves)))
    status = code.call(
        (emit_table_runner,), [table, workspace.at(start), lanes, spacing, queue], "i32"
    )
    code.loop(0, lanes, 1, copy_results)
    code.emit_return(status)


def emit_loop_runner(code: IRBuilder, counts: tuple[int, ...], is_reversed: bool) -> None:
    """Run the table of a loop's body once for each step, inside this workspace.

    The row gives the offset of the body's workspace and the number of steps. Five lists of copies
    follow, whose lengths are ``counts``, and then the body's table. A copy has a target, a source
    and a length. The lists are made before the loop, from a row of a sequence, into a row of a
    result, from one step to the next, and after the loop.
    """
    workspace, row, lanes, spacing, queue = code.begin("i32", "ptr", "ptr", "i64", "i64", "ptr")
    entries = (row.at(8 * i).load("i64") for i in range(2 + 3 * sum(counts)))
    start, length = next(entries), next(entries)
    before, reads, writes, carries, after = (
        [[*islice(entries, 3)] for _ in range(count)] for count in counts
    )

    def copy(copies: list[list[Register]], into_row: Any = 0, from_row: Any = 0) -> None:
        for target, source, size in copies:
            ends = target + size * into_row, source + size * from_row
            code.copy(workspace.at(ends[0]), workspace.at(ends[1]), size)

    def run_step(number: Register) -> None:
        step = length - 1 - number if is_reversed else number
        copy(reads, from_row=step)
        args = [row.at(8 * (2 + 3 * sum(counts))), workspace.at(start), lanes, spacing, queue]
        status = code.call((emit_table_runner,), args, "i32")
        code.return_if(status.ne(0), status)
        copy(writes, into_row=step)
        copy(carries)

    copy(before)
    code.loop(0, length, 1, run_step)
    copy(after)
    code.emit_return(code.constant(0, "i32"))


def emit_python_kernel(code: IRBuilder, is_conditional: bool) -> None:
    """Call a ``PythonCallback``. If ``is_conditional``, skip it when the row's flag is set.

    The status starts as a failure and Python must clear it, since an interrupt can stop the
    callback before its first line.
    """
    workspace, row, _, _ = code.begin("i32", "ptr", "ptr", "i64", "i64")
    if is_conditional:
        code.return_if(workspace.at(row.at(8).load("i64")).load("i1"), code.constant(0, "i32"))
    status = code.copy_to_stack(code.constant(1, "i32"))
    code.call(row.load("ptr"), [workspace, row.at(16), status], "void")
    code.emit_return(status.load("i32"))


def emit_table_runner(code: IRBuilder) -> None:
    """Call the kernel of each row in turn, up to the zero that ends the table.

    A kernel that takes all lanes at once is called once, and any other once for each lane.
    """
    table, workspace, lanes, spacing, queue = code.begin("i32", "ptr", "ptr", "i64", "i64", "ptr")

    def run_row(_: Register, row: Register) -> list[Register]:
        code.return_if(row.load("i64").eq(0), code.constant(0, "i32"))
        takes_lanes = row.at(16).load("i64").ne(0)
        lanes_per_call, calls = takes_lanes.select(lanes, 1), takes_lanes.select(1, lanes)

        def run_lane(lane: Register) -> None:
            args = [workspace.at(lane * spacing), row.at(24), lanes_per_call, spacing, queue]
            status = code.call(row.load("ptr"), args, "i32")
            code.return_if(status.ne(0), status)

        code.loop(0, calls, 1, run_lane)
        return [row.at(row.at(8).load("i64"))]

    code.loop(0, 2**62, 1, run_row, [table])
    code.emit_return(code.constant(0, "i32"))


def _emit_move_runner(code: IRBuilder, direction: str) -> None:
    """Run a list of moves, which starts with their number.

    ``direction`` is "in", "out" or "within", as seen from the workspace.
    """
    moves, workspace, lanes, spacing, first, time = code.begin("void", "ptr", "ptr", *["i64"] * 4)

    def move(number: Register) -> None:
        fields = moves.at(number * MOVE_FIELDS + 1, "i64")
        offset, address, count, by_lane, by_time = (fields.at(8 * i).load("i64") for i in range(5))

        def in_lane(lane: Register) -> None:
            lane_workspace = workspace.at(lane * spacing)
            outside = (address + (first + lane) * by_lane + time * by_time).convert(
                "inttoptr", "ptr"
            )
            pair = [
                lane_workspace.at(offset),
                lane_workspace.at(address) if direction == "within" else outside,
            ]
            code.copy(*(pair[::-1] if direction == "out" else pair), count)  # type: ignore[call-arg]

        code.loop(0, lanes, 1, in_lane)

    code.loop(0, moves.load("i64"), 1, move)
    code.emit_return()


def emit_driver(code: IRBuilder) -> None:
    """Run steps ``start`` to ``stop`` on lanes ``first`` to ``last``, ``width`` lanes at a time.

    This is the function that Python calls. ``moves`` points to five lists of moves, which copy the
    inputs, the outputs of every step, the state that a step hands to the next, the state after
    every ``thin`` steps, and the final state.
    """
    table, moves, workspace, queue, *numbers = code.begin("i32", *["ptr"] * 4, *["i64"] * 7)
    spacing, width, first, last, start, stop, thin = numbers
    lists = [moves.at(8 * i).load("ptr") for i in range(5)]

    def run_group(lane: Register) -> None:
        lanes = (last - lane < width).select(last - lane, width)

        def run_moves(which: int, direction: str, time: Any = 0) -> None:
            args = [lists[which], workspace, lanes, spacing, lane, code.as_register(time)]
            code.call((_emit_move_runner, direction), args, "void")

        def run_step(step: Register) -> None:
            status = code.call(
                (emit_table_runner,), [table, workspace, lanes, spacing, queue], "i32"
            )
            code.return_if(status.ne(0), status)
            run_moves(1, "out", step)
            run_moves(2, "within")
            code.if_then(((step + 1) % thin).eq(0), lambda: run_moves(3, "out", step / thin))

        run_moves(0, "in")
        code.loop(start, stop, 1, run_step)
        run_moves(4, "out")

    code.loop(first, last, width, run_group)
    code.emit_return(code.constant(0, "i32"))
