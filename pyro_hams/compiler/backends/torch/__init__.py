"""The back end that runs a graph with torch's own operations, on any device."""
