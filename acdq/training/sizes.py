"""The layout and size of a transition in the replay buffer, which are known without torch."""

import numpy as np

from acdq.agents.settings import applied
from acdq.config import Config
from acdq.envs.gym import Env

_ADDRESS = np.dtype((np.int64, (3,)))  # of a stack of images in a `FrameStore`
_PRIORITY_BYTES = 32  # at most, with its share of the sum tree


def stacked_images(env: Env) -> int:
    """Return the number of images in one of the task's states, which is 0 if it has none."""
    return env.observation_form.image_count


def record_dtype(transition: np.dtype, images: int) -> np.dtype:
    """Return the type of a replay record: the transition's own, with addresses for any images."""
    if not images:
        return transition
    names = transition.names or ()
    fields = [(name, _ADDRESS if name.endswith("state") else transition[name]) for name in names]
    return np.dtype(fields, align=True)


def transition_bytes(config: Config, env: Env) -> int:
    """Return the bytes that one stored transition takes, in memory and in a checkpoint."""
    transition, images = env.transition_dtype(), stacked_images(env)
    size = record_dtype(transition, images).itemsize
    if images:
        size += transition["state"].itemsize // images
    return size + (_PRIORITY_BYTES if applied(config.algo, "priority_exponent") else 0)
