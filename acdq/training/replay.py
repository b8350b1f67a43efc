"""A preallocated ring of transitions."""

from typing import Any

import numpy as np
import torch

from acdq.agents.base import Batch


class Replay:
    """A transition is one record, so that a sample costs one trip to memory for each."""

    def __init__(self, dtype: np.dtype, capacity: int, device: str) -> None:
        self._records, self._device = np.zeros(capacity, dtype), device
        self._bytes = self._records.view(np.uint8).reshape(capacity, -1)
        self._added = 0

    def __len__(self) -> int:
        return min(self._added, len(self._records))

    def add(self, *transition: Any) -> None:
        self._records[self._added % len(self._records)] = transition
        self._added += 1

    def sample(self, size: int, rng: np.random.Generator) -> Batch:
        rows = self._bytes.take(rng.integers(len(self), size=size), axis=0)
        records = rows.view(self._records.dtype)[:, 0]
        fields = [torch.from_numpy(records[name].copy()) for name in Batch._fields]
        return Batch(*(fields if self._device == "cpu" else (f.to(self._device) for f in fields)))

    def state_dict(self) -> dict[str, Any]:
        """The filled part, as a view: saving makes no copy."""
        return {"bytes": torch.from_numpy(self._bytes[: len(self)]), "added": self._added}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._added = state["added"]
        self._bytes[: len(self)] = state["bytes"].numpy()
