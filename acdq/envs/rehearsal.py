"""Finding a task's `Traits`, such as its layers' roles, from the config and throwaway copies."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any, get_args

from gymnasium import ObservationWrapper, RewardWrapper, wrappers

from acdq.envs.episode import random_steps
from acdq.envs.familiarity import is_familiar_wrapper
from acdq.envs.guesses import CannotTellError, Channel, TaskTest, WrapperTest
from acdq.envs.gym import Env
from acdq.envs.layer_state import LayerState, only_generators, shared_by_copies, without_generators
from acdq.envs.settings import NORMALISING, Gym, Role, name_and_arguments
from acdq.envs.traits import Traits, has_switch
from acdq.envs.wrapper_chain import BOOKKEEPING
from acdq.errors import FAILURES, AcdqError, describe, unknown

_CHANNELS = get_args(Channel)
_COMPARED = 300  # the steps that are played under two time limits
_DISTANT_LIMIT = 10**6
_ROLES: dict[tuple[Channel, ...], Role] = {  # by the channels that a wrapper normalises
    (): "task",
    ("observation",): "observation_normaliser",
    ("reward",): "reward_normaliser",
    ("observation", "reward"): "normaliser",
}


def rehearse(settings: Gym, seed: int = 0, wrappers_only: bool = False) -> Traits:
    """Play throwaway copies of a task, and return its `Traits`, such as its layers' roles.

    A failure in that play is left for the run or the checks before launch to report.
    With `wrappers_only`, the bare task is not tested, since a launcher can't afford its steps.
    """
    with Env(settings, seed=seed) as env:
        traits = Traits(roles=_declared_roles(env, settings))
        shared = LayerState([shared_by_copies(env.layers)])
        for index, layer in enumerate(env.layers):
            if index >= env.familiarity.standard_layers and type(layer) not in BOOKKEEPING:
                _test_wrapper(traits, env, index, has_limit=bool(settings.max_episode_steps))
        for state in env.layer_state, shared:
            state.restore({})  # the made-up data must not reach an object that copies share
    if wrappers_only:
        return traits
    if not env.familiarity.knows_task:
        try:
            with Env(replace(settings, wrappers=()), seed=seed) as bare:
                _test_task(traits, bare)
        except FAILURES as error:
            if 0 in traits.layers(*NORMALISING) and not has_switch(env.layers[0]):
                raise AcdqError(
                    f"env.roles: {env.names[0]} can't be frozen, as it fails without its wrappers "
                    f"({describe(error)}). Give it the switch update_running_mean."
                ) from error
    if not env.chain.limit_is_outermost:
        with suppress(*FAILURES):
            traits.sees_time = _sees_time(settings, seed)
    return traits


def _declared_roles(env: Env, settings: Gym) -> dict[int, Role]:
    """Return, by index, the roles that `env.roles` gives or that `update_running_mean` implies."""
    named = settings.declared_roles
    for name in named.keys() - set(env.names):
        raise AcdqError(f"env.roles: {unknown('wrapper', name, env.names)}")
    roles: dict[int, Role] = {}
    for index, (layer, name) in enumerate(zip(env.layers, env.names, strict=True)):
        if name in named:
            roles[index] = named[name]
        elif has_switch(layer) and isinstance(layer, RewardWrapper | wrappers.NormalizeReward):
            roles[index] = "reward_normaliser"
        elif has_switch(layer) and (index == 0 or isinstance(layer, ObservationWrapper)):
            roles[index] = "observation_normaliser"
    if roles.get(0, "task") not in ("task", "observation_normaliser"):
        raise AcdqError(
            f"env.roles: {env.names[0]} is the task itself, so its own rewards can't be seen. "
            "Change its rewards in a wrapper, and give that the role."
        )
    return roles


def _test_wrapper(traits: Traits, env: Env, index: int, has_limit: bool) -> None:
    """Test one wrapper, and add to `traits` its guessed role, frame skip and cleared places."""
    layer = env.layers[index]
    test = cache(partial(WrapperTest, env, index))  # made only if it is needed, and it may fail
    with suppress(*FAILURES):
        if has_limit and test().skips_frames():  # that matters only to `env.max_episode_steps`
            traits.frame_skip = index
    if index not in traits.roles and not is_familiar_wrapper(layer):
        found = _by_channel(lambda channel: test().normalises(channel))
        role = _ROLES[tuple(channel for channel in found if found[channel])]
        if role != "task" or has_switch(layer):
            traits.roles[index] = "normaliser" if role == "task" else role
            traits.guessed.append(index)
        elif len(found) < len(_CHANNELS) and without_generators(env.layer_state.changes(index)):
            traits.untested.append(env.names[index])
    if traits.roles.get(index) in NORMALISING and not has_switch(layer):
        traits.cleared.update(*_by_channel(lambda channel: test().cleared(channel)).values())


def _by_channel(ask: Callable[[Channel], Any]) -> dict[Channel, Any]:
    """Call `ask` for "observation" and "reward", and return the results of those that succeed."""
    answers = {}
    for channel in _CHANNELS:
        with suppress(*FAILURES):
            answers[channel] = ask(channel)
    return answers


def _test_task(traits: Traits, bare: Env) -> None:
    """Add to `traits` what the bare task carries between episodes, and whether it normalises."""
    test = TaskTest(bare)
    traits.remembers = bool(test.carried)
    traits.cleared |= test.cleared
    # A registered wrapper may keep a reset from reaching the task.
    if test.carried and 0 not in traits.roles and not bare.familiarity.has_wrappers:
        try:
            if test.normalises():
                traits.roles[0] = "observation_normaliser"
                traits.guessed.append(0)
        except CannotTellError:
            traits.untested.append(bare.names[0])


def _sees_time(settings: Gym, seed: int) -> bool:
    """Return whether a random episode changes when every time limit is moved far away."""
    with Env(settings, seed=seed) as env:
        generators = only_generators(env.layer_state.read())
        ordinary = _timeline(env)[:-1]  # the last step may be the one that the limit ends
        env.layer_state.restore({})  # for an object that copies share
    with Env(_with_distant_limits(settings), seed=seed) as other:
        other.layer_state.write(generators)
        return _timeline(other)[: len(ordinary)] != ordinary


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
