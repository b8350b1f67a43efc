"""The batch script that submitit writes for us, run by bash with a stand-in for srun."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from launching import sweep_of

from acdq.cluster.slurm.batch_script import batch_script
from acdq.sweep.settings import Launch


@pytest.mark.slow
@pytest.mark.parametrize("python", [[], ["apptainer", "exec", "lab.sif", "python3"]])
def test_the_script_asks_for_the_sites_resources_and_starts_our_entry_point(
    python, tmp_path, monkeypatch
):
    srun = tmp_path / "srun"
    srun.write_text('#!/bin/sh\nprintf "%s\\n" "$PYTHONPATH" "$@"\n')
    srun.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.delenv("PYTHONPATH")
    stock = "hydra.launcher.timeout_min=9 hydra.launcher.partition=main hydra.launcher.mem_gb=2"
    site = Launch.of(sweep_of(f"hydra/launcher=submitit_slurm {stock}")).site
    site.options["python"] = " ".join(python) or None
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "5")  # the site has raised it
    home = tmp_path / "an array"

    script = batch_script(home, 3, site.parameters(2, 1e9, 1), Path("/frozen code"))

    asked = {line.removeprefix("#SBATCH --") for line in script.splitlines()}
    assert {"time=9", "partition=main", "mem=4GB", "cpus-per-task=2"} <= asked
    assert any(option.startswith("array=0-2%") for option in asked)
    path, *words = subprocess.check_output(["bash", "-c", script], text=True).splitlines()
    assert path == "/frozen code"
    started = words[words.index("--cpus-per-task=5") + 1 :]
    assert started == [
        *(python or [sys.executable]),
        "-u",
        "-m",
        "acdq.cluster.start_job",
        str(home),
    ]
