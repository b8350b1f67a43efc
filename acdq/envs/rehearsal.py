"""Finding out what a task and its wrappers do, by playing copies that are then thrown away."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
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
_DISTANT_LIMIT = 10**6


def rehearse(settings: Gym, seed: int = 0) -> Traits:
    """Return the traits of a task. What fails here is left for the run or the checks to report."""
    traits = Traits()
    with Env(settings, seed=seed) as env:
        if env.stock:
            return traits
        generators = {p: entry for p, entry in env.memory.read().items() if entry[0] == GENERATOR}
        ordinary = [] if env.stack.limit_is_outermost else _timeline(env)
        with suppress(*FAILURES):
            traits = _bare_task(env)
        for index, layer in enumerate(env.layers):
            if index and type(layer) not in BOOKKEEPING:
                with leaving_no_trace(layer):
                    traits = _with_wrapper(traits, env, index)
    if traits.remembers and settings.wrappers:
        with suppress(*FAILURES):
            bare = rehearse(replace(settings, wrappers=()), seed)
            own = {place for place in bare.statistics if place[0] == 0}
            traits = replace(traits, statistics=traits.statistics | own)
    if ordinary:
        with suppress(*FAILURES), Env(_with_distant_limits(settings), seed=seed) as other:
            other.memory.write(generators)
            common = ordinary[:-1]  # the last step may be the one that the limit ends
            traits = replace(traits, sees_time=_timeline(other)[: len(common)] != common)
    return traits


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


def _timeline(env: Env) -> list[Any]:
    """Return the observation space, and the states and rewards of a random episode."""
    timeline: list[Any] = [repr(env.observation_form.space)]
    with suppress(*FAILURES):
        for _, state, reward, *_ in random_steps(env, 0, _COMPARED):
            timeline.append((state.tobytes(), reward))
    return timeline


def _with_distant_limits(settings: Gym) -> Gym:
    distant = {"TimeLimit": {"max_episode_steps": _DISTANT_LIMIT}}
    wrappers = [distant if name_and_arguments(w)[0] in distant else w for w in settings.wrappers]
    return replace(settings, max_episode_steps=_DISTANT_LIMIT, wrappers=tuple(wrappers))


def _with_wrapper(traits: Traits, env: Env, index: int) -> Traits:
    """Return `traits` with what one wrapper does."""
    wrapper = env.layers[index]
    state = {
        p for p, entry in env.memory.changes().items() if p[0] == index and entry[0] != GENERATOR
    }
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
    """Find what the task itself carries between episodes, and whether that is a normaliser's."""
    memory = env.memory

    def after(*seeds: int) -> State:
        """Play these episodes, reset with a fixed seed, and return the task's state."""
        for seed in seeds:
            list(random_steps(env, seed))
        env.reset(0)
        return memory.read(0)

    def play(state: State) -> tuple[np.ndarray, list[Any]]:
        """Return the states of a fixed episode from `state`, and its rewards and ends."""
        memory.restore(whole | state)
        _, states, *outcomes = zip(*random_steps(env, 0), strict=True)
        return np.array(states), outcomes

    start = after()
    whole = memory.changes()
    states = [after(1, 2)]
    carried = {
        p for p, entry in states[0].items() if entry != start.get(p) and entry[0] != GENERATOR
    }
    set_up = frozenset(p for p in whole if p[0] == 0 and states[0].get(p) == start[p])
    traits = Traits(set_up=set_up, remembers=bool(carried))
    if not carried or env.wrapped:  # a wrapper may keep a reset from reaching the task
        return traits
    memory.restore(whole)
    states.append(after(3, 4))
    # A bare task can't be given made-up data. We take it for a normaliser if what it saw in
    # earlier episodes changes its observations, and changes nothing else.
    (seen, outcomes), (again, _), (other, other_outcomes) = map(play, [states[0], *states])
    if outcomes != other_outcomes or (seen != again).any() or (seen == other)[-1].all():
        return traits
    statistics = statistics_in(start, states, lambda state: play(state)[0])
    return replace(traits, statistics=frozenset(statistics))
