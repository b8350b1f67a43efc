"""A fast `Network` for the CPU, written as numba kernels.

Start at `tuned`, which has the class. `stack` holds a network's arrays, and `passes` takes a batch
through them. `layout` and `products` explain how weights and batches lie in memory. Everything here
has a plain twin in torch, which it is tested against.
"""

import importlib
from typing import TYPE_CHECKING

__all__ = ["actor_steps", "choice", "draws", "noise", "policy", "sum_tree", "tuned"]

if TYPE_CHECKING:
    from acdq.kernels import actor_steps, choice, draws, noise, policy, sum_tree, tuned
else:

    def __getattr__(name: str) -> object:
        """Import a module when it is first used, since that loads numba and may compile."""
        if name not in __all__:
            raise AttributeError(name)
        return importlib.import_module(f"{__name__}.{name}")
