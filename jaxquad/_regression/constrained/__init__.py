"""Regression with bounds and linear constraints on the slopes."""
