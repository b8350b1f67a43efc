"""Figures, tables, the page and the terminal summary."""
