"""The export to ArviZ."""
