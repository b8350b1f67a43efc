"""The memory, threads and GPUs that a sweep's runs need."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from acdq.cluster import machine
from acdq.config import Config
from acdq.training.auto_device import in_job_with_gpu, wants_gpu

MIB = 2**20


@dataclass(frozen=True)
class Needs:
    """The resources that a sweep needs per run: of each, the most that any of its runs needs."""

    memory: float  # in bytes
    threads: int
    gpu: bool  # whether any run would use a GPU
    kernels: bool  # whether any run uses the compiled kernels

    @classmethod
    def of(cls, configs: Sequence[Config], memory: float) -> Self:
        """Return the needs of these runs, the largest of which takes `memory` bytes."""
        return cls(
            memory,
            max(config.threads for config in configs),
            any(wants_gpu(config, in_job_with_gpu()) for config in configs),
            any(config.kernels and config.family.has_networks for config in configs),
        )

    def gpus_here(self) -> list[str]:
        """Return the ids of this machine's usable GPUs, or [] if no run would use one."""
        return machine.usable_gpus() if self.gpu and machine.has_gpu() else []


def process_bytes(config: Config, has_gpu: bool) -> int:
    """Return the estimated bytes of a run's processes, without its arrays. See docs/slurm.md."""
    size = 650  # Python with torch, numba and a simulator
    if machine.torch_has_cuda():
        size += 500  # CUDA's libraries are loaded whether or not there is a card
    if has_gpu and config.family.has_networks and config.device != "cpu":
        size += 2048  # an allowance for the context, cuBLAS and cuDNN
    if config.wandb.mode != "disabled":
        size += 100  # the mirror, and its wandb-core
    return size * MIB
