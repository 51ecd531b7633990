"""Marginalization of discrete sites by enumeration."""
