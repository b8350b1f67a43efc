"""The check before launch: whether a task works, and whether it repeats itself from a seed."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from typing import Any

import numpy as np
from gymnasium import spaces

from acdq.envs.episode import random_steps
from acdq.envs.guesses import about_a_guess
from acdq.envs.gym import STEP_RESULT, Env
from acdq.envs.layer_state import declared_state, declares_state
from acdq.envs.rehearsal import rehearse
from acdq.envs.settings import Gym
from acdq.envs.spaces import numbers_in
from acdq.errors import FAILURES, AcdqError, describe, where

_SEEDS = range(3)
_WIDE_BOUND = 1e5
_NO_MASKS = "gives an action mask, but masks are not supported: an agent may take any action"


def try_out(settings: Gym, copies: bool = True) -> Env:
    """Check that the task resets and steps, and return it closed. `copies` tries a second copy."""
    with Env(settings) as env:
        try:
            list(random_steps(env, 0, steps=1))
        except FAILURES as error:
            raise _failed(env, error, "its first reset and step") from error
        if copies and not env.stock:
            try:
                other = Env(settings)
            except AcdqError as error:
                raise AcdqError(
                    f"evaluation needs a second copy of the task beside the one that trains, and "
                    f"{error}. Give each copy its own simulator, port or files."
                ) from error
            other.close()
            if {*map(id, env.layers[1:])} & {*map(id, other.layers)}:
                raise AcdqError(
                    f"{settings.id} hands out the same wrapper each time that it is made, so "
                    "evaluation would change training. Register a function that makes a new one."
                )
    return env


def notes_on_task(settings: Gym) -> Iterator[str]:
    """Play a few short episodes in up to two copies, and yield a sentence for each likely flaw."""
    traits = rehearse(settings, wrappers_only=True)
    with Env(settings, traits=traits) as env:
        yield from (f"{about_a_guess(env, index)}." for index in traits.guessed)
        if env.observation_form.flattens_images:
            yield _about_flat_images(env)
        if env.continuous and (bound := env.action_form.largest) >= _WIDE_BOUND:
            yield f"{env.id} has action bounds of {bound:g}, and agents explore the whole range."
        outcomes, observations = _play_briefly(env)
        if _has_mask(env):
            yield f"{env.id} {_NO_MASKS}."
        for layer in filter(declares_state, env.layers):
            if not declared_state(layer):
                yield (
                    f"{type(layer).__name__}.state_dict is ignored, since it must return only "
                    "numbers, text, arrays, tensors and containers of them."
                )
        if env.stock:
            return
    with Env(settings, traits=traits) as env:
        if _play_briefly(env)[0] != outcomes:
            yield (
                f"{env.id} played differently in two plain Gymnasium loops with the same seeds and "
                "actions. It has chance that `reset(seed=…)` misses, or state outside itself."
            )
    yield from _about_observations(env, observations)


def _play_briefly(env: Env) -> tuple[list[Any], list[Any]]:
    """Return the states and rewards of a few short episodes, and the task's own observations."""
    outcomes, observations = [], []
    try:
        for seed in _SEEDS:
            for _, state, reward, *_ in random_steps(env, seed):
                outcomes.append((state.tobytes(), reward))
                observations.append(deepcopy(env.observation))
    except FAILURES as error:
        raise _failed(env, error, "its first few steps") from error
    return outcomes, observations


def _about_flat_images(env: Env) -> str:
    (size,) = env.observation_shape
    advice = "For a convolutional network and a compact replay, give uint8 with env.images=true"
    if env.continuous:
        advice = "With continuous actions, acdq has no other way to take images"
    elif type(env.layers[0]).__module__.startswith("ale_py."):
        advice = "For Atari's standard setup use env=atari env.game=NAME, or else env.images=true"
    return f"{env.id} seems to give images, which are flattened to {size:,} numbers. {advice}."


def _about_observations(env: Env, observations: list[Any]) -> Iterator[str]:
    """Yield a note if float32 hides an entry's changes. Raise if outside a `Discrete` space."""
    space = env.observation_form.space
    if isinstance(space, spaces.Discrete):  # a one-hot vector would hide such a fault
        for value in observations:
            if not (value == int(value) and space.contains(int(value))):
                raise AcdqError(f"{env.id} gave the observation {value}, outside {space}.")
    exact = np.array([numbers_in(observation) for observation in observations])
    lost = (np.ptp(exact, axis=0) >= 1) & (np.ptp(exact.astype(np.float32), axis=0) == 0)
    if lost.any():
        yield (
            f"entry {lost.argmax()} of {env.id}'s observation is so large that its changes don't "
            "survive in float32, which agents see. Subtract its offset in a wrapper."
        )


def _has_mask(env: Env) -> bool:
    """Return whether the task has an action mask, in the style of Taxi or of sb3-contrib."""
    with suppress(*FAILURES):
        mappings = [part for part in env.plain_reset(0) if isinstance(part, Mapping)]
        has_method = any(hasattr(layer, "action_masks") for layer in env.layers)
        return has_method or any("action_mask" in mapping for mapping in mappings)
    return False


def _failed(env: Env, error: BaseException, when: str) -> AcdqError:
    """Return the error for a task that failed, with advice if it seems to use the old Gym API.

    Under wrappers, that API shows only in the text of the error that they raise.
    """
    reason = describe(error).rstrip(".")
    if isinstance(error, AcdqError):
        return AcdqError(f"{reason}.")
    if "values to unpack (expected 5" in reason:
        return AcdqError(f"{env.id}'s step must return {STEP_RESULT}.")
    reason += where(error)
    if "values to unpack (expected 2" in reason:
        reason += ". Its reset must return (observation, info)"
    if "unexpected keyword argument 'seed'" in reason or "argument 'options'" in reason:
        reason += ". Write it as reset(self, *, seed=None, options=None)"
    if _has_mask(env):
        reason += f". It {_NO_MASKS}"
    return AcdqError(f"{env.id} failed in {when} with {reason}.")
