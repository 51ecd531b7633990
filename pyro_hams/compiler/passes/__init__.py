"""Passes, which build a new graph from an old one."""
