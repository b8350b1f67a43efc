"""`acdq play`: evaluate a run's agent, and film it."""

from pathlib import Path

import numpy as np
import torch

from acdq.agents.settings import AgentSettings
from acdq.config import Config
from acdq.envs.gym import Env
from acdq.envs.settings import Gym
from acdq.errors import AcdqError
from acdq.runs import checkpoints
from acdq.runs.folder import find_runs
from acdq.training.deep import build_agent
from acdq.training.evaluation import evaluate
from acdq.training.film import choose_renderer, film, require_renderer


def play(path: Path, episodes: int, seed: int, video: Path | None) -> None:
    folder, *others = find_runs(path)
    if others:
        raise AcdqError(f"{path} holds {len(others) + 1} runs. Name one, such as {folder.path}.")
    if episodes < 1 or seed < 0:
        raise AcdqError("--episodes must be 1 or more, and --seed 0 or more.")
    if video and not (video.suffix.lower() in (".gif", ".mp4") and video.parent.is_dir()):
        raise AcdqError(f"--video {video}: name a .gif or .mp4 file in a folder that exists.")
    folder.record()  # refuses a newer format
    config = Config.parse(folder.config())
    if not (isinstance(config.algo, AgentSettings) and isinstance(config.env, Gym)):
        raise AcdqError(f"{folder.name} is a {config.algo.family} run; only deep agents can play.")
    if video:
        choose_renderer()
    saved = checkpoints.read(folder.checkpoint_file)
    envs = [Env(config.env) for _ in range(episodes)]
    if video:
        require_renderer(envs[0])

    torch.set_num_threads(1)
    agent = build_agent(config, envs[0], np.random.default_rng(seed), "cpu")
    agent.load_state_dict(saved["weights"] if "weights" in saved else saved["task"]["agent"])
    result = evaluate(agent, envs, range(seed, seed + episodes), config.algo.gamma)
    print(
        f"{folder.name} at step {saved['step']:,}, over {episodes} episodes:\n"
        f"return {result['eval/return']:.5g} ± {result['eval/return_std']:.3g} (s.d.), value "
        f"estimate {result['eval/value_estimate']:.5g}, true value {result['eval/value_true']:.5g}"
    )
    if video:
        film(agent, config.env, seed, video)
        print(f"The first episode is in {video}.")
