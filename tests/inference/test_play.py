import ctypes.util
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import imageio.v2 as imageio
import numpy as np
import pytest
from launching import FAMILIES, ROOT, SMALL, config_of, finished, require

from acdq import AcdqError, cli
from acdq.envs.gym import Env
from acdq.inference.video import follow_the_body, record_video, require_renderer
from acdq.runs.folder import find_runs

pytestmark = pytest.mark.slow


def play(*words, **env):
    """In a process of its own, as MuJoCo chooses its renderer on import."""
    script = "import sys; from acdq.cli import main; sys.exit(main())"
    inherited = {k: v for k, v in os.environ.items() if k not in ("DISPLAY", "MUJOCO_GL")}
    command = [sys.executable, "-c", script, "play", *words]
    return subprocess.run(command, env=inherited | env, capture_output=True, text=True)


def film(run, video, with_mujoco):
    """Record an episode, in a process of its own only if MuJoCo draws it. Return the frames."""
    words = str(run), "--episodes=1", "--video", video
    if with_mujoco:
        require(ctypes.util.find_library("OSMesa"), "libosmesa6 is not installed")
        result = play(*words)
        assert (result.returncode, result.stderr) == (0, "")
    else:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("acdq.inference.play.choose_renderer", lambda: None)
            assert cli.main(["play", *words]) == 0
    with imageio.get_reader(video) as reader:
        return list(reader.iter_data())


def test_play_uses_the_trained_weights(capsys):
    """From one fixed start, so its figures are those of the run's last evaluation."""
    line = f"{FAMILIES['actor_critic']} steps=90 env.kwargs.reset_noise_scale=0"
    for kernels in ("true", "false"):
        last = finished(f"{line} kernels={kernels}", kernels).metrics()[-1]
        assert cli.main(["play", kernels, "--episodes", "1"]) == 0
        output = capsys.readouterr().out
        assert f"return {last['eval/return']:.5g} " in output
        assert f"estimate {last['eval/value_estimate']:.5g}," in output


@pytest.mark.parametrize(("prefix", "video"), [("ac_cddqn", "a.gif"), ("sac", "a.mp4")])
def test_videos(prefix, video):
    (run,) = (ROOT / "tests/fixtures/format-1").glob(f"{prefix}-*")
    first, *_, last = film(run, video, with_mujoco=prefix == "sac")
    assert min(first.shape[:2]) >= 320
    assert np.abs(first[..., :3].astype(int) - last[..., :3]).max() > 50


@pytest.mark.parametrize(
    "task", ["algo=td3 env=dmc env.task=cheetah-run", "algo=dqn env=atari env.game=Pong"]
)
def test_a_benchmark_task_is_filmed_without_a_display(task):
    finished(f"{task} {SMALL} steps=1 env.max_episode_steps=6 algo.gamma=0.1 kernels=false")
    first, *_, last = film("runs", "a.gif", with_mujoco="dmc" in task)
    assert min(first.shape[:2]) >= 160
    assert (first[..., :3] != last[..., :3]).any()


def test_only_a_small_picture_of_floats_is_enlarged(monkeypatch):
    env = Env(config_of("algo=dqn env=gym env.id=CartPole-v1 env.max_episode_steps=1").env)
    monkeypatch.setattr(env.gym, "render", lambda: np.ones((200, 300, 3)))
    record_video(SimpleNamespace(act=lambda states: [0]), env, 0, Path("a.gif"))
    assert imageio.imread("a.gif").shape[:2] == (200, 300)


@pytest.mark.parametrize(("name", "camera"), [("halfcheetah", 0), ("reacher", -1)])
def test_the_camera_follows_a_body_that_travels(name, camera):
    env = Env(config_of(f"env={name}").env)
    follow_the_body(env)
    assert env.gym.unwrapped.mujoco_renderer.camera_id == camera


def test_a_missing_renderer_says_what_to_install():
    (run,) = (ROOT / "tests/fixtures/format-1").glob("sac-*")
    result = play(run, "--video", "a.gif", MUJOCO_GL="glfw")
    assert result.returncode == 2
    assert "apt install libosmesa6" in result.stderr


def test_what_can_not_be_played(capsys):
    runs = ROOT / "tests/fixtures/format-1"
    table, *_, deep = (str(folder.path) for folder in find_runs(runs)[1:])
    for words, message in [
        ([str(runs)], "Name one"),
        ([table], "only for deep agents"),
        ([deep, "--video", "a.avi"], ".gif or .mp4"),
        ([deep, "--episodes", "0"], "1 or more"),
    ]:
        assert cli.main(["play", *words]) == 2
        assert message in capsys.readouterr().err


def test_of_several_runs_a_deep_one_is_suggested(capsys):
    for prefix in "ac_cdq", "sac":
        (run,) = (ROOT / "tests/fixtures/format-1").glob(f"{prefix}-*")
        shutil.copytree(run, f"runs/{run.name}")
    assert cli.main(["play", "runs"]) == 2
    assert f"such as runs/{run.name}." in capsys.readouterr().err


def test_a_task_that_pygame_draws_says_what_to_install(monkeypatch):
    monkeypatch.setattr("acdq.inference.video.find_spec", lambda name: None)
    with pytest.raises(AcdqError, match="pip install pygame-ce"):
        require_renderer(Env(config_of("env=gym env.id=Pendulum-v1").env))


@pytest.mark.slow
def test_triton_is_loaded_before_osmesa(monkeypatch):
    """The real Triton comes only with torch's CUDA build, and crashes if it is loaded second."""
    Path("triton.py").write_text("import sys; print('mujoco' in sys.modules)")
    monkeypatch.setenv("MUJOCO_GL", "osmesa")
    assert subprocess.check_output([sys.executable, "-c", "import acdq.config"]) == b"False\n"
