"""The task as an agent was trained on it, for its user to step."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

from acdq.envs.gym import Env
from acdq.envs.stack import Transparent


class TrainedTask(Transparent):
    """A Gymnasium task in all of a run's wrappers, whose normalisers stay as they were trained."""

    def __init__(self, frozen: Env) -> None:
        super().__init__(frozen.gym)
        self._frozen = frozen
        self._generators: AbstractContextManager[None] = nullcontext()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        if seed is not None:
            self._generators = self._frozen.seeded(seed)
        with self._generators:
            outcome = self.env.reset(seed=seed, options=options)
        self._frozen.hold()
        return outcome

    def step(self, action: Any) -> Any:
        with self._generators:
            outcome = self.env.step(action)
        self._frozen.hold()
        return outcome
