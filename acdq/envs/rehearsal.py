"""Finding out what a task and its wrappers do, by playing copies that are then thrown away."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, count, islice
from typing import Any, get_args

import numpy as np
from gymnasium import RewardWrapper

from acdq.envs.gym import FREEZE_SWITCH, Env, Traits
from acdq.envs.make import BOOKKEEPING
from acdq.envs.memory import GENERATOR, Place, State, leaving_no_trace
from acdq.envs.normalisers import Channel, WrapperTest, statistics_in
from acdq.envs.settings import Gym, name_and_arguments
from acdq.errors import FAILURES

BRIEF = 4  # steps of an episode in a brief play
_COMPARED = 300  # steps that are played under two time limits
_LASTING = 20  # steps in which a filter forgets, and a normaliser doesn't
_LEARNED = 200  # steps after which a task's own normaliser has settled
_DISTANT_LIMIT = 10**6


def rehearse(settings: Gym, seed: int = 0) -> Traits:
    """Return the traits of a task. What fails here is left for the run or the checks to report."""
    traits = Traits()
    with Env(settings, seed=seed) as env:
        if env.stock:
            return traits
        generators = _generators_in(env.memory.read())
        ordinary = [] if env.stack.limit_is_outermost else _timeline(env)
        with suppress(*FAILURES):
            traits = _bare_task(env)
        traits = _with_wrappers(traits, env)
    if traits.remembers and settings.wrappers:
        with suppress(*FAILURES):
            bare = rehearse(replace(settings, wrappers=()), seed)
            own = {place for place in bare.statistics if place[0] == 0}
            untested = tuple(dict.fromkeys(bare.untested + traits.untested))
            traits = replace(traits, statistics=traits.statistics | own, untested=untested)
    if ordinary:
        with suppress(*FAILURES), Env(_with_distant_limits(settings), seed=seed) as other:
            other.memory.write(generators)
            common = ordinary[:-1]  # the last step may be the one that the limit ends
            traits = replace(traits, sees_time=_timeline(other)[: len(common)] != common)
    return traits


def rehearse_wrappers(settings: Gym) -> Traits:
    """Return only the traits that decide how a task is played. The task takes very few steps."""
    with Env(settings) as env:
        return _with_wrappers(Traits(), env)


def random_steps(env: Env, seed: int, steps: int = BRIEF) -> Iterator[tuple[Any, ...]]:
    """Play an episode at random, and yield each step's action and outcome."""
    rng = np.random.default_rng(seed)
    yield None, env.reset(seed), 0.0, False, False
    for _ in range(steps):
        action = env.random_action(rng)
        outcome = env.step(action)
        yield action, *outcome
        if any(outcome[2:]):
            return


def _lasting_play(env: Env) -> Iterator[tuple[Any, ...]]:
    """Play a fixed number of random steps, in as many episodes as that takes."""
    episodes = (random_steps(env, seed, _LASTING) for seed in count())
    return islice(chain.from_iterable(episodes), _LASTING)


def _generators_in(state: State) -> State:
    return {place: entry for place, entry in state.items() if entry[0] == GENERATOR}


def _timeline(env: Env) -> list[Any]:
    """Return the observation space, and the states and rewards of a random episode."""
    timeline: list[Any] = [repr(env.observation_form.space)]
    with suppress(*FAILURES):
        for _, state, reward, *_ in random_steps(env, 0, _COMPARED):
            timeline.append((state.tobytes(), reward))
    return timeline


def _with_distant_limits(settings: Gym) -> Gym:
    """Return the same settings with every time limit far away."""
    distant = {"TimeLimit": {"max_episode_steps": _DISTANT_LIMIT}}
    wrappers = [
        distant if name_and_arguments(wrapper)[0] == "TimeLimit" else wrapper
        for wrapper in settings.wrappers
    ]
    return replace(settings, max_episode_steps=_DISTANT_LIMIT, wrappers=tuple(wrappers))


def _with_wrappers(traits: Traits, env: Env) -> Traits:
    """Return `traits` with what each of the user's wrappers does."""
    for index, layer in enumerate(env.layers):
        if index and type(layer) not in BOOKKEEPING:
            with leaving_no_trace(layer):
                traits = _with_wrapper(traits, env, index)
    return traits


def _with_wrapper(traits: Traits, env: Env, index: int) -> Traits:
    """Return `traits` with what one wrapper does."""
    wrapper = env.layers[index]
    changes = env.memory.changes()
    state = {place for place in changes.keys() - _generators_in(changes) if place[0] == index}
    found: dict[Channel, set[Place]] = {}
    with suppress(*FAILURES):
        test = WrapperTest(env, index)
        if test.is_uneven():
            traits = replace(traits, last_uneven=index)
        for channel in get_args(Channel):
            with suppress(*FAILURES):
                found[channel] = test.statistics(channel)
    if not any(found.values()):
        if FREEZE_SWITCH in dir(wrapper):  # it says that it is a normaliser
            found = {"reward" if isinstance(wrapper, RewardWrapper) else "observation": state}
        elif len(found) < 2 and state and not type(wrapper).__module__.startswith("gymnasium."):
            traits = replace(traits, untested=(*traits.untested, type(wrapper).__name__))
    if found.get("observation"):
        traits = replace(traits, observation_normalisers=(*traits.observation_normalisers, index))
    if found.get("reward"):
        traits = replace(traits, reward_normalisers=(*traits.reward_normalisers, index))
    return replace(traits, statistics=traits.statistics.union(*found.values()))


def _bare_task(env: Env) -> Traits:
    """Find what the task itself carries between episodes, and whether that is a normaliser's.

    It can't be given made-up data. We take it for a normaliser if what it saw in earlier episodes
    changes its observations for long and changes nothing else, and if freezing would do little.
    """
    memory = env.memory

    def after(*seeds: int) -> State:
        """Play these episodes, reset with a fixed seed, and return the task's state."""
        for seed in seeds:
            list(random_steps(env, seed))
        env.reset(0)
        return memory.read(0)

    def play(state: State) -> tuple[np.ndarray, list[Any]]:
        """Return the states of a fixed play from `state`, and its rewards and ends."""
        memory.restore(whole | state)
        _, states, *outcomes = zip(*_lasting_play(env), strict=True)
        return np.array(states), outcomes

    start = after()
    whole = memory.changes()
    learned = after(1, 2)
    carried = {place for place in learned if learned[place] != start.get(place)}
    traits = Traits(remembers=bool(carried - _generators_in(learned).keys()))
    if not traits.remembers or env.wrapped:  # a wrapper may keep a reset from reaching the task
        return traits
    memory.restore(whole)
    learned_otherwise = after(3, 4) | _generators_in(learned)

    seen, outcomes = play(learned)
    again, outcomes_again = play(learned)
    other, other_outcomes = play(learned_otherwise)
    if outcomes != outcomes_again or not np.array_equal(seen, again):
        return traits  # it doesn't repeat itself, so a difference would show nothing
    if outcomes != other_outcomes:  # scaled rewards can't be told from a bonus or a curriculum
        same_seen = np.array_equal(seen, other)
        return replace(traits, untested=(type(env.layers[0]).__name__,)) if same_seen else traits
    gaps = np.abs(seen - other.astype(float))
    affected = gaps[-BRIEF:].sum(0) > gaps[:BRIEF].sum(0) / 20  # the entries where it lasts
    if not affected.any():
        return traits
    statistics = statistics_in(start, [learned, learned_otherwise], lambda state: play(state)[0])
    if _freezing_changes_little(env, statistics, affected):
        return replace(traits, statistics=frozenset(statistics))
    return traits


def _freezing_changes_little(env: Env, places: set[Place], entries: np.ndarray) -> bool:
    """Return whether these entries of the state move as before when `places` are held still.

    They do under a normaliser that has settled, and not where a position or a filter is held.
    """
    for seed in range(_LEARNED // BRIEF):
        list(random_steps(env, seed))
    settled = env.memory.changes()

    def moves(held: State) -> np.ndarray:
        env.memory.restore(settled)
        states = []
        for _, state, *_ in _lasting_play(env):
            states.append(state[entries])
            env.memory.write(held)
        return np.diff(states, axis=0)

    free = moves({})
    frozen = moves({place: settled[place] for place in places & settled.keys()})
    return free.shape == frozen.shape and np.abs(frozen - free).sum() < np.abs(free).sum() / 2
