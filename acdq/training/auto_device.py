"""What `device=auto` chooses, decided without torch so that a launch can say it beforehand."""

import os

from acdq.agents.settings import NetworkSettings
from acdq.config import Config
from acdq.envs.settings import Gym


def reason_for_gpu(config: Config, job_has_gpu: bool = False) -> str | None:
    """Return why `device=auto` would take a GPU for this deep run, or None if it would not.

    A step of the small networks is some hundreds of tiny operations. The kernels probably do it
    sooner than a card can be handed them, and a machine has more cores than cards.
    """
    algo = config.algo
    if job_has_gpu:
        return "the job asks for one"
    if isinstance(config.env, Gym) and config.env.images:
        return "the states are images"
    if not config.kernels:
        return "kernels=false"
    if not (isinstance(algo, NetworkSettings) and algo.suits_kernels()):
        return "acdq has no CPU kernels for these networks"
    return None


def wants_gpu(config: Config, job_has_gpu: bool = False) -> bool:
    """Return whether a new run would train on a GPU, if there is one."""
    if not config.family.has_networks or config.device == "cpu":
        return False
    return config.device == "cuda" or reason_for_gpu(config, job_has_gpu) is not None


def in_job_with_gpu() -> bool:
    """Return whether this process is in a SLURM job that was given a card."""
    return "SLURM_JOB_ID" in os.environ and bool(os.environ.get("CUDA_VISIBLE_DEVICES"))


def device_note(config: Config, job_has_gpu: bool) -> str | None:
    """Return a note on what `device=auto` picks, given a GPU, or None if `auto` doesn't apply."""
    if not config.family.has_networks or config.device != "auto":
        return None
    if reason := reason_for_gpu(config, job_has_gpu or in_job_with_gpu()):
        return f"device=auto takes the GPU for new runs, since {reason}. device=cpu would not."
    return (
        "device=auto takes the CPU for new runs, since acdq's kernels suit these small networks. "
        "device=cuda takes the GPU, and `acdq check-gpu` times both."
    )
