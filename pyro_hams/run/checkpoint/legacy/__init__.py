"""Readers for what earlier releases stored."""
