"""This back end runs a trace on the CPU, as a table of calls to small kernels compiled by LLVM.

A trace goes through these modules in order:

- ``blocked_sums`` splits long sums over the data into blocks that fit the cache.
- ``fusion`` groups the nodes into loop nests.
- ``program`` allocates memory and builds the call table.
- ``loops`` and ``linalg`` emit the LLVM IR of each kernel, and ``jit`` compiles it.
- ``runtime`` divides a batch among threads, each of which runs the table through ``dispatcher``.

The modules share these terms:

- A *lane* is one row of the batch, usually a chain. The parts of a SIMD vector are called
  *elements*, to keep the two apart.
- A *workspace* is the memory that holds one lane's arrays. The workspaces of a group of lanes lie
  ``spacing`` bytes apart. An array is *local* if it lies in the workspace; constants and the inputs
  that all lanes share do not.
- A *kernel* is a compiled function that runs one loop nest or one library operation. It reads its
  operands' addresses from its row of the call table, so that many rows can share one kernel.
- A *kind* is the name of a scalar type in LLVM, such as "double" or "i64".

Functions that take an ``IRBuilder`` or a ``Register`` compute nothing when Python calls them. They
emit the code that does what their docstrings say.
"""
