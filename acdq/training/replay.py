"""A preallocated ring of transitions."""

import ctypes
import mmap
import sys
from typing import Any

import numpy as np
import torch

from acdq.agents.base import Batch

_CHUNK_BYTES = 2**25
_MADV_PAGEOUT = 21


def _page_out(array: np.ndarray) -> None:
    """Let Linux take back the array's memory. Only a hint: the contents never change."""
    if sys.platform == "linux":
        lead = array.ctypes.data % mmap.PAGESIZE
        start = ctypes.c_void_p(array.ctypes.data - lead)
        ctypes.CDLL(None).madvise(start, ctypes.c_size_t(array.nbytes + lead), _MADV_PAGEOUT)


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
        """The rows are mapped from a file. Copied in one go, they would be in memory twice."""
        self._added = state["added"]
        saved, filled = state["bytes"].numpy(), self._bytes[: len(self)]
        count = max(1, _CHUNK_BYTES // self._records.itemsize)
        for first in range(0, len(self), count):
            rows = slice(first, first + count)
            filled[rows] = saved[rows]
            _page_out(saved[rows])
