"""The back ends run a graph, either as native code (``llvm``) or through torch (``torch``)."""
