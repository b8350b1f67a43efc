"""The replay buffer: a ring of transitions that is allocated once."""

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
    """Let Linux take back the array's memory. This is only a hint, and changes no contents."""
    if sys.platform == "linux":
        lead = array.ctypes.data % mmap.PAGESIZE
        start = ctypes.c_void_p(array.ctypes.data - lead)
        ctypes.CDLL(None).madvise(start, ctypes.c_size_t(array.nbytes + lead), _MADV_PAGEOUT)


class Replay:
    """Keeps the newest transitions, each as one record so that sampling it is one read.

    With `n_step` above 1, each step is also folded into the episode's n − 1 records before it. So a
    record always looks as far ahead as is known, and sampling is the same for any n. `Batch` says
    what the fields then mean.
    """

    def __init__(
        self, dtype: np.dtype, capacity: int, device: str, n_step: int = 1, gamma: float = 1.0
    ) -> None:
        self._records = np.zeros(capacity, dtype)
        self._bytes = self._records.view(np.uint8).reshape(capacity, -1)
        self._device = device
        self._n_step = n_step
        self._gamma = gamma
        self._added = 0
        self._incomplete = 0  # how many of the newest records still wait for later steps

    def __len__(self) -> int:
        return min(self._added, len(self._records))

    def add(self, *transition: Any) -> None:
        """Store one step, given as the fields of a `Batch`."""
        row = self._added % len(self._records)
        self._records[row] = transition
        self._added += 1
        if self._incomplete:
            self._extend_earlier_records(row)
        self._incomplete = min(self._incomplete + 1, self._n_step - 1)

    def _extend_earlier_records(self, row: int) -> None:
        """Make the incomplete records end with the step that was just stored in `row`."""
        records, step = self._records, self._records[row]
        ages = np.arange(1, min(self._incomplete + 1, len(records)))
        earlier = row - ages  # a negative index goes round the ring
        discounts = self._gamma**ages
        records["reward"][earlier] += discounts * step["reward"]
        records["next_state"][earlier] = step["next_state"]
        records["alive"][earlier] = discounts * step["alive"]

    def start_episode(self) -> None:
        """Keep later steps out of the stored records, however the last episode ended."""
        self._incomplete = 0

    def sample(self, size: int, rng: np.random.Generator) -> Batch:
        """Draw `size` transitions uniformly, with replacement, onto the run's device."""
        rows = self._bytes.take(rng.integers(len(self), size=size), axis=0)
        records = rows.view(self._records.dtype)[:, 0]
        fields = [torch.from_numpy(records[name].copy()) for name in Batch._fields]
        return Batch(*(fields if self._device == "cpu" else (f.to(self._device) for f in fields)))

    def state_dict(self) -> dict[str, Any]:
        """Return the filled part as a view, so that saving makes no copy."""
        state = {"bytes": torch.from_numpy(self._bytes[: len(self)]), "added": self._added}
        return state | {"incomplete": self._incomplete} if self._n_step > 1 else state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Copy the rows in chunks from their mapped file, so that they are not in memory twice."""
        self._added = state["added"]
        self._incomplete = state.get("incomplete", 0)
        saved = state["bytes"].numpy()
        filled = self._bytes[: len(self)]
        count = max(1, _CHUNK_BYTES // self._records.itemsize)
        for first in range(0, len(self), count):
            rows = slice(first, first + count)
            filled[rows] = saved[rows]
            _page_out(saved[rows])
