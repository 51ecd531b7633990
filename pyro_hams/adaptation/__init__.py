"""Warm-up: the start, the schedule of windows, and the tuners."""
