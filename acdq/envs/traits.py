"""What is known of a task's layers, from the user's declarations and from a rehearsal."""

from dataclasses import dataclass, field
from typing import Any

from acdq.envs.layer_state import Place
from acdq.envs.settings import Role


@dataclass
class Traits:
    """What all the copies of a task need to know of its layers, which go by their index."""

    roles: dict[int, Role] = field(default_factory=dict)  # the other layers are part of the task
    guessed: list[int] = field(default_factory=list)  # the layers whose role is a guess
    untested: list[str] = field(default_factory=list)  # the layers for which guessing failed
    cleared: set[Place] = field(default_factory=set)  # what each reset sets, so it is never frozen
    frame_skip: int = 0  # the outermost wrapper that takes more or fewer steps than it is given
    remembers: bool = False  # whether the bare task carries data from episode to episode
    sees_time: bool = False  # whether another time limit changes what happens before the limit
    stacks_frames: bool = True  # false only for runs of acdq 0.2, which flattened a frame stack

    def layers(self, *roles: Role) -> list[int]:
        """Return the layers that have one of these roles, from the inside out."""
        return sorted(index for index, role in self.roles.items() if role in roles)


def has_switch(layer: Any) -> bool:
    """Return whether a layer has the switch by which Gymnasium's normalisers are frozen."""
    return "update_running_mean" in dir(layer)
