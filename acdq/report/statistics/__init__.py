"""Confidence intervals and tests for a few seeds, on plain arrays."""
