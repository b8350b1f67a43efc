"""Storing stacks of images so that each frame is kept once.

A state is a stack of frames, oldest first, and the next state drops the oldest and adds one. So a
step needs only its newest frame. A stack that doesn't follow from the one before it, such as an
episode's first, is an *opening*. It is kept whole, and compressed, which leaves little of the
copies that pad it. Openings are found by comparing stacks, so every state comes back exactly.
"""

import zlib
from typing import Any, NamedTuple

import numpy as np
import torch


class Address(NamedTuple):
    """Where a stack is stored. A replay record holds this in place of the stack."""

    opening: int  # the number of the latest opening
    age: int  # how many frames have followed that opening
    end: int  # how many frames had been added in all


class FrameStore:
    """Keeps the states of the newest `capacity` steps.

    A state has this `shape`, [planes, height, width], and is a stack of `depth` frames.
    """

    def __init__(self, shape: tuple[int, ...], depth: int, capacity: int) -> None:
        self._shape = shape
        self._depth = depth
        self._channels = shape[0] // depth  # the planes of one frame
        self.frames = np.zeros((capacity + depth, self._channels, *shape[1:]), np.uint8)
        self._added = 0
        self._openings: dict[int, tuple[int, bytes]] = {}  # each with its `end`, oldest first
        self._opened = 0
        self._newest: tuple[np.ndarray, Address] | None = None  # the last step's next state

    def add(self, state: np.ndarray, next_state: np.ndarray) -> tuple[Address, Address]:
        """Store one step's two states, and return their addresses."""
        if self._newest and np.array_equal(state, self._newest[0]):
            first = self._newest[1]
        else:
            first = self._open(state)
        self.frames[self._added % len(self.frames)] = next_state[-self._channels :]
        self._added += 1
        if np.array_equal(next_state[: -self._channels], state[self._channels :]):
            second = Address(first.opening, first.age + 1, self._added)
        else:
            second = self._open(next_state)
        self._newest = next_state.copy(), second
        return first, second

    def _open(self, stack: np.ndarray) -> Address:
        """Store a whole stack, and drop the openings that no stored step needs any more."""
        oldest = self._opened - len(self._openings)
        while self._openings and self._openings[oldest][0] < self._added - len(self.frames):
            del self._openings[oldest]
            oldest += 1
        self._openings[self._opened] = self._added, zlib.compress(stack.tobytes(), 1)
        self._opened += 1
        return Address(self._opened - 1, 0, self._added)

    def read(self, addresses: np.ndarray) -> np.ndarray:
        """Return the stacks [batch, planes, height, width] at these addresses, [batch, 3]."""
        openings, ages, ends = addresses.T
        places = (ends[:, None] + np.arange(-self._depth, 0)) % len(self.frames)
        stacks = self.frames.take(places, axis=0)
        for row in np.flatnonzero(ages < self._depth):
            pixels = zlib.decompress(self._openings[openings[row]][1])
            opening = np.frombuffer(pixels, np.uint8).reshape(stacks.shape[1:])
            stacks[row, : self._depth - ages[row]] = opening[ages[row] :]
        return stacks.reshape(-1, *self._shape)

    def state_dict(self) -> dict[str, Any]:
        """Return the state. The frames are a view, so that saving makes no copy of them."""
        openings = self._openings.values()
        joined = bytearray().join(pixels for _, pixels in openings)
        return {
            "frames": torch.from_numpy(self.frames[: self._added]),
            "added": self._added,
            "opened": self._opened,
            "openings": torch.from_numpy(np.frombuffer(joined, np.uint8)),
            "ends_and_sizes": torch.tensor([(end, len(pixels)) for end, pixels in openings]),
            "newest": list(self._newest[1]) if self._newest else [],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore the state, once the caller has put the saved frames into `frames`."""
        self._added, self._opened = state["added"], state["opened"]
        joined, listed = state["openings"].numpy(), state["ends_and_sizes"].tolist()
        self._openings, start = {}, 0
        for number, (end, size) in enumerate(listed, self._opened - len(listed)):
            self._openings[number] = end, joined[start : start + size].tobytes()
            start += size
        self._newest = None
        if newest := state["newest"]:
            self._newest = self.read(np.array([newest]))[0], Address(*newest)
