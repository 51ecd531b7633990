"""The continuous step: each scheme as coefficients, and the pure function that applies them."""
