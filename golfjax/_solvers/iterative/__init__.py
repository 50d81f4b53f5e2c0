"""Conjugate gradients, and what makes them fast."""
