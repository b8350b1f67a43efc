"""Weights & Biases: the mirror of a run folder, its upload, and the dashboard."""
