"""`acdq play`: evaluate a run's agent, and film it."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np
import torch

from acdq.agents.base import Agent
from acdq.agents.settings import AgentSettings
from acdq.config import Config
from acdq.envs.episode import Episode
from acdq.envs.gym import Env
from acdq.envs.settings import Gym
from acdq.errors import AcdqError
from acdq.runs import checkpoints
from acdq.runs.folder import find_runs
from acdq.training.deep import build_agent
from acdq.training.evaluation import evaluate

MAX_FRAMES = 1000
_NO_RENDERER = (
    "MuJoCo found no renderer. Without a display, install OSMesa (apt install libosmesa6) and set "
    "MUJOCO_GL=osmesa, or with a GPU MUJOCO_GL=egl."
)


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
        _choose_renderer()
    saved = checkpoints.read(folder.checkpoint_file)
    envs = [Env(config.env) for _ in range(episodes)]
    if video and hasattr(envs[0].gym.unwrapped, "mujoco_renderer") and not _mujoco_renders():
        raise AcdqError(_NO_RENDERER)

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
        _film(agent, Env(config.env, render_mode="rgb_array"), seed, video)
        print(f"The first episode is in {video}.")


def _mujoco_renders(backend: str | None = None) -> bool:
    """Tried in another process, since a missing OpenGL library can abort the one that asks."""
    probe = "import mujoco; mujoco.Renderer(mujoco.MjModel.from_xml_string('<mujoco/>')).render()"
    env = os.environ | ({"MUJOCO_GL": backend} if backend else {})
    return not subprocess.run(
        [sys.executable, "-c", probe], env=env, capture_output=True
    ).returncode


def _choose_renderer() -> None:
    """MuJoCo reads MUJOCO_GL once, on import."""
    headless = sys.platform == "linux" and not (
        os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY")
    )
    if headless and "MUJOCO_GL" not in os.environ:
        os.environ["MUJOCO_GL"] = next(filter(_mujoco_renders, ["osmesa", "egl"]), "disable")


def follow_the_body(env: Env) -> None:
    """Gymnasium 1.4 passes over a model's tracking camera, and the agent leaves the picture."""
    renderer = getattr(env.gym.unwrapped, "mujoco_renderer", None)
    if renderer and renderer.camera_id == -1:
        with suppress(KeyError):
            renderer.camera_id = renderer.model.camera("track").id


def _frames(agent: Agent, env: Env, seed: int) -> Iterator[np.ndarray]:
    follow_the_body(env)
    episode = Episode(env, seed)
    while not episode.over:
        try:
            frame = np.asarray(env.gym.render())
            if frame.ndim != 3:
                raise ValueError("it gives no image")
        except Exception as error:
            raise AcdqError(f"can't render the task: {error}") from None
        if frame.dtype != np.uint8:  # MinAtar: 10 × 10 cells, from 0 to 1
            frame = (255 * frame).astype(np.uint8).repeat(32, axis=0).repeat(32, axis=1)
        yield frame
        episode.step(agent.act(episode.state[None])[0])


def _film(agent: Agent, env: Env, seed: int, video: Path) -> None:
    import imageio.v2 as imageio

    fps = env.gym.metadata.get("render_fps") or 10
    is_gif = video.suffix.lower() == ".gif"
    stride = -(-fps // 50) if is_gif else 1  # browsers slow down a GIF of more frames a second
    options = {"duration": 1000 * stride / fps, "loop": 0} if is_gif else {"fps": fps}
    with imageio.get_writer(video, **options) as writer:
        for frame in islice(_frames(agent, env, seed), 0, MAX_FRAMES, stride):
            writer.append_data(frame)  # type: ignore[attr-defined]
    env.gym.close()
