"""The three loops over steps: in Python, as native code, and fused by Inductor on a GPU."""
