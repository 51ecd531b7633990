"""A graph as text, with one line for each node, in the order in which the nodes run.

``%7 = mul(%3(4, 2), %5(4, 2) strides (0, 1) from 6): float64[8]`` is node 7, which has eight
entries. Each argument is a view of a node, with its shape, and with its strides and its offset
unless the view is contiguous and starts at the first entry.
"""

from pyro_hams.compiler.ir.graph import Node, Trace, View, toposort


def format_trace(trace: Trace) -> str:
    lines = [_format_node(node) for node in toposort([*trace.inputs, *trace.results])]
    lines.append("return " + ", ".join(map(_format_view, trace.outputs)))
    if trace.holds is not None:
        lines.append(f"guard {_format_view(trace.holds)}")
    return "\n".join(lines)


def _format_node(node: Node) -> str:
    arguments = [_format_view(arg) for arg in node.args]
    # Any other detail is a whole array or a Python object, which would bury the graph.
    if isinstance(node.detail, int | float | str | tuple):
        arguments.append(repr(node.detail))
    dtype = str(node.dtype).removeprefix("torch.")
    kind = f"{len(node.parts)} parts" if node.parts else f"{dtype}[{node.size}]"
    return f"%{node.index} = {node.op}({', '.join(arguments)}): {kind}"


def _format_view(view: View) -> str:
    strides = "" if view.is_dense else f" strides {view.strides}"
    offset = f" from {view.offset}" if view.offset else ""
    return f"%{view.node.index}{view.shape}{strides}{offset}"
