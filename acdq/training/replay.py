"""The replay buffer: a ring of transitions that is allocated once."""

import ctypes
import mmap
import sys
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from acdq import kernels
from acdq.agents.base import Batch
from acdq.training.frame_store import FrameStore
from acdq.training.sizes import record_dtype

_CHUNK_BYTES = 2**25
_MADV_PAGEOUT = 21


def _page_out(array: np.ndarray) -> None:
    """Let Linux take back the array's memory. This is only a hint, and changes no contents."""
    if sys.platform == "linux":
        lead = array.ctypes.data % mmap.PAGESIZE
        start = ctypes.c_void_p(array.ctypes.data - lead)
        ctypes.CDLL(None).madvise(start, ctypes.c_size_t(array.nbytes + lead), _MADV_PAGEOUT)


def _copy_saved(saved: Tensor, target: np.ndarray) -> None:
    """Copy rows in chunks from their mapped file, so that they are never in memory twice."""
    rows = saved.numpy()
    count = max(1, _CHUNK_BYTES // target[0].nbytes)
    for first in range(0, len(rows), count):
        chunk = rows[first : first + count]
        target[first : first + len(chunk)] = chunk
        _page_out(chunk)


class Replay:
    """Keeps the newest transitions, each as one record so that sampling it is one read.

    With `n_step` above 1, each step is also folded into the episode's n − 1 records before it. So a
    record always looks as far ahead as is known, and sampling is the same for any n. `Batch` says
    what the fields then mean.

    With `images`, each state is a stack of that many images. They are kept in a `FrameStore`, and a
    record holds their addresses.
    """

    def __init__(
        self,
        dtype: np.dtype,
        capacity: int,
        device: str,
        n_step: int = 1,
        gamma: float = 1.0,
        images: int = 0,
        tuned: bool = False,
    ) -> None:
        self._store = FrameStore(dtype["state"].shape, images, capacity) if images else None
        self._records = np.zeros(capacity, record_dtype(dtype, images))
        self._bytes = self._records.view(np.uint8).reshape(capacity, -1)
        self._tuned = tuned  # whether a kernel may draw the rows
        self._device = device
        self._n_step = n_step
        self._gamma = gamma
        self._added = 0
        self._incomplete = 0  # how many of the newest records still wait for later steps

    def __len__(self) -> int:
        return min(self._added, len(self._records))

    def add(self, state: Any, action: Any, reward: float, next_state: Any, alive: float) -> int:
        """Store one step, and return its row."""
        if self._store:
            state, next_state = self._store.add(state, next_state)
        row = self._added % len(self._records)
        self._records[row] = state, action, reward, next_state, alive
        self._added += 1
        if self._n_step > 1:
            self._extend_earlier_records(row)
            self._incomplete = min(self._incomplete + 1, self._n_step - 1)
        return row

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
        """Stop extending the stored n-step records, whether or not the last episode terminated."""
        self._incomplete = 0

    def sample(self, size: int, rng: np.random.Generator) -> Batch:
        """Draw `size` transitions uniformly, with replacement, onto the run's device."""
        return self.batch(self.draw_rows(size, rng))

    def draw_rows(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `size` of the filled rows uniformly, with replacement."""
        if self._tuned:
            return kernels.draws.integers(rng, len(self), size)
        return rng.integers(len(self), size=size)

    def batch(self, rows: np.ndarray) -> Batch:
        """Return the transitions in these rows, on the run's device."""
        records = self._bytes.take(rows, axis=0).view(self._records.dtype)[:, 0]
        fields = [records[name].copy() for name in Batch._fields]
        if self._store:
            for i in Batch._fields.index("state"), Batch._fields.index("next_state"):
                fields[i] = self._store.read(fields[i])
        return Batch._make(map(self.on_device, fields))

    def on_device(self, array: np.ndarray) -> Tensor:
        """Return an array as a tensor on the run's device, without waiting for a GPU."""
        tensor = torch.from_numpy(array)
        return tensor if self._device == "cpu" else tensor.to(self._device, non_blocking=True)

    def state_dict(self) -> dict[str, Any]:
        """Return the filled part as a view, so that saving makes no copy."""
        state = {"bytes": torch.from_numpy(self._bytes[: len(self)]), "added": self._added}
        if self._n_step > 1:
            state["incomplete"] = self._incomplete
        if self._store:
            state["images"] = self._store.state_dict()
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._added = state["added"]
        self._incomplete = state.get("incomplete", 0)
        _copy_saved(state["bytes"], self._bytes)
        if self._store:
            _copy_saved(state["images"]["frames"], self._store.frames)
            self._store.load_state_dict(state["images"])

    @classmethod
    def in_place(cls, state: dict[str, Any], dtype: np.dtype, images: int) -> Self:
        """Return a buffer that samples a saved state without copying it. It can't be added to."""
        replay = cls(dtype, 1, "cpu", images=images)
        replay._bytes = state["bytes"].numpy()
        replay._records = replay._bytes.view(replay._records.dtype)[:, 0]
        replay._added = state["added"]
        if replay._store:
            replay._store.frames = state["images"]["frames"].numpy()
            replay._store.load_state_dict(state["images"])
        return replay
