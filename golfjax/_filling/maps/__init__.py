"""Readings that lie on no lattice, or that are wanted on another one."""
