"""Kriging of readings that lie on no lattice, from the neighbourhood of each target."""
