"""This back end runs a graph with torch's own operations, on any device."""
