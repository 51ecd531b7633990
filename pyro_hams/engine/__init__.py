"""Many steps at once: their noise, the loop over them, and its compilation."""
