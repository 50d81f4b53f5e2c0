"""Scoring a fill on cells hidden from it."""
