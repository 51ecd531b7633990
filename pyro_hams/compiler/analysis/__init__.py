"""Analyses, which prove facts about a graph and leave it unchanged."""
