"""Checks on finished draws, and the estimators of the paper."""
