"""This package exports a finished run to ArviZ, and makes predictions from its draws."""
