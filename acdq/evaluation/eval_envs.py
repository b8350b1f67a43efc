"""The copies of a task in which an agent is evaluated."""

from collections.abc import Callable
from contextlib import ExitStack

from acdq.envs.check import relation
from acdq.envs.gym import Env
from acdq.errors import AcdqError
from acdq.runs.warnings import warn

SIDE_BY_SIDE = 100


class EvalEnvs(ExitStack):
    """Gymnasium's and MinAtar's own tasks get a copy for each episode, which play side by side.

    Any other task gets one, which plays them in turn: its copies may drive one simulator.
    """

    def __init__(self, make: Callable[[], Env], episodes: int) -> None:
        super().__init__()
        self._make, self._episodes = make, episodes
        self._envs: list[Env] = []
        self._shared: bool | None = None

    def _add(self) -> Env:
        return self.enter_context(self._make())

    @property
    def envs(self) -> list[Env]:
        self._envs = self._envs or [self._add()]
        while self._envs[0].stock and len(self._envs) < min(self._episodes, SIDE_BY_SIDE):
            self._envs.append(self._add())
        return self._envs

    def share_a_simulator(self) -> bool:
        """Whether playing here spoils the episode that another copy is in. It is tried once."""
        env = self.envs[0]
        if self._shared is None and not env.stock:
            try:
                other = self._add()  # and kept open, since closing it might close them all
            except AcdqError:
                self._shared = False  # each copy takes a simulator of its own, and none is left
                return False
            for copy in env, other:
                copy.freeze(env.statistics.state())
            found = relation(env, other)
            self._shared = found == "shared"
            if found == "unrepeatable":
                warn(
                    "unrepeatable_task",
                    "the task doesn't repeat itself from a seed: either it has unseeded chance, or "
                    "it remembers earlier episodes, which differ between evaluation and training",
                )
        return bool(self._shared)
