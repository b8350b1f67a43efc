"""Drawing batches that collect their TD errors, for prioritised replay or for the estimator."""

import numpy as np
from torch import Tensor

from acdq.agents.base import TrackedBatch
from acdq.errors import AcdqError
from acdq.training.priorities import Priorities
from acdq.training.replay import Replay


class TrackingSampler:
    """Draws batches by their `priorities`, or uniformly, and gathers the critics' TD errors."""

    def __init__(
        self, replay: Replay, priorities: Priorities | None, size: int, rng: np.random.Generator
    ) -> None:
        self._replay = replay
        self._priorities = priorities
        self._size = size
        self._rng = rng
        self._drawn: list[tuple[np.ndarray, TrackedBatch]] = []  # in this update, with their rows

    def __call__(self) -> TrackedBatch:
        replay = self._replay
        if self._priorities:
            rows, weights = self._priorities.draw(self._size, self._rng)
            batch = TrackedBatch.of(replay.batch(rows), replay.on_device(weights))
        else:
            rows = replay.draw_rows(self._size, self._rng)
            batch = TrackedBatch.of(replay.batch(rows))
        self._drawn.append((rows, batch))
        return batch

    def end_update(self) -> list[Tensor]:
        """Update the priorities, and return the TD errors [batch] of each critic that was trained.

        The list is empty if the update drew no batch.
        """
        drawn, self._drawn = self._drawn, []
        errors = [each for _, batch in drawn for each in batch.td_errors]
        if drawn and {each.shape for each in errors} != {(self._size,)}:
            raise AcdqError(
                "the agent's update gave no TD error for each transition, which prioritised "
                "replay and an estimator's after_update need. Train the critics with "
                "`self.update_critics`, on a batch from `sample()` or its `_replace(...)`."
            )
        for rows, batch in drawn:
            if self._priorities and batch.td_errors:
                sizes = [abs(each.cpu().numpy()) for each in batch.td_errors]
                self._priorities.update(rows, sum(sizes[1:], sizes[0]) / len(sizes))
        return errors
