"""Regression: its inputs and options, the presolve, its batches, and the result."""
