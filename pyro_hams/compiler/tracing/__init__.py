"""Tracing: run a Python function once, and record the tensor operations that it performs."""
