"""Run a graph on a GPU as a few Triton kernels, in which each chain has one block of threads."""
