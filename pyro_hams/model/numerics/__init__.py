"""Corrections that keep a density exact where torch would clamp, truncate or underflow."""
