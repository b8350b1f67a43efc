"""The copies of a task in which an agent is evaluated."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Literal

import numpy as np

from acdq.envs.episode import Episode
from acdq.envs.gym import Env
from acdq.errors import FAILURES, AcdqError
from acdq.runs.warnings import warn

SIDE_BY_SIDE = 100


class EvalEnvs(ExitStack):
    """Makes the copies when they are first needed, and closes them at the end.

    A stock task gets a copy for each episode, and they play side by side. Any other task gets one
    copy, which plays the episodes in turn, because its copies may all drive one simulator.
    """

    def __init__(self, make: Callable[[], Env], episodes: int) -> None:
        super().__init__()
        self._make = make
        self._episodes = episodes
        self._envs: list[Env] = []
        self._shared: bool | None = None

    def _add(self) -> Env:
        return self.enter_context(self._make())

    @property
    def envs(self) -> list[Env]:
        if not self._envs:
            self._envs.append(self._add())
            for name in self._envs[0].memory.iterators()[:1]:
                warn(
                    "unrepeatable_task",
                    f"{name} is an iterator, so each evaluation goes on where the last one left "
                    "it; count with a number, or declare state_dict and load_state_dict",
                )
        while self._envs[0].stock and len(self._envs) < min(self._episodes, SIDE_BY_SIDE):
            self._envs.append(self._add())
        return self._envs

    def share_a_simulator(self) -> bool:
        """Return whether playing here spoils the episode of another copy. It is tried once."""
        env = self.envs[0]
        if self._shared is None and not env.stock:
            try:
                other = self._add()  # and kept open, since closing it might close them all
            except AcdqError:
                self._shared = False  # each copy takes a simulator of its own, and none is left
                return False
            found = _relation(env, other)
            self._shared = found == "shared"
            if found == "unrepeatable":
                warn(
                    "unrepeatable_task",
                    "the task doesn't repeat itself from a seed: it has unseeded chance, or state "
                    "that acdq can't see, which state_dict and load_state_dict would declare",
                )
        return bool(self._shared)


def _relation(env: Env, other: Env) -> Literal["apart", "shared", "unrepeatable"]:
    """Find out whether an episode in one copy is changed by an episode in another.

    If the task doesn't repeat itself, only a change in the episode's length can show that.
    """
    statistics = env.statistics()

    def play(copy: Env, seed: int = 0, pause: int | None = None) -> tuple[int, int]:
        """Return a random episode's length and checksum. After `pause` steps, `other` plays."""
        copy.freeze(statistics)
        episode, rng = Episode(copy, seed), np.random.default_rng(seed)
        while not episode.over:
            if episode.length == pause:
                play(other, seed + 1)
            episode.step(copy.random_action(rng))
        return episode.length, episode.checksum

    alone = {play(copy) for copy in (env, other, env)}
    lengths = {length for length, _ in alone}
    if len(lengths) > 1:
        return "unrepeatable"
    middle = min(lengths) // 2
    try:
        length, checksum = play(env, pause=middle)
        if len(alone) == 1:
            return "apart" if (length, checksum) in alone else "shared"
        changed_twice = length not in lengths and play(env, pause=middle)[0] == length
        return "shared" if changed_twice else "unrepeatable"
    except FAILURES:  # such as from stepping a simulator whose episode the other copy has ended
        return "shared"
