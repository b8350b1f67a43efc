"""What is known of a task's layers, from the user's declarations and from a rehearsal."""

from dataclasses import dataclass, field
from typing import Any

from acdq.envs.layer_state import Place
from acdq.envs.settings import Role


@dataclass
class Traits:
    """What a rehearsal found out about a task. Layers are indexed from 0, the bare task."""

    roles: dict[int, Role] = field(default_factory=dict)  # the other layers are part of the task
    guessed: list[int] = field(default_factory=list)  # the layers whose role is a guess
    untested: list[str] = field(default_factory=list)  # the layers for which guessing failed
    cleared: set[Place] = field(default_factory=set)  # what each reset sets, so it is never frozen
    frame_skip: int = 0  # the index of the outermost wrapper that skips frames, or 0 if none does
    remembers: bool = False  # whether the bare task carries data from episode to episode
    sees_time: bool = False  # whether another time limit changes what happens before the limit
    stacks_frames: bool = True  # false only for runs of acdq 0.2, which flattened a frame stack

    def layers(self, *roles: Role) -> list[int]:
        """Return the indices of the layers that have one of these roles, innermost first."""
        return sorted(index for index, role in self.roles.items() if role in roles)


def has_switch(layer: Any) -> bool:
    """Return whether a layer has `update_running_mean`, which freezes Gymnasium's normalisers."""
    return "update_running_mean" in dir(layer)
