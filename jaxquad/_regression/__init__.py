"""Regression: the problem, one module for each solver, certificates and batching."""
