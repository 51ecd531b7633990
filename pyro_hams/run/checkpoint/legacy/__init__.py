"""This package reads the checkpoints and pickles that earlier releases stored."""
