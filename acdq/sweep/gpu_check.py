"""`acdq check-gpu`: compare a GPU's numbers and speed with the CPU's, and resume on it."""

import copy
import io
import math
import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from acdq.compose.sources import BUILT_IN, add_user_folders, searching
from acdq.config import Config
from acdq.errors import AcdqError
from acdq.networks import Adam, FrameNet, Mlp, NatureCnn, RenormMlp, build
from acdq.sweep.expand import expand
from acdq.training.device import device_of
from acdq.training.run import arithmetic
from acdq.training.trainers.deep import DeepTrainer

RUNS = [
    "algo=ac_td3 env=gym env.id=Pendulum-v1",
    "algo=sac env=gym env.id=Pendulum-v1",
    "algo=crossq env=gym env.id=Pendulum-v1",
    "algo=ac_cddqn env=breakout",
]
STEPS = 100  # of random actions, then of learning before the checkpoint, and then after it
TOLERANCE = 0.02  # TF32 keeps 10 bits, and an error of that size switches a few ReLUs


def check_gpu() -> int:
    """Run the checks of the GPU and print a line for each. Return 1 if any failed, or else 0."""
    if not torch.cuda.is_available():
        raise AcdqError(f"torch {torch.__version__} finds no GPU here, so there is none to check.")
    add_user_folders(None)
    configs = {line: _config(line) for line in RUNS}
    device_of(configs[RUNS[0]])  # which refuses if no card works
    print(f"{torch.cuda.get_device_name()}, with torch {torch.__version__}\n")
    passed = []
    with arithmetic(threads=1):
        print("A training step's relative difference from the CPU's:")
        for name, module, x in _networks():
            gap = _difference(module, x)
            passed.append(gap <= TOLERANCE)
            print(f"  {name:<42}{gap:.0e}  {'agrees' if passed[-1] else 'DIFFERS'}", flush=True)
        print(f"\n{'Milliseconds a step, and a resume:':<44}{'one core':>8}{'GPU':>8}")
        for line, config in configs.items():
            with closing(DeepTrainer(replace(config, device="cpu"))) as trainer:
                _train(trainer, 0, STEPS + 4)  # the first updates load the kernels
                cpu = _train(trainer, STEPS + 4, 2 * STEPS)
            gpu, exact = _resume(config)
            passed.append(exact)
            print(
                f"  {line:<42}{cpu:8.2f}{gpu:8.2f}  {'exact' if exact else 'NOT EXACT'}", flush=True
            )
    print("\nAll checks passed." if all(passed) else "\nSome checks failed. Use device=cpu.")
    return int(not all(passed))


def _config(line: str) -> Config:
    overrides = [*line.split(), "device=cuda", f"algo.warmup={STEPS}", f"steps={3 * STEPS}"]
    with searching(BUILT_IN):
        (run,) = expand("launch", overrides, multirun=False).runs.values()
    return run.config


def _networks() -> Iterator[tuple[str, nn.Module, Tensor]]:
    """Yield each of acdq's architectures, with a name and a batch of inputs."""
    torch.manual_seed(0)
    widths, vectors = [35, 256, 256, 1], torch.randn(256, 35)
    yield "MLP", Mlp(widths), vectors
    yield "MLP with LayerNorm", Mlp(widths, layer_norm=True), vectors
    yield "MLP with batch renormalisation", RenormMlp(widths), vectors
    yield "MinAtar's network", FrameNet((10, 10, 4), [128, 1]), torch.rand(32, 10, 10, 4) < 0.1
    yield "Nature CNN", NatureCnn((4, 84, 84), [512, 1]), torch.randint(256, (32, 4, 84, 84))


def _difference(module: nn.Module, x: Tensor) -> float:
    """Return the larger of the GPU's two errors relative to the CPU: in outputs and in gradient."""
    target, results = 1 + torch.randn(len(x)), []
    for device in "cpu", "cuda":
        network = build(copy.deepcopy(module), Adam(1e-3), device, kernels=True)
        outputs = network(x.to(device))
        network.fit(x.to(device), target.to(device))
        means = network.state_dict()["means"]  # Adam's first moments, in proportion to the gradient
        results.append([_joined([outputs]), _joined(means[name] for name in sorted(means))])
    gaps = [((gpu - cpu).norm() / cpu.norm()).item() for cpu, gpu in zip(*results, strict=True)]
    return math.inf if any(map(math.isnan, gaps)) else max(gaps)


def _joined(tensors: Iterable[Tensor]) -> Tensor:
    return torch.cat([tensor.cpu().flatten() for tensor in tensors])


def _train(trainer: DeepTrainer, done: int, until: int) -> float:
    """Train from step `done` + 1 to `until`, and return the mean milliseconds per step."""
    started = time.perf_counter()
    for step in range(done + 1, until + 1):
        trainer.step(step)
    trainer.training_metrics()  # which waits for the GPU to finish
    return 1000 * (time.perf_counter() - started) / (until - done)


def _resume(config: Config) -> tuple[float, bool]:
    """Return the mean milliseconds per step, and whether a resumed run matches an unbroken one."""
    with closing(DeepTrainer(config)) as whole:
        _train(whole, 0, 2 * STEPS)
        checkpoint = _as_saved(whole.state_dict())
        milliseconds = _train(whole, 2 * STEPS, 3 * STEPS)
        expected = _as_saved(whole.agent.state_dict())
    with closing(DeepTrainer(config)) as resumed:
        resumed.load_state_dict(checkpoint)
        _train(resumed, 2 * STEPS, 3 * STEPS)
        actual = _as_saved(resumed.agent.state_dict())
    try:
        torch.testing.assert_close(actual, expected, rtol=0, atol=0)
    except AssertionError:
        return milliseconds, False
    return milliseconds, True


def _as_saved(state: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of a state on the CPU, as a checkpoint gives it back."""
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, map_location="cpu", weights_only=True)
