"""The adapter that gives any Gymnasium task the form of states and actions that agents use."""

import logging
import math
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from numbers import Number
from typing import Any, Self

import gymnasium
import numpy as np

from acdq.envs.familiarity import Familiarity
from acdq.envs.generators import OwnGenerators
from acdq.envs.layer_state import LayerData, LayerState
from acdq.envs.make import make, wrap
from acdq.envs.settings import LEFT_OUT, Gym, name_and_arguments
from acdq.envs.spaces import as_reward, read_spaces
from acdq.envs.traits import Traits
from acdq.envs.wrapper_chain import WrapperChain, layers_of
from acdq.errors import FAILURES, AcdqError, describe

STEP_RESULT = "(observation, reward, terminated, truncated, info)"

log = logging.getLogger(__name__)


class Env:
    """One copy of a task, which takes an agent's actions and gives states.

    States are flat float32, binary frames or images. Actions are 0 … n − 1, or a vector in [−1, 1].
    `seed` is for what the task draws from the global generators while it is being made. `traits`
    come from `rehearse`, and without them no layer has a role.
    """

    observation: Any  # the last one, as the outermost wrapper gave it
    task_reward: float  # the last step's reward, without the wrappers left out of the return
    success: bool | None  # the latest `is_success` or `success` in this episode's `info`
    alone_in_random = False  # whether nothing else draws from Python's `random` within an episode

    def __init__(
        self,
        settings: Gym,
        render_mode: str | None = None,
        seed: int = 0,
        traits: Traits | None = None,
    ) -> None:
        self.id = settings.id
        self.traits = traits = traits or Traits()
        with (generators := OwnGenerators(seed)):
            self.gym = make(settings, render_mode)
        self.registered_layers = len(layers_of(self.gym))
        try:
            with generators:
                self._apply_wrappers(settings)
            self.action_form, self.observation_form = read_spaces(self.layers, settings, traits)
        except BaseException:
            self.close()
            raise
        self.continuous = self.action_form.continuous
        self.actions = self.action_form.count
        self.images = settings.images
        self.frames = self.observation_form.frames
        self.observation_shape = self.observation_form.shape
        self.familiarity = Familiarity(settings, self.layers, self.registered_layers)
        self.stock = self.familiarity.stock

        self.chain = WrapperChain(
            self.layers,
            settings.max_episode_steps,
            self.registered_layers,
            traits.frame_skip,
            min(traits.layers(*LEFT_OUT), default=None),
        )
        self.gym = self.chain.link(limited=True)
        self.limit = self.chain.limit

        self.layer_state = LayerState([] if self.stock else [*self.layers, *self.chain.moved_limit])
        self.held: LayerData = {}  # what is written back after each step, to keep it frozen
        self._generators: AbstractContextManager[None] = nullcontext()
        self._lent_generator: np.random.Generator | None = None

    def _apply_wrappers(self, settings: Gym) -> None:
        """Apply `env.wrappers`, and name each layer as that list does or else by its class."""
        self.names = [type(layer).__name__ for layer in layers_of(self.gym)]
        for wrapper in settings.wrappers:
            self.gym = wrap(self.gym, wrapper)
            added = [type(layer).__name__ for layer in layers_of(self.gym)[len(self.names) :]]
            given = name_and_arguments(wrapper)[0].rpartition(".")[2]
            self.names += [given] if len(added) == 1 else added
        self.layers = layers_of(self.gym)

    def reset(self, seed: int, limited: bool = True) -> np.ndarray:
        """Start an episode and return its first state. A `TimeLimit` ends it only if `limited`."""
        if not self.chain.limited:  # a wrapper may step within `reset`, and meet the limit there
            self.gym = self.chain.link(limited=True)
        outcome = self.plain_reset(seed=seed)
        if not limited:
            self.gym = self.chain.link(limited=False)
        is_pair = isinstance(outcome, tuple | list) and len(outcome) == 2
        # An observation of two numbers, returned without its info, would pass for the pair.
        if not is_pair or isinstance(outcome[1], Number | np.ndarray):
            raise AcdqError(f"{self.id}'s reset must return (observation, info)")
        self._steps = 0
        self.success = None
        self.observation = outcome[0]
        return self.observation_form.state(self.observation)

    def plain_reset(self, seed: int | None, **options: Any) -> Any:
        """Reset the outermost wrapper, and return its (observation, info) without conversion."""
        if seed is not None:
            self._seed(seed)
        with self._generators:
            outcome = self.gym.reset(seed=seed, **options)
        self.hold()
        return outcome

    def plain_step(self, action: Any) -> Any:
        """Step the outermost wrapper, converting neither the action nor the returned tuple."""
        if recorder := self.chain.recorder:
            recorder.steps.clear()
        with self._generators:
            outcome = self.gym.step(action)
        self.hold()
        return outcome

    def _seed(self, seed: int) -> None:
        """Seed what `reset(seed=…)` may miss, such as the global generators and the spaces."""
        task = self.layers[0]
        if self.stock and type(task).__module__ == "minatar.gym":
            task.game.last_action = 0  # or its sticky action would outlive the reset
        if self.familiarity.knows_all:
            return
        seeds = np.random.SeedSequence(seed).generate_state(3).tolist()
        globals_seed, observations_seed, actions_seed = seeds
        self._generators = OwnGenerators(globals_seed, swaps_python=not self.alone_in_random)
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

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool]:
        """Act, and return the next state, the reward to learn from, `terminated`, `truncated`."""
        outcome = self.plain_step(self.action_form.to_task(action))
        if not (isinstance(outcome, tuple | list) and len(outcome) == 5):
            raise AcdqError(f"{self.id}'s step must return {STEP_RESULT}")
        self._steps += 1
        self.observation, reward, terminated, truncated, info = outcome
        self.task_reward = reward = as_reward(reward, self.id)
        if recorder := self.chain.recorder:
            self.task_reward = math.fsum(as_reward(step[1], self.id) for step in recorder.steps)
        if info and isinstance(info, Mapping):
            said = info.get("is_success", info.get("success"))
            self.success = self.success if said is None else bool(np.all(said))
        truncated = truncated or (self.chain.limited and self._steps >= self.chain.longest)
        state = self.observation_form.state(self.observation)
        return state, reward, bool(terminated), bool(truncated)

    def restore(self, changes: LayerData) -> bool:
        """Restore the layers from `layer_state.changes()`, and return whether all was written."""
        if self.layer_state.restore(changes):
            return True
        self.use_once()
        return self.layer_state.restore(changes)

    def use_once(self) -> None:
        """Reset and step, since many tasks and wrappers make their objects when first used."""
        self.reset(0)
        self.step(self.random_action(np.random.default_rng(0)))

    def hold(self) -> None:
        """Write `held` back, to keep frozen the normalisers that lack `update_running_mean`."""
        if self.held:
            self.layer_state.write(self.held)

    def random_action(self, rng: np.random.Generator) -> Any:
        """Draw an action uniformly, in the form that `step` takes."""
        return self.action_form.random(rng)

    def transition_dtype(self) -> np.dtype:
        """Return the structured dtype of one transition, with the fields of a `Batch`."""
        state = (self.observation_form.dtype, self.observation_shape)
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
