"""Any Gymnasium task, played as a plain loop plays it, in the one form that agents see."""

import logging
import math
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from functools import cached_property
from numbers import Number
from typing import Any, Self

import gymnasium
import numpy as np
from gymnasium.wrappers import ClipAction

from acdq.envs.generators import OwnGenerators
from acdq.envs.make import BOOKKEEPING, make, wrap
from acdq.envs.memory import Memory, Place, State
from acdq.envs.settings import Gym
from acdq.envs.spaces import Actions, Observations, as_reward
from acdq.envs.stack import WrapperChain, layers_of
from acdq.errors import FAILURES, AcdqError, describe

STEP_RESULT = "(observation, reward, terminated, truncated, info)"
FREEZE_SWITCH = "update_running_mean"  # Gymnasium's public way to freeze a normaliser

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Traits:
    """What a rehearsal has shown about a task and its wrappers. Layers are given by index."""

    statistics: frozenset[Place] = frozenset()  # what the normalisers have learned
    observation_normalisers: tuple[int, ...] = ()
    reward_normalisers: tuple[int, ...] = ()
    untested: tuple[str, ...] = ()  # the layers that may be normalisers, for all that we can tell
    last_uneven: int = 0  # the outermost wrapper that takes more or fewer steps than it is given
    remembers: bool = False  # whether the bare task carries state from episode to episode
    sees_time: bool = False  # whether another time limit changes what happens before the limit
    stacks_frames: bool = True  # false only for runs of acdq 0.2, which flattened a frame stack


class Env:
    """One copy of a task. `traits` come from `rehearse`, and without them nothing can be frozen.

    States are flat float32, or binary frames. Actions are 0 … n − 1, or a vector in [−1, 1].
    `seed` is for what the task draws from the global generators while it is being made.
    """

    task_reward: float  # the last step's reward before any normaliser
    success: bool | None  # what `info` last said about success in this episode

    def __init__(
        self,
        settings: Gym,
        render_mode: str | None = None,
        seed: int = 0,
        traits: Traits = Traits(),
    ) -> None:
        self.id = settings.id
        self.traits = traits
        self._generators: AbstractContextManager[None] = OwnGenerators(seed)
        with self._generators:
            self.gym = make(settings, render_mode)
        self.registered_layers = len(layers_of(self.gym))
        try:
            with self._generators:
                for wrapper in settings.wrappers:
                    self.gym = wrap(self.gym, wrapper)
            self.layers = layers_of(self.gym)
            self._read_spaces()
        except BaseException:
            self.close()
            raise
        home = type(self.layers[0]).__module__
        self.wrapped = any(type(wrapper) not in BOOKKEEPING for wrapper in self.layers[1:])
        # A stock task keeps its simulator and its generators to itself, and remembers nothing.
        self.stock = home.startswith(("gymnasium.envs.", "minatar.")) and not self.wrapped
        self._forgets_action = self.stock and home == "minatar.gym"
        if self.stock:
            self._generators = nullcontext()
        self.stack = WrapperChain(
            self.layers,
            settings.max_episode_steps,
            self.registered_layers,
            traits.last_uneven,
            min(traits.reward_normalisers, default=None),
        )
        self.gym = self.stack.link(limited=True)
        self.limit = self.stack.limit
        self.memory = Memory([] if self.stock else [*self.layers, *self.stack.moved_limit])
        self._held: State = {}
        self._lent_generator: np.random.Generator | None = None

    def _read_spaces(self) -> None:
        """Set up the conversion of observations and actions, or refuse spaces that have none."""
        try:
            observed, acted = self.gym.observation_space, self.gym.action_space
        except AttributeError as error:
            raise AcdqError(f"{self.id} must set its spaces when it is made: {error}.") from None
        for wrapper in self.layers[1:]:
            if isinstance(wrapper, ClipAction) and acted is wrapper.action_space:
                acted = wrapper.env.action_space  # it declares no bounds, as it takes any action
        self.action_form = Actions(acted, self.id)
        self.continuous = self.action_form.continuous
        self.actions = self.action_form.count
        self.observation_form = Observations(
            observed, self.id, not self.continuous, self.traits.stacks_frames
        )
        self.frames = self.observation_form.frames
        self.observation_shape = self.observation_form.shape

    def reset(self, seed: int, limited: bool = True) -> np.ndarray:
        """Start an episode. Unless it is `limited`, no `TimeLimit` will end it."""
        if not self.stack.limited:  # a wrapper may step within `reset`, and meet the limit there
            self.gym = self.stack.link(limited=True)
        with self.seeded(seed):
            outcome = self.gym.reset(seed=seed)
        if not limited:
            self.gym = self.stack.link(limited=False)
        is_pair = isinstance(outcome, tuple | list) and len(outcome) == 2
        # A wrapper takes a bare observation of two numbers for the pair.
        if not is_pair or isinstance(outcome[1], Number | np.ndarray):
            raise AcdqError(f"{self.id}'s reset must return (observation, info)")
        self.hold()
        self._steps = 0
        self.success = None
        return self.observation_form.state(outcome[0])

    def seeded(self, seed: int) -> AbstractContextManager[None]:
        """Seed what `reset(seed=…)` leaves to chance. Return a context for each call."""
        if self._forgets_action:  # MinAtar's sticky action would outlive the reset
            self.layers[0].game.last_action = 0
        if self.stock:
            return self._generators
        task = self.layers[0]
        seeds = np.random.SeedSequence(seed).generate_state(3).tolist()
        globals_seed, observations_seed, actions_seed = seeds
        self._generators = OwnGenerators(globals_seed)
        generator = getattr(task, "_np_random", None)
        # Gymnasium seeds a generator that nobody has seeded with 128 random bits.
        from_entropy = (getattr(task, "_np_random_seed", None) or 0) >= 2**64
        if generator is None or generator is self._lent_generator or from_entropy:
            gymnasium.Env.reset(task, seed=seed)  # for a task that forgets to call it
            self._lent_generator = task.np_random
        with suppress(Exception):  # a user's own kind of space
            task.observation_space.seed(observations_seed)
            for layer in self.layers:
                layer.action_space.seed(actions_seed)
        return self._generators

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool]:
        """Return the next state, the reward to learn from, `terminated` and `truncated`."""
        if listener := self.stack.listener:
            listener.heard.clear()
        with self._generators:
            outcome = self.gym.step(self.action_form.to_task(action))
        if not (isinstance(outcome, tuple | list) and len(outcome) == 5):
            raise AcdqError(f"{self.id}'s step must return {STEP_RESULT}")
        self.hold()
        self._steps += 1
        observation, reward, terminated, truncated, info = outcome
        self.task_reward = reward = as_reward(reward, self.id)
        if listener:
            self.task_reward = math.fsum(as_reward(step[1], self.id) for step in listener.heard)
        if info and isinstance(info, Mapping):
            said = info.get("is_success", info.get("success"))
            self.success = self.success if said is None else bool(np.all(said))
        truncated = truncated or (self.stack.limited and self._steps >= self.stack.longest)
        return self.observation_form.state(observation), reward, bool(terminated), bool(truncated)

    def statistics(self) -> State:
        """Return what the normalisers have learned."""
        state = self.memory.read() if self.traits.statistics else {}
        return {place: state[place] for place in state if place in self.traits.statistics}

    def restore(self, changes: State) -> bool:
        """Go back to when `memory.changes()` was taken. Return whether all could be put back."""
        if self.memory.restore(changes):
            return True
        self.use_once()
        return self.memory.restore(changes)

    def use_once(self, seed: int = 0) -> None:
        """Reset and step, since many tasks and wrappers make their objects when first used."""
        self.reset(seed)
        self.step(self.random_action(np.random.default_rng(seed)))

    @cached_property
    def _set_up(self) -> State:
        """What the layers set up at their first use, and can't do without from then on.

        A layer that has started a simulator, say, must still know that it has.
        """
        self.use_once(0)
        first = self.memory.changes()
        layers = self.memory.with_new_objects() | {place[0] for place in self.traits.statistics}
        if layers:
            self.use_once(1)
        second = self.memory.changes()
        return {
            place: entry
            for place, entry in first.items()
            if place[0] in layers and (entry == second.get(place) or self.memory.was_unset(place))
        }

    def freeze(self, statistics: State) -> None:
        """Become a new copy, but for these statistics, and let the normalisers learn no more."""
        if self.stock:
            return
        self._held = {}
        self.memory.restore(self._set_up | statistics)
        self._held = self.statistics()
        for index, layer in enumerate(self.layers):
            if FREEZE_SWITCH in dir(layer):
                setattr(layer, FREEZE_SWITCH, False)
                self._held = {p: entry for p, entry in self._held.items() if p[0] != index}

    def hold(self) -> None:
        """Undo what the frozen normalisers that have no switch have just learned."""
        if self._held:
            self.memory.write(self._held)

    def random_action(self, rng: np.random.Generator) -> Any:
        return self.action_form.random(rng)

    def transition_dtype(self) -> np.dtype:
        """Return the type of one record in the replay buffer. A frame takes a byte a pixel."""
        state = (bool if self.frames else np.float32, self.observation_shape)
        action = (np.float32, (self.actions,)) if self.continuous else (np.int64, ())
        number = (np.float32, ())
        names = "state", "action", "reward", "next_state", "alive"
        kinds = zip(names, (state, action, number, state, number), strict=True)
        return np.dtype([(name, *kind) for name, kind in kinds], align=True)

    def close(self) -> None:
        """Close the task. A failure to close is only logged, so that it costs no result."""
        try:
            self.gym.close()
        except FAILURES as error:
            log.warning("closing %s failed with %s", self.id, describe(error))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
