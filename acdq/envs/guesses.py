"""Guessing which undeclared layers are normalisers. No other module guesses about a task.

A guess yields a role that the user could have given in `env.roles`, and is announced at launch. We
take a layer for a normaliser if it undoes a change of scale once it has seen enough of the new one.
"""

from collections.abc import Iterator, Mapping
from itertools import chain, count, islice
from typing import Any, Literal

import gymnasium
import numpy as np

from acdq.envs.attributes import decode, encode
from acdq.envs.episode import BRIEF, random_steps
from acdq.envs.generators import OwnGenerators
from acdq.envs.gym import Env
from acdq.envs.layer_state import LayerData, Place, only_generators, without_generators
from acdq.envs.settings import LEFT_OUT
from acdq.envs.spaces import numbers_in
from acdq.envs.wrapper_chain import Transparent, beneath

Channel = Literal["observation", "reward"]  # what a wrapper may normalise

_EPISODE = 20  # the steps of a made-up episode, in which a filter forgets and a normaliser doesn't
_SETTLED = 12  # the steps after which a short buffer has forgotten the episode before
_LEARNED = 200  # the steps after which a task's own normaliser has settled
# How many episodes a wrapper gets to learn from, and the scale of their values. There are several
# tries, as it may clip large values, ignore small ones, or wait for a thousand samples.
_LESSONS = (2, 100.0), (2, 0.1), (110, 3.0)
_LARGER = 1.01  # the change of scale, which is too small for a curriculum's threshold to notice


def about_a_guess(env: Env, index: int) -> str:
    """Return a sentence on the role guessed for a layer, with the override that corrects it."""
    name, role = env.names[index], env.traits.roles[index]
    effect = "evaluation takes its state from training"
    if role in LEFT_OUT:
        effect += ", and returns leave it out (train/wrapped_return has it in)"
    return (
        f"acdq guesses that {name} has the role {role}, so {effect}. If it is no normaliser, "
        f"add +env.roles.{name}=task"
    )


class CannotTellError(Exception):
    """A test could not show whether a layer is a normaliser."""


class _MadeUp(Transparent):
    """Replaces the layers beneath a wrapper, and gives it random observations or random rewards."""

    def __init__(self, env: gymnasium.Env) -> None:
        super().__init__(env)
        self._first, self._first_info = env.reset(seed=0)
        self._observation, self._reward, *_, self._info = env.step(env.action_space.sample())

    def start(self, channel: Channel, size: float, seed: int) -> None:
        """Begin filling `channel` with Gaussian values whose mean and deviation are `size`."""
        self._channel = channel
        self._size = size
        self.steps_given = self._time = 0
        self._rng = np.random.default_rng(seed)
        self.np_random = np.random.default_rng(seed)

    def _like(self, value: Any, channel: Channel) -> Any:
        """Return `value`, or random numbers of its shape if `channel` is the one to fill."""
        if channel != self._channel or isinstance(value, str):
            return value
        if isinstance(value, Mapping):
            return {key: self._like(part, channel) for key, part in value.items()}
        if isinstance(value, tuple):
            return tuple(self._like(part, channel) for part in value)
        numbers = np.asarray(self._size * self._rng.normal(1, 1, np.shape(value)))
        if channel == "reward":
            return numbers.item()
        return numbers.astype(np.result_type(np.asarray(value), np.float32))

    def reset(self, **_: Any) -> Any:
        self._time = 0
        return self._like(self._first, "observation"), dict(self._first_info)

    def step(self, action: Any) -> Any:
        self._time += 1
        self.steps_given += 1
        observation = self._like(self._observation, "observation")
        truncated = self._time >= _EPISODE
        return observation, self._like(self._reward, "reward"), False, truncated, dict(self._info)


class WrapperTest:
    """Tests what one wrapper of a throwaway copy does, by feeding it random data."""

    def __init__(self, env: Env, index: int) -> None:
        self._state = env.layer_state
        self._index = index
        self._wrapper = env.layers[index]
        env.use_once()
        self._source = _MadeUp(self._wrapper.env)
        self._wrapper.action_space.seed(0)
        self._action = self._wrapper.action_space.sample()
        # Each play starts from the wrapper as it was made. If it has made an object since, which
        # can't be undone, each starts from the wrapper as it is now.
        now = self._read()
        made = {place: env.layer_state.made(place) or entry for place, entry in now.items()}
        has_new_object = any(len(place) > 2 and not env.layer_state.made(place) for place in now)
        self._start = now if has_new_object else made

    def _read(self) -> LayerData:
        return self._state.read(self._index)

    def _play(self, state: LayerData, channel: Channel, size: float, episodes: int) -> np.ndarray:
        """Play from `state`, and return the channel's output in the last episode, [steps, …]."""
        self._state.write(state)
        self._source.start(channel, size, episodes)
        with beneath(self._wrapper, self._source), OwnGenerators(0):
            for _ in range(episodes):
                self._wrapper.reset(seed=0)
                outcomes = [self._wrapper.step(self._action)]
                while len(outcomes) < _EPISODE and not any(outcomes[-1][2:4]):
                    outcomes.append(self._wrapper.step(self._action))
        position = 0 if channel == "observation" else 1  # in the result of a step
        return np.array([numbers_in(outcome[position]) for outcome in outcomes])

    def _after_a_reset(self, channel: Channel, size: float) -> LayerData:
        """Reset the wrapper, and return its state."""
        self._source.start(channel, size, 0)
        with beneath(self._wrapper, self._source), OwnGenerators(0):
            self._wrapper.reset(seed=0)
        return self._read()

    def skips_frames(self) -> bool:
        """Return whether the wrapper passes on more or fewer steps than it is asked to take."""
        steps = len(self._play(self._start, "reward", 1.0, 1))
        return self._source.steps_given != steps

    def cleared(self, channel: Channel) -> set[Place]:
        """Return the places in the wrapper's state that an episode changes and a reset clears."""
        self._state.write(self._start)
        before = self._after_a_reset(channel, 1.0)
        self._play({}, channel, 1.0, 1)
        during, after = self._read(), self._after_a_reset(channel, 1.0)
        return {place for place in before if before[place] == after.get(place) != during.get(place)}

    def normalises(self, channel: Channel) -> bool:
        """Return whether the wrapper undoes a change in the scale of this channel."""
        for episodes, size in _LESSONS:
            states = []
            for scale in size, size * _LARGER:
                self._play(self._start, channel, scale, episodes)
                states.append(self._after_a_reset(channel, scale))
            learned = states, self._much_later(states)
            if states[0] != states[1] and any(self._adapts(s, channel, size) for s in learned):
                return True
            if states[0] == self._start and (episodes, size) != _LESSONS[0]:
                break  # it remembers nothing, whether values are large or small
        return False

    def _much_later(self, states: list[LayerData]) -> list[LayerData]:
        """Return the states with their sample counts × 1000, to skip a normaliser's warm-up."""
        counts = {}
        for place, (way, data) in states[0].items():
            number = decode(data)
            has_grown_alike = (way, data) == states[1].get(place) != self._start.get(place)
            if has_grown_alike and isinstance(number, int | float) and number > 1:
                counts[place] = way, encode(number * 1000) or data
        return [state | counts for state in states]

    def _adapts(self, states: list[LayerData], channel: Channel, size: float) -> bool:
        """Return whether the wrapper, having learned from larger values, scales them back down.

        The two `states` are those after it has learned from the usual and from the larger values.
        """
        usual = self._play(states[0], channel, size, 1)
        if not np.array_equal(usual, self._play(states[0], channel, size, 1), equal_nan=True):
            raise CannotTellError  # it has state or chance that can't be put back
        larger = [self._play(state, channel, size * _LARGER, 1) for state in states]
        if any(output.shape != usual.shape for output in larger):
            return False  # its state decides when an episode ends
        late = slice(min(_SETTLED, len(usual) - 1), None)
        surprised, used_to_it = (np.abs(output - usual)[late].sum(0) for output in larger)
        return bool((used_to_it < 0.999 * surprised).any())


class TaskTest:
    """Tests what a bare task remembers, by playing a throwaway copy, as it can't be fed data."""

    def __init__(self, env: Env) -> None:
        self._env = env
        start = self._after()
        self._start = env.layer_state.changes()
        learned = without_generators(self._after(1, 2))
        # The places that each reset sets, and those that last from one episode to the next.
        self.cleared = {place for place in learned if learned[place] == start.get(place)}
        self.carried = learned.keys() - self.cleared

    def _after(self, *seeds: int) -> LayerData:
        """Play a brief episode for each seed, reset with seed 0, and return the task's state."""
        for seed in seeds:
            list(random_steps(self._env, seed))
        self._env.reset(0)
        return self._env.layer_state.read(0)

    def _steps(self, state: LayerData) -> Iterator[tuple[Any, ...]]:
        """Play a fixed number of random steps from `state`, in as many episodes as that takes."""
        self._env.layer_state.restore(self._start | state)
        episodes = (random_steps(self._env, seed, _EPISODE) for seed in count())
        return islice(chain.from_iterable(episodes), _EPISODE)

    def _play(self, state: LayerData) -> tuple[np.ndarray, list[Any]]:
        _, states, *outcomes = zip(*self._steps(state), strict=True)
        return np.array(states, float), outcomes

    def normalises(self) -> bool:
        """Return whether earlier episodes lastingly change the task's observations alone."""
        learned = self._env.layer_state.read(0)
        self._env.layer_state.restore(self._start)
        learned_otherwise = self._after(3, 4) | only_generators(learned)
        seen, outcomes = self._play(learned)
        again, outcomes_again = self._play(learned)
        other, other_outcomes = self._play(learned_otherwise)
        if outcomes != outcomes_again or not np.array_equal(seen, again):
            return False  # it doesn't repeat itself, so a difference would show nothing
        if outcomes != other_outcomes and np.array_equal(seen, other):
            raise CannotTellError  # scaled rewards can't be told from a bonus or a curriculum
        gaps = np.abs(seen - other)
        lasting = gaps[-BRIEF:].sum(0) > gaps[:BRIEF].sum(0) / 20
        return outcomes == other_outcomes and lasting.any() and self._can_be_frozen(lasting)

    def _can_be_frozen(self, entries: np.ndarray) -> bool:
        """Return whether these observation entries still move when the task's memory is frozen.

        They do if the frozen data is a normaliser's, and not if it is a position or a filter's.
        """
        settled = self._after(*range(_LEARNED // BRIEF))

        def moves(held: LayerData) -> np.ndarray:
            states = []
            for _, state, *_ in self._steps(settled):
                states.append(state[entries])
                self._env.layer_state.write(held)
            return np.diff(states, axis=0)

        free = moves({})
        frozen = moves({place: settled[place] for place in self.carried & settled.keys()})
        return bool(np.abs(frozen - free).sum() < np.abs(free).sum() / 2)
