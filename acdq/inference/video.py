"""Recording one episode of an agent as a GIF or an MP4, with or without a display."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from itertools import islice
from pathlib import Path

import numpy as np

from acdq.agents.base import Agent
from acdq.envs import load_triton_before_osmesa
from acdq.envs.episode import Episode
from acdq.envs.gym import Env
from acdq.errors import AcdqError, describe

MAX_FRAMES = 1000
_LEAST_SIDE = 320  # in pixels, to which a picture of floats, such as MinAtar's 10 × 10, is enlarged


@cache
def _mujoco_renders(backend: str | None) -> bool:
    """Return whether MuJoCo renders. It is tried in another process, which it may abort."""
    probe = "import mujoco; mujoco.Renderer(mujoco.MjModel.from_xml_string('<mujoco/>')).render()"
    env = os.environ | ({"MUJOCO_GL": backend} if backend else {})
    command = [sys.executable, "-P", "-c", probe]  # -P: import nothing from the working folder
    return not subprocess.run(command, env=env, capture_output=True).returncode


def choose_renderer() -> None:
    """Set MUJOCO_GL if there is no display. Call this first, since MuJoCo reads it on import."""
    headless = sys.platform == "linux" and not (
        os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY")
    )
    if headless and "MUJOCO_GL" not in os.environ:
        os.environ["MUJOCO_GL"] = next(filter(_mujoco_renders, ["osmesa", "egl"]), "disable")
    load_triton_before_osmesa()


def require_renderer(env: Env) -> None:
    """Raise if the task's renderer, pygame or MuJoCo's, is missing or doesn't work."""
    drawn_by_pygame = tuple(f"gymnasium.envs.{name}" for name in ("classic", "toy_text", "box2d"))
    if type(env.gym.unwrapped).__module__.startswith(drawn_by_pygame) and not find_spec("pygame"):
        raise AcdqError(f"{env.id} is drawn by pygame. Install it with: pip install pygame-ce")
    is_mujoco = any(hasattr(env.gym.unwrapped, name) for name in ("mujoco_renderer", "physics"))
    if is_mujoco and not _mujoco_renders(os.getenv("MUJOCO_GL")):
        raise AcdqError(
            "MuJoCo found no renderer. Without a display, install OSMesa (apt install libosmesa6) "
            "and set MUJOCO_GL=osmesa, or with a GPU MUJOCO_GL=egl."
        )


def follow_the_body(env: Env) -> None:
    """Select a MuJoCo model's tracking camera, which Gymnasium 1.4 doesn't use by default."""
    renderer = getattr(env.gym.unwrapped, "mujoco_renderer", None)
    if renderer and renderer.camera_id == -1:
        with suppress(KeyError):
            renderer.camera_id = renderer.model.camera("track").id


def _frames(agent: Agent, env: Env, seed: int) -> Iterator[np.ndarray]:
    """Yield an RGB image for each step of the greedy agent's episode."""
    follow_the_body(env)
    episode = Episode(env, seed)
    while not episode.over:
        try:
            frame = np.asarray(env.gym.render())
            if frame.ndim != 3:
                raise ValueError("it gives no image")
        except Exception as error:
            raise AcdqError(f"can't render the task: {describe(error)}") from None
        if frame.dtype != np.uint8:  # its colours are from 0 to 1
            zoom = max(1, _LEAST_SIDE // min(frame.shape[:2]))
            frame = (255 * frame).astype(np.uint8).repeat(zoom, axis=0).repeat(zoom, axis=1)
        yield frame
        episode.step(agent.act(episode.state[None])[0])


def record_video(agent: Agent, env: Env, seed: int, video: Path) -> None:
    """Write a video of the greedy agent's episode from `seed`, up to its first 1,000 steps."""
    import imageio.v2 as imageio

    fps = env.gym.metadata.get("render_fps") or 10
    is_gif = video.suffix.lower() == ".gif"
    stride = -(-fps // 50) if is_gif else 1  # browsers slow down a GIF of more frames a second
    as_gif = {"duration": 1000 * stride / fps, "loop": 0}
    options = as_gif if is_gif else {"fps": fps, "macro_block_size": 2}
    with imageio.get_writer(video, **options) as writer:
        for frame in islice(_frames(agent, env, seed), 0, MAX_FRAMES, stride):
            writer.append_data(frame)  # type: ignore[attr-defined]
