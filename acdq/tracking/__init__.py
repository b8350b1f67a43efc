"""Showing runs in other tools: the W&B mirror, its dashboard, and TensorBoard."""
