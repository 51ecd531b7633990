"""A trace as native code: a table of calls to small kernels, which LLVM compiles."""
