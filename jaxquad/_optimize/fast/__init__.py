"""Solvers for one regression of a known structure, without constraints."""
