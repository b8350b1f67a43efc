"""Trying a task out: before launch, whether it works; in a run, whether its copies are apart."""

from typing import Literal

import numpy as np

from acdq.envs.episode import Episode
from acdq.envs.gym import Env, failed_trial
from acdq.envs.settings import Gym
from acdq.errors import FAILURES, AcdqError


def try_out(settings: Gym, copies: bool = True) -> Env:
    """Reset and step the task, and with `copies` make a second. Gives the first, closed."""
    with Env(settings) as env:
        try:
            env.reset(0)
            env.step(env.random_action(np.random.default_rng(0)))
        except FAILURES as error:
            raise failed_trial(settings.id, error) from error
        if copies and not env.stock:
            try:
                other = Env(settings)
            except AcdqError as error:
                raise AcdqError(
                    f"evaluation needs a second copy of the task beside the one that trains, and "
                    f"{error}. Give each copy its own simulator, port or files."
                ) from error
            other.close()
            if {*map(id, env.layers[1:])} & {*map(id, other.layers)}:
                raise AcdqError(
                    f"{settings.id} hands out the same wrapper each time that it is made, so "
                    "evaluation would change training. Register a function that makes a new one."
                )
    return env


def _play(env: Env, seed: int, pause: int = 0, other: Env | None = None) -> tuple[int, int]:
    """The length and checksum of a random episode. After `pause` steps, `other` plays one."""
    episode, rng = Episode(env, seed), np.random.default_rng(seed)
    while not episode.over:
        if other and episode.length == pause:
            _play(other, seed + 1)
        episode.step(env.random_action(rng))
    return episode.length, episode.checksum


def relation(env: Env, other: Env) -> Literal["apart", "shared", "unrepeatable"]:
    """Whether an episode in one frozen copy is changed by an episode in another.

    Of a task that doesn't repeat itself, only the lengths of its episodes can tell.
    """
    alone = {_play(copy, 0) for copy in (env, other, env)}
    lengths = {length for length, _ in alone}
    if len(lengths) > 1:
        return "unrepeatable"
    try:
        length, checksum = _play(env, 0, min(lengths) // 2, other)
        if len(alone) == 1:
            return "apart" if (length, checksum) in alone else "shared"
        again = length not in lengths and _play(env, 0, min(lengths) // 2, other)[0] == length
        return "shared" if again else "unrepeatable"
    except FAILURES:  # such as from stepping a simulator whose episode the other has ended
        return "shared"
