"""No test reaches a hosted service or the user's W&B login; each starts in an empty folder."""

import gc
import os
import signal
from pathlib import Path

import compose_cache
import pytest
import torch
from hypothesis import settings

pytest.register_assert_rewrite("launching", "outcomes", "slurm_support")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
torch.set_num_threads(1)
compose_cache.install()
# A shell's background job ignores Ctrl-C, and one under nohup ignores a closed terminal.
# The processes that tests send these signals to would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)
gc.set_threshold(50_000)  # the default sweeps torch's and numba's objects again and again


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith("WANDB_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    monkeypatch.setenv("WANDB_BASE_URL", "http://127.0.0.1:9")
    monkeypatch.setenv("NETRC", str(tmp_path / "no-netrc"))
    monkeypatch.setenv("MUJOCO_GL", "")  # so that what a video sets is undone afterwards
    monkeypatch.delenv("MUJOCO_GL")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).with_name("support")))  # for workers
