"""Whitening that follows the scales: changes of variables that warm-up finds, then freezes."""
