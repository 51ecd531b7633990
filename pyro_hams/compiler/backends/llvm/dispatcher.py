"""The native code that runs any table: over its rows, over steps, and over a batch.

A kernel returns zero, or else the run stops. Its last argument, which most ignore, is the crew of
threads that may help it.
"""

from typing import Any

from pyro_hams.compiler.backends.llvm.ir_builder import Code, Register

MOVE_FIELDS = 5
"""A move is a place in the workspace, an address, a length, and strides by lane and by time."""


def call_kernel(
    code: Code, args: int, results: int, is_guarded: bool, is_conditional: bool
) -> None:
    """Run another table inside this workspace, and note whether its trace held.

    The row gives the table, its place, that of the note and that of its own flag. Then come a
    target, a source and a length for each argument and result.
    """
    workspace, row, lanes, spacing, crew = code.begin("i32", "ptr", "ptr", "i64", "i64", "ptr")
    start, note, flag, *moves = (
        row.at(8 * i).load("i64") for i in range(1, 4 + 3 * (args + results))
    )
    if is_conditional:
        code.finish_if(workspace.at(note).load("i1"), code.number(0, "i32"))

    def move(lane: Register, chosen: range) -> None:
        own = workspace.at(lane * spacing)
        for i in chosen:
            code.copy(own.at(moves[3 * i]), own.at(moves[3 * i + 1]), moves[3 * i + 2])

    def finish(lane: Register) -> None:
        own = workspace.at(lane * spacing)
        move(lane, range(args, args + results))
        own.at(note).store(own.at(flag).load("i1") if is_guarded else code.number(True, "i1"))

    code.loop(0, lanes, 1, lambda lane: move(lane, range(args)))
    status = code.call(
        (run_table,), [row.load("ptr"), workspace.at(start), lanes, spacing, crew], "i32"
    )
    code.loop(0, lanes, 1, finish)
    code.finish(status)


def python_kernel(code: Code, is_conditional: bool) -> None:
    """Python must say that it finished: an interrupt can stop it before its first line."""
    workspace, row, _, _ = code.begin("i32", "ptr", "ptr", "i64", "i64")
    if is_conditional:
        code.finish_if(workspace.at(row.at(8).load("i64")).load("i1"), code.number(0, "i32"))
    status = code.slot(code.number(1, "i32"))
    code.call(row.load("ptr"), [workspace, row.at(16), status], "void")
    code.finish(status.load("i32"))


def run_table(code: Code) -> None:
    table, workspace, lanes, spacing, crew = code.begin("i32", "ptr", "ptr", "i64", "i64", "ptr")

    def run_row(_: Register, row: Register) -> list[Register]:
        code.finish_if(row.load("i64").eq(0), code.number(0, "i32"))
        takes_lanes = row.at(16).load("i64").ne(0)
        together, calls = takes_lanes.select(lanes, 1), takes_lanes.select(1, lanes)

        def run_lane(lane: Register) -> None:
            args = [workspace.at(lane * spacing), row.at(24), together, spacing, crew]
            status = code.call(row.load("ptr"), args, "i32")
            code.finish_if(status.ne(0), status)

        code.loop(0, calls, 1, run_lane)
        return [row.at(row.at(8).load("i64"))]

    code.loop(0, 2**62, 1, run_row, [table])
    code.finish(code.number(0, "i32"))


def _make_moves(code: Code, direction: str) -> None:
    """Run a list of moves, which starts with their number."""
    moves, workspace, lanes, spacing, first, time = code.begin("void", "ptr", "ptr", *["i64"] * 4)

    def move(number: Register) -> None:
        fields = moves.at(number * MOVE_FIELDS + 1, "i64")
        place, address, count, by_lane, by_time = (fields.at(8 * i).load("i64") for i in range(5))

        def in_lane(lane: Register) -> None:
            own = workspace.at(lane * spacing)
            outside = (address + (first + lane) * by_lane + time * by_time).convert(
                "inttoptr", "ptr"
            )
            pair = [own.at(place), own.at(address) if direction == "within" else outside]
            code.copy(*(pair[::-1] if direction == "out" else pair), count)  # type: ignore[call-arg]

        code.loop(0, lanes, 1, in_lane)

    code.loop(0, moves.load("i64"), 1, move)
    code.finish()


def drive(code: Code) -> None:
    """Run steps ``start`` to ``stop`` on lanes ``first`` to ``last``, ``width`` lanes at a time.

    ``moves`` points to five lists: the inputs; what each step puts out; what it hands to the next;
    what every ``thin``-th puts out; and what the last one does.
    """
    table, moves, workspace, crew, *numbers = code.begin("i32", *["ptr"] * 4, *["i64"] * 7)
    spacing, width, first, last, start, stop, thin = numbers
    lists = [moves.at(8 * i).load("ptr") for i in range(5)]

    def run_group(lane: Register) -> None:
        lanes = (last - lane < width).select(last - lane, width)

        def make(which: int, direction: str, time: Any = 0) -> None:
            args = [lists[which], workspace, lanes, spacing, lane, code.integer(time)]
            code.call((_make_moves, direction), args, "void")

        def run_step(step: Register) -> None:
            status = code.call((run_table,), [table, workspace, lanes, spacing, crew], "i32")
            code.finish_if(status.ne(0), status)
            make(1, "out", step)
            make(2, "within")
            code.when(((step + 1) % thin).eq(0), lambda: make(3, "out", step / thin))

        make(0, "in")
        code.loop(start, stop, 1, run_step)
        make(4, "out")

    code.loop(first, last, width, run_group)
    code.finish(code.number(0, "i32"))
