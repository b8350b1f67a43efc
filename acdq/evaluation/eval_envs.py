"""The copies of a task in which an agent is evaluated."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Literal

import numpy as np

from acdq.envs.episode import Episode
from acdq.envs.gym import Env
from acdq.envs.layer_state import LayerData, only_generators
from acdq.errors import FAILURES, AcdqError
from acdq.evaluation.normalisers import freeze
from acdq.runs.warnings import warn

MOST_COPIES = 100  # that play at the same time

# Whether copies of a task affect each other. `apart`: they don't. `shared`: they drive one
# simulator. `unrepeatable`: chance hides the answer. `alone`: no second copy can be made.
Relation = Literal["apart", "shared", "unrepeatable", "alone"]


class EvalEnvs:
    """Hands out new copies of a task, and closes them.

    A copy is used again only if it is stock, or if closing it might close the training copy too.
    """

    def __init__(self, make: Callable[[], Env]) -> None:
        self._make = make
        self.statistics: LayerData | None = None  # what each copy's normalisers are frozen to
        self.relation: Relation | None = None  # found at the first evaluation
        self._generators: LayerData = {}  # of the first copy, so that unseeded ones start alike
        self._in_use: list[Env] = []
        self._spare: list[Env] = []

    def take(self) -> Env:
        """Return a new or reused copy of the task, with its normalisers frozen to `statistics`."""
        env = self._spare.pop() if self._spare else self._make()
        self._in_use.append(env)
        self._generators = self._generators or only_generators(env.layer_state.read())
        env.layer_state.restore(self._generators)
        if self.statistics is not None:
            freeze(env, self.statistics)
        return env

    def give_back(self, *envs: Env) -> None:
        """Close these copies, or keep them for reuse if they are stock or share a simulator."""
        for env in envs:
            self._in_use.remove(env)
            if env.stock or self.relation == "shared":
                self._spare.append(env)
            else:
                env.close()

    @contextmanager
    def evaluating(self, episodes: int) -> Iterator[list[Env]]:
        """Yield a copy per episode (at most 100) for an unmodified familiar task, or else one."""
        if self.relation is None:
            self.relation = self._find_relation()
            self.give_back(*self._in_use)
        if self.relation == "unrepeatable":
            warn(
                "unrepeatable_task",
                "the task doesn't repeat itself from a seed: it has unseeded chance, or state "
                "that its copies share",
            )
        first = self.take()
        more = min(episodes, MOST_COPIES) - 1 if first.familiarity.unmodified else 0
        yield [first, *(self.take() for _ in range(more))]
        self.give_back(*self._in_use)

    def _find_relation(self) -> Relation:
        """Find out whether an episode in one copy is changed by an episode in another.

        If the task doesn't repeat itself, only a change in the episode's length can show that.
        """
        first = self.take()
        if first.familiarity.knows_all:
            return "apart"
        try:
            second = self.take()
        except AcdqError:
            return "alone"  # each copy takes a simulator of its own, and none is left
        length, checksum = _play(first)
        try:
            interrupted = _play(second, length // 2, first)
            if interrupted == (length, checksum):
                return "apart"
            undisturbed = {(length, checksum), _play(self.take()), _play(self.take())}
            if len(undisturbed) == 1:
                return "shared"
            has_one_length = {steps for steps, _ in undisturbed} == {length}
            again = _play(self.take(), length // 2, first)
            is_changed_twice = has_one_length and length != interrupted[0] == again[0]
            return "shared" if is_changed_twice else "unrepeatable"
        except AcdqError:
            return "unrepeatable"
        except FAILURES:  # such as from stepping a simulator whose episode the other copy has ended
            return "shared"

    def close(self) -> None:
        """Close all the copies."""
        while self._in_use or self._spare:
            (self._in_use or self._spare).pop().close()


def _play(env: Env, pause: int | None = None, other: Env | None = None) -> tuple[int, int]:
    """Return a random episode's length and checksum. After `pause` steps, `other` plays one."""
    episode, rng = Episode(env, 0), np.random.default_rng(0)
    while not episode.over:
        if other and len(episode.actions) == pause:
            _play(other)
        episode.step(env.random_action(rng))
    return len(episode.actions), episode.checksum
