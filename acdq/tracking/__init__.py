"""Watching runs elsewhere: the W&B mirror, its dashboard, and TensorBoard."""
