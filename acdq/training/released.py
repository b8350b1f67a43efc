"""Completing the saved states of earlier releases, which lack parts that were added later."""

from typing import Any

from acdq.training.trainers.final_rewards import window_start


def completed(saved: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    """Return a trainer's saved state, with any missing key taken from a `new` run's state."""
    return new | saved


def with_final_window(saved: dict[str, Any], step: int, steps: int) -> dict[str, Any]:
    """Return a tabular state from acdq 0.1, adding the window over which it summed final rewards.

    It was saved at `step` of a run of `steps`. Any other state is returned as it is.
    """
    if "trials" not in saved or "final" in saved:
        return saved
    return saved | {"final": {"after": window_start(steps), "step": step, "parts": []}}
