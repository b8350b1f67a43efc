"""Copying the statistics of a task's normalisers into another copy, and freezing them there."""

from acdq.envs.gym import Env
from acdq.envs.layer_state import LayerData, only_generators, without_generators
from acdq.envs.settings import NORMALISING
from acdq.envs.traits import has_switch
from acdq.runs.warnings import warn

STATISTICS = "acdq.statistics"  # their key among a run's weights


def statistics_of(env: Env) -> LayerData:
    """Return what the normalisers of this copy of a task have learned."""
    return statistics_in(env.layer_state.changes(), env) if env.traits.layers(*NORMALISING) else {}


def statistics_in(data: LayerData, env: Env) -> LayerData:
    """Return the part of a task's saved data that evaluation takes from training.

    That is all of a declared normaliser, and what a guessed one keeps from episode to episode.
    """
    traits = env.traits
    normalisers = traits.layers(*NORMALISING)
    cleared = {place for place in traits.cleared if place[0] in traits.guessed}
    return {
        place: entry
        for place, entry in without_generators(data).items()
        if place[0] in normalisers and place not in cleared
    }


def freeze(env: Env, statistics: LayerData) -> None:
    """Give the normalisers of a new copy these statistics, and let them learn no more."""
    layer_state = env.layer_state
    env.held = {}
    is_whole = env.restore(only_generators(layer_state.read()) | statistics)
    for index in env.traits.layers(*NORMALISING):
        if index > 0 and layer_state.misses_numbers(index):  # a bare task may hold a data set
            is_whole = False
        if has_switch(env.layers[index]):
            env.layers[index].update_running_mean = False
        else:
            data = without_generators(layer_state.read(index))
            env.held |= {place: data[place] for place in data if place not in env.traits.cleared}
    if not is_whole:
        warn(
            "no_statistics",
            "a normaliser's state could not all be copied, so the agent may be evaluated on other "
            "units than it was trained on; give the normaliser state_dict and load_state_dict",
        )
