"""A fast `Network` for one CPU core, written as numba kernels.

Start at `tuned`, which has the class. `passes` takes a batch through the `layers`, and `panels`
explains how batches and weights lie in memory. Everything here has a plain twin in torch, which the
tests hold it to.
"""
