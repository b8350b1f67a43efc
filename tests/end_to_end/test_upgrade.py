"""An earlier release's own code, taken from git's history, beside today's."""

# ruff: noqa: F811

import os
import subprocess
import sys
from pathlib import Path

import pytest
from launching import FAMILIES, QUIET, ROOT, SUPPORT, finished, launch, timeless, wait_for, weights
from slurm_support import (  # noqa: F401
    GRID,
    HELD,
    SLOWLY,
    all_under_way,
    assert_as_if_never_stopped,
    cluster,
    queue,
    run,
    said,
    status,
)
from torch.testing import assert_close

from acdq.runs.folder import find_runs

RELEASE = "320b3ff"
LAUNCH_EACH = """
import sys
from acdq import cli
assert cli.__file__.startswith(sys.argv[1])
sys.exit(max(cli.main(["launch", *line.split()]) for line in sys.argv[2:]))
"""


@pytest.fixture
def launch_with_release(tmp_path):
    archive = subprocess.run(
        ["git", "-C", ROOT, "archive", RELEASE, "acdq", "conf"], capture_output=True
    )
    if archive.returncode:
        pytest.skip("git's history is not here")
    source = tmp_path / "release"
    source.mkdir()
    subprocess.run(["tar", "-x", "-C", source], input=archive.stdout, check=True)

    def launch_each(*lines):
        environment = os.environ | {"PYTHONPATH": f"{source}:{SUPPORT}"}
        command = [sys.executable, "-c", LAUNCH_EACH, source, *lines]
        subprocess.run(command, env=environment, check=True)

    return launch_each


def test_each_family_gives_the_numbers_of_the_release_bit_for_bit(launch_with_release):
    """Without the kernels, which would be compiled anew, and which their own tests hold."""
    sac = FAMILIES["actor_critic"].replace("algo=ac_td3", "algo=sac")
    lines = {name: f"{line} steps=120 kernels=false" for name, line in FAMILIES.items()}
    lines |= {"sac": f"{sac} steps=100 kernels=false", "bandit": "algo=bandit trials=50"}
    launch_with_release(
        *(f"{line} {' '.join(QUIET)} out=old-{name}" for name, line in lines.items())
    )
    for name, line in lines.items():
        (old,) = find_runs(Path(f"old-{name}"))
        new = finished(line, f"new-{name}")
        assert new.name == old.name
        for ours, theirs in zip(timeless(new), timeless(old), strict=True):
            assert ours.items() >= theirs.items()  # today's runs log more
        assert new.read().summary.items() >= old.read().summary.items()
        assert_close(weights(new), weights(old), rtol=0, atol=0)


@pytest.mark.slurm
@pytest.mark.xdist_group("slurm")
def test_a_job_that_the_release_queued_starts_and_is_requeued(launch_with_release, cluster, capsys):
    Path("slowly").touch()
    line = f"-m {GRID} {SLOWLY} cluster=slurm cluster.wait=false wandb.mode=disabled {HELD}"
    launch_with_release(line)
    Path("release").rename("uninstalled")
    (job,) = queue()
    assert [(state["status"], state["job"]) for state in status(capsys)] == [("queued", job)]
    assert launch(line) == 0
    assert queue() == [job]

    run("scontrol", "release", job)
    (folder,) = all_under_way(1)
    run("scancel", "--signal=USR2", job)
    wait_for(lambda: said(folder, "resuming from"))
    Path("slowly").unlink()
    wait_for(lambda: not queue())
    assert_as_if_never_stopped([GRID])
