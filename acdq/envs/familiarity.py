"""Telling the tasks and wrappers that acdq knows from those about which it can assume nothing."""

from typing import Any

from acdq.envs.settings import Gym, Suite
from acdq.envs.wrapper_chain import BOOKKEEPING

# Tasks, by the start of their module's name, that share no simulator or generator with a copy.
FAMILIAR_TASKS = "gymnasium.envs.", "minatar."
# Those of them that a test shows to remember nothing. BipedalWalker's world outlives a reset.
STOCK_TASKS = (
    "gymnasium.envs.classic_control.",
    "gymnasium.envs.mujoco.",
    "gymnasium.envs.toy_text.",
    "gymnasium.envs.box2d.lunar_lander",
    "minatar.",
)


def is_familiar_wrapper(wrapper: Any) -> bool:
    """Return whether a wrapper is Gymnasium's own, and not one that calls a user's function."""
    kind = type(wrapper)
    return kind.__module__.startswith("gymnasium.") and not kind.__name__.startswith("Transform")


class Familiarity:
    """Flags that say which layers of a task are familiar: Gymnasium's, MinAtar's or a suite's.

    The first `registered` of the `layers` came with the task, and `env.wrappers` added the others.
    """

    def __init__(self, settings: Gym, layers: list[Any], registered: int) -> None:
        is_suite, module = isinstance(settings, Suite), type(layers[0]).__module__
        self.standard_layers = registered if is_suite else 1  # a suite's wrappers count as the task
        outer = layers[self.standard_layers :]
        added = [wrapper for wrapper in outer if type(wrapper) not in BOOKKEEPING]
        unfamiliar = [wrapper for wrapper in added if not is_familiar_wrapper(wrapper)]
        forgets = is_suite or module.startswith(STOCK_TASKS)

        self.has_wrappers = bool(added)
        self.knows_task = is_suite or module.startswith(FAMILIAR_TASKS)
        self.knows_all = self.knows_task and not unfamiliar
        self.unmodified = self.knows_task and not added
        self.stock = forgets and not added
        # The layers that may remember something that their attributes don't show.
        self.opaque_layers = unfamiliar if forgets else [layers[0], *unfamiliar]
