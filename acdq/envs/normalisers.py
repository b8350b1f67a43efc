"""Finding normalisers, and their statistics, by what they do.

A normaliser undoes a change of scale, once it has seen enough of the new scale. No curriculum,
filter, delay or bonus does that. To find out, we give a wrapper made-up observations and rewards.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal

import gymnasium
import numpy as np

from acdq.envs.attributes import decode, encode
from acdq.envs.generators import OwnGenerators
from acdq.envs.gym import Env
from acdq.envs.memory import GENERATOR, Place, State
from acdq.envs.spaces import numbers_in
from acdq.envs.stack import Transparent, beneath

Channel = Literal["observation", "reward"]

_EPISODE = 20  # steps of a made-up episode
_SETTLED = 12  # steps after which a short buffer has forgotten the episode before
_FEW = 2
# The episodes that a wrapper gets to learn from, and the size of their values. It may clip large
# values, ignore small ones, or wait for a thousand samples.
_LESSONS = (_FEW, 100.0), (_FEW, 0.1), (110, 3.0)
_LARGER = 1.01  # so little that a curriculum's threshold won't tell the two scales apart


class MadeUp(Transparent):
    """Stands in for the layers beneath a wrapper, and fills one channel with random numbers."""

    def __init__(self, env: gymnasium.Env) -> None:
        super().__init__(env)
        self._first, self._first_info = env.reset(seed=0)
        self._observation, self._reward, *_, self._info = env.step(env.action_space.sample())
        self.start("reward", 1.0, 0)

    def start(self, channel: Channel, size: float, seed: int) -> None:
        """Begin a stream of values whose mean and spread are `size`."""
        self._channel = channel
        self._size = size
        self.steps_given = self._time = 0
        self._rng = np.random.default_rng(seed)
        self.np_random = np.random.default_rng(seed)

    def _like(self, value: Any, channel: Channel) -> Any:
        """Return random numbers in the form of `value`, if this is the channel to fill."""
        if channel != self._channel:
            return value
        if isinstance(value, Mapping):
            return {key: self._like(part, channel) for key, part in value.items()}
        if isinstance(value, tuple):
            return tuple(self._like(part, channel) for part in value)
        if isinstance(value, str):
            return value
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
    """Plays one wrapper of a throwaway copy on made-up data."""

    def __init__(self, env: Env, index: int) -> None:
        self._memory = memory = env.memory
        self._index = index
        self._wrapper = env.layers[index]
        self._source = MadeUp(self._wrapper.env)
        self._wrapper.action_space.seed(0)
        self._action = self._wrapper.action_space.sample()
        # We start from the wrapper as it was made, but can't undo the making of an object.
        is_set_up = index in memory.with_new_objects()
        self._start = {
            place: now if is_set_up and memory.was_unset(place) else memory.made(place) or now
            for place, now in self._state().items()
        }

    def _state(self) -> State:
        return self._memory.read(self._index)

    def _play(self, state: State, channel: Channel, size: float, episodes: int) -> np.ndarray:
        """Play from `state`, and return the channel's output in the last episode, [steps, …]."""
        self._memory.write(state)
        self._source.start(channel, size, episodes)
        with beneath(self._wrapper, self._source), OwnGenerators(0):
            for _ in range(episodes):
                self._wrapper.reset(seed=0)
                outcomes = [self._wrapper.step(self._action)]
                while len(outcomes) < _EPISODE and not any(outcomes[-1][2:4]):
                    outcomes.append(self._wrapper.step(self._action))
            self._wrapper.reset(seed=0)
        position = 0 if channel == "observation" else 1  # in the result of a step
        return np.array([numbers_in(outcome[position]) for outcome in outcomes])

    def is_uneven(self) -> bool:
        """Return whether it takes more or fewer steps than it is given, as a frame skip does."""
        steps = len(self._play(self._start, "reward", 1.0, 1))
        return self._source.steps_given != steps

    def statistics(self, channel: Channel) -> set[Place]:
        """Return where it keeps the statistics by which it normalises a channel, if it does."""
        for episodes, size in _LESSONS:
            if episodes > _FEW and type(self._wrapper).__module__.startswith("gymnasium."):
                break  # Gymnasium's own normalisers learn from the first sample
            states = []
            for scale in size, size * _LARGER:
                self._play(self._start, channel, scale, episodes)
                states.append(self._state())
            if states[0] != states[1]:
                for learned in states, self._much_later(states):
                    if self._adapts(learned, channel, size):
                        play = partial(self._play, channel=channel, size=size, episodes=1)
                        return statistics_in(self._start, learned, play)
            if states[0] == self._start and (episodes, size) != _LESSONS[0]:
                break  # it remembers nothing, whether values are large or small
        return set()

    def _much_later(self, states: list[State]) -> list[State]:
        """Return the states with their counts multiplied, for a normaliser with a long warm-up."""
        counts = {}
        for place, entry in states[0].items():
            way, data = entry
            count = decode(data)
            has_grown_alike = entry == states[1].get(place) and entry != self._start.get(place)
            if has_grown_alike and isinstance(count, int | float) and count > 1:
                counts[place] = way, encode(count * 1000) or data
        return [state | counts for state in states]

    def _adapts(self, states: list[State], channel: Channel, size: float) -> bool:
        """Return whether having seen larger values brings its output for them back to the usual."""
        usual = self._play(states[0], channel, size, 1)
        if not np.array_equal(usual, self._play(states[0], channel, size, 1), equal_nan=True):
            raise ValueError("the wrapper has state or chance that can't be put back")
        larger = [self._play(state, channel, size * _LARGER, 1) for state in states]
        if any(output.shape != usual.shape for output in larger):
            return False  # its state decides when an episode ends
        late = slice(min(_SETTLED, len(usual) - 1), None)
        surprised, used_to_it = (np.abs(output - usual)[late].sum(0) for output in larger)
        return bool((used_to_it < 0.999 * surprised).any())


def statistics_in(start: State, states: list[State], play: Callable[[State], Any]) -> set[Place]:
    """Return the places that hold statistics, given the states after two different histories.

    They are those that depend on the data, and those that the output depends on, such as a count.
    """
    learned, other = states
    output, found = play(learned), set()
    for place, entry in learned.items():
        if entry[0] == GENERATOR or entry == start.get(place) == other.get(place):
            continue
        if (
            entry != other.get(place)
            or place not in start
            or not np.array_equal(play(learned | {place: start[place]}), output)
        ):
            found.add(place)
    return found
