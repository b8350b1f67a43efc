"""One contender of `steps.py`, in a process of its own: told a count, it times that many steps.

python contender.py acdq OVERRIDE...
python contender.py sb3|sbx td3|sac|dqn
"""

import itertools
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

WARMUP = 1000
Steps = Callable[[int], object]


def compiled(inputs: tuple[int, ...], outputs: int) -> Any:
    """For `algo.network`: the usual MLP under torch.compile."""
    import torch

    from acdq.networks import Mlp

    return torch.compile(Mlp([*inputs, 256, 256, outputs]))


def acdq_task(*overrides: str) -> Any:
    import torch

    from acdq.sweep.expand import expand
    from acdq.sweep.sources import BUILT_IN, searching
    from acdq.training.loop import TASKS

    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    with searching(BUILT_IN):
        (run,) = expand("launch", ["device=cpu", *overrides], multirun=False).runs.values()
    return TASKS[run.config.algo.family](run.config)


def stepper(task: Any) -> Steps:
    counter = itertools.count(1)
    return lambda count: [task.step(next(counter)) for _ in range(count)]


def peer(library: str, algo: str) -> Steps:
    """With acdq's network sizes, batch, optimiser and one update a step."""
    import gymnasium
    import stable_baselines3
    import torch
    from stable_baselines3.common.noise import NormalActionNoise
    from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

    class Convolution(BaseFeaturesExtractor):
        def __init__(self, space: Any) -> None:
            super().__init__(space, 1024)
            self.conv = torch.nn.Conv2d(4, 16, 3)

        def forward(self, frames: torch.Tensor) -> torch.Tensor:
            return self.conv(frames.permute(0, 3, 1, 2)).relu().flatten(1)

    torch.set_num_threads(1)
    options: dict[str, Any]
    if algo == "dqn":
        import minatar.gym

        minatar.gym.register_envs()
        warnings.simplefilter("ignore")  # Gymnasium takes v0, with all six actions, for outdated
        env = gymnasium.make("MinAtar/Breakout-v0")
        policy = {
            "features_extractor_class": Convolution,
            "net_arch": [128],
            "optimizer_class": torch.optim.RMSprop,
            "optimizer_kwargs": {"alpha": 0.95, "eps": 0.01, "centered": True},
        }
        options = {"batch_size": 32, "buffer_size": 100_000, "learning_rate": 2.5e-4}
        options |= {"policy_kwargs": policy, "train_freq": 1, "target_update_interval": 1000}
        options |= {"exploration_initial_eps": 0.1, "exploration_final_eps": 0.1}
    else:
        env = gymnasium.make("Ant-v5", include_cfrc_ext_in_observation=False, contact_cost_weight=0)
        options = {"batch_size": 256, "learning_rate": 3e-4}
        options |= {"policy_kwargs": {"net_arch": [256, 256]}}
        if algo == "td3":
            options["action_noise"] = NormalActionNoise(
                torch.zeros(8).numpy(), torch.full([8], 0.1).numpy()
            )
    kind = getattr(stable_baselines3 if library == "sb3" else __import__("sbx"), algo.upper())
    model = kind("MlpPolicy", env, learning_starts=WARMUP, device="cpu", seed=0, **options)
    return lambda count: model.learn(count, reset_num_timesteps=False)


def main(library: str, *words: str) -> None:
    if library == "acdq":
        task = acdq_task(f"algo.warmup={WARMUP}", *words)
        steps = stepper(task)
    else:
        steps = peer(library, *words)
    for line in sys.stdin:
        count, *k = map(int, line.split())
        if k:
            task.agent.k = k[0]
        started = time.perf_counter()
        steps(count)
        print("seconds", time.perf_counter() - started, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
