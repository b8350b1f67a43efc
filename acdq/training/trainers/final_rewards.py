"""Each trial's reward over the last steps of a tabular run."""

from collections import deque
from typing import Any

import numpy as np
import torch
from torch import Tensor

from acdq.config import Config
from acdq.training.trainers.base import CannotGrowError

FINAL_STEPS = 1000


def window_start(steps: int) -> int:
    """Return the last step before the final window of a run of this length."""
    return max(0, steps - FINAL_STEPS)


class FinalRewards:
    """Sums each trial's rewards over the run's last `FINAL_STEPS` steps.

    A longer run's window starts later, so a run that may grow also keeps each step's rewards.
    """

    def __init__(self, config: Config) -> None:
        self.total = torch.zeros(config.trials, dtype=torch.float64)
        self._after = window_start(config.steps)
        self._step = 0
        self._size = config.steps - self._after
        kept_steps = FINAL_STEPS if config.checkpoint.keep_state else 0
        self._parts: deque[Tensor] = deque(maxlen=kept_steps)

    def add(self, step: int, rewards: Tensor) -> None:
        """Note each trial's reward at this step."""
        self._step = step
        if step > self._after:
            self.total += rewards
            if self._parts.maxlen:
                self._parts.append(rewards.clone())

    def means(self) -> np.ndarray:
        """Return each trial's mean reward over the window."""
        return self.total.numpy() / self._size

    def state_dict(self) -> dict[str, Any]:
        parts: Any = torch.stack(list(self._parts)) if self._parts else []
        return {"after": self._after, "step": self._step, "parts": parts}

    def load_state_dict(self, total: Tensor, saved: dict[str, Any]) -> None:
        """Restore the sums, or raise `CannotGrowError` if rewards in this run's window are lost."""
        self.total = total.clone()
        self._step = saved["step"]
        parts = saved["parts"]
        needed = max(0, self._step - self._after)
        parts = [part.clone() for part in parts[max(0, len(parts) - needed) :]]
        self._parts.extend(parts)
        if saved["after"] != self._after:
            if len(parts) < needed:
                raise CannotGrowError(
                    f"it stopped within its last {FINAL_STEPS:,} steps, whose rewards are kept one "
                    "by one only with checkpoint.keep_state=true"
                )
            self.total = sum(parts, torch.zeros_like(total))
