"""The training episodes since a task's last known state, from which a resume restores the task.

A simulator's state can't be copied in general, so a resume plays the same actions again, and
checksums tell whether that was exact. The known state is at first the task as it was made. It moves
up to the start of an episode if:

- the task is stock, and so remembers nothing;
- each layer is stock, or a wrapper of Gymnasium's, or declares its state;
- the task would take too long to play again, so that saving each layer's attributes must do.
"""

import logging
from typing import Any

import numpy as np
import torch

from acdq.envs.episode import Episode
from acdq.envs.gym import Env
from acdq.envs.layer_state import UNKNOWN, LayerData, declared_state
from acdq.errors import FAILURES

LONGEST_REPLAY_SECONDS = 600
# Gymnasium's wrappers are saved at most this often, as that takes longer than a short episode.
_WORTH_SAVING_SECONDS = 1

log = logging.getLogger(__name__)


class History:
    """Starts and records the training episodes of a new copy of a task, so a resume can replay."""

    episode: Episode  # the one in progress

    def __init__(self, env: Env) -> None:
        self._env = env
        self._action_type = np.float32 if env.continuous else np.int64
        self.saves_layers = False  # whether the known state rests on the layers' attributes
        self._begin_at(env.layer_state.changes())

    def _begin_at(self, known: LayerData) -> None:
        self._known = known
        self._finished: list[tuple[int, int, int]] = []  # each episode's seed, length and checksum
        self._actions = bytearray()  # of the finished episodes
        self._seconds = 0.0  # that it would take to play them again

    def start_episode(self, seed: int) -> None:
        """Reset the task. If an episode is in progress, call `finish_episode` first."""
        self.episode = Episode(self._env, seed)

    def finish_episode(self) -> None:
        """Add the episode in progress to the history, or make its end the known state."""
        self._keep_episode()
        self.saves_layers |= self._seconds > LONGEST_REPLAY_SECONDS
        if self.saves_layers or self._state_is_known():
            self._begin_at(self._env.layer_state.changes())

    def _state_is_known(self) -> bool:
        """Return whether saving the layers now would be exact, and is worth its time."""
        if opaque := self._env.familiarity.opaque_layers:
            return all(map(declared_state, opaque))
        return self._env.stock or self._seconds > _WORTH_SAVING_SECONDS

    def _keep_episode(self) -> None:
        episode = self.episode
        self._finished.append((episode.seed, len(episode.actions), episode.checksum))
        self._actions += np.array(episode.actions, self._action_type).tobytes()
        self._seconds += episode.seconds

    def state_dict(self) -> dict[str, Any]:
        """Return the recorded episodes. `carried` is the layers' [known state, latest state]."""
        episode, env = self.episode, self._env
        actions = np.array(episode.actions).tolist()
        state = {"seed": episode.seed, "actions": actions, "checksum": episode.checksum}
        if not env.stock:
            state["carried"] = [self._known, env.layer_state.changes()]
            state["saves_layers"] = self.saves_layers
            state["unsaved"] = unsaved_state(env) if self.saves_layers else {}
        if self._finished:
            earlier = np.frombuffer(self._actions, self._action_type).copy()
            state["finished"] = torch.tensor(self._finished), torch.from_numpy(earlier)
        return state

    def restore(self, saved: dict[str, Any]) -> bool:
        """Play the saved episodes again, and return whether their checksums all matched.

        If not, the layers get the state that they had when saved, and a new episode must start.
        """
        known, latest = saved.get("carried", [{}, {}])
        self.saves_layers = saved.get("saves_layers", False)
        self._begin_at(known)
        try:
            if self._env.restore(known) and self._play_again(saved):
                return True
        except FAILURES:  # the saved state may name a resource of the process that saved it
            latest = {place: entry for place, entry in latest.items() if place[0] > 0}  # wrappers
        self._env.restore(latest)
        self._begin_at(self._env.layer_state.changes())
        return False

    def _play_again(self, saved: dict[str, Any]) -> bool:
        if "finished" in saved:
            episodes, earlier = (tensor.numpy() for tensor in saved["finished"])
            earlier = earlier.reshape(-1, self._env.actions) if self._env.continuous else earlier
            log.info("playing %d steps again, to restore the task", len(earlier))
            by_episode = np.split(earlier.copy(), episodes[:-1, 1].cumsum())
            for (seed, _, checksum), actions in zip(episodes.tolist(), by_episode, strict=True):
                if not self._repeats(seed, actions, checksum):
                    return False
                self._keep_episode()
        actions = np.array(saved["actions"], self._action_type)
        return self._repeats(saved["seed"], actions, saved["checksum"]) and not self.episode.over

    def _repeats(self, seed: int, actions: np.ndarray, checksum: int) -> bool:
        self.start_episode(seed)
        self.episode.play(actions)
        return self.episode.checksum == checksum

    def lost_state(self, saved: dict[str, Any]) -> list[str]:
        """Return the names of the attributes and layers that restoring `saved` may have missed."""
        unsaved = saved.get("unsaved", {})
        now = unsaved_state(self._env) if unsaved else {}
        return [name for name, was in unsaved.items() if was == UNKNOWN or was != now.get(name)]


def unsaved_state(env: Env) -> dict[str, str]:
    """Return a checksum, or `UNKNOWN`, for each named part of the task that can't be saved."""
    checksums = env.layer_state.unsaved()
    if env.familiarity.knows_task and env.layers[0] in env.familiarity.opaque_layers:
        checksums[env.names[0]] = UNKNOWN  # such as BipedalWalker, for its world
    return checksums
