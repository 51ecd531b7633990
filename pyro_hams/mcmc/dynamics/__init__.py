"""Schemes as coefficients, and the pure step that uses them."""
