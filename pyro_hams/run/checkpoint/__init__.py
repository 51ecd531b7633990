"""Checkpoints: what is stored, how it is written, and what a resumed run must share with it."""
