"""`acdq play`: evaluate a run's agent, and record a video of it."""

from contextlib import closing
from pathlib import Path

import numpy as np
import torch

from acdq.agents.settings import AgentSettings, applied
from acdq.errors import AcdqError
from acdq.evaluation import MAX_EPISODES
from acdq.evaluation.bias import evaluate
from acdq.evaluation.eval_envs import EvalEnvs
from acdq.inference.stored import StoredRun
from acdq.inference.video import choose_renderer, record_video, require_renderer
from acdq.runs.variables import extra_variables
from acdq.runs.warnings import RunWarning, listening


def play(path: Path, episodes: int, seed: int, video: Path | None, step: str | None = None) -> None:
    """Evaluate a run's agent and print the results. With `video`, record the first episode."""
    if not (1 <= episodes <= MAX_EPISODES and seed >= 0):
        raise AcdqError(
            f"--episodes must be 1 or more, up to {MAX_EPISODES:,}, and --seed 0 or more."
        )
    if video and not (video.suffix.lower() in (".gif", ".mp4") and video.parent.is_dir()):
        raise AcdqError(f"--video {video}: name a .gif or .mp4 file in a folder that exists.")
    if video:
        choose_renderer()
    run = StoredRun.open(path, step)
    assert isinstance(run.config.algo, AgentSettings)
    torch.set_num_threads(1)
    run_warnings: list[RunWarning] = []
    with (
        extra_variables(run.variables),
        listening(run_warnings.append),
        closing(EvalEnvs(run.env)) as copies,
    ):
        copies.statistics = run.statistics
        with run.env() as env:
            if video:
                require_renderer(env)
            agent = run.agent(env, np.random.default_rng(seed))
        algo, seeds = run.config.algo, range(seed, seed + episodes)
        result = evaluate(agent, copies, seeds, algo.gamma, applied(algo, "eval_epsilon"))
    success = f", success {result['eval/success']:.0%}" if "eval/success" in result else ""
    true, bias = "withheld", "withheld"
    if "eval/value_true" in result:
        true = f"{result['eval/value_true']:.5g}"
    if "eval/visited_bias" in result:
        bias = f"{result['eval/visited_bias']:.5g} ± {result['eval/visited_bias_se']:.3g} (s.e.)"
    played = "1 episode" if episodes == 1 else f"{episodes} episodes"
    print(
        f"{run.folder.name} at step {run.saved['step']:,}, over {played}:\n"
        f"return {result['eval/return']:.5g} ± {result['eval/return_std']:.3g} (s.d.){success}\n"
        f"at the start: value estimate {result['eval/value_estimate']:.5g}, true value {true}\n"
        f"over visited states: bias {bias}"
    )
    for warning in dict.fromkeys(run_warnings):
        print(f"Warning: {warning.text}.")
    if video:
        with extra_variables(run.variables), run.env(render_mode="rgb_array") as env:
            record_video(agent, env, seed, video)
        print(f"The first episode is in {video}.")
