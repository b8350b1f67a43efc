"""`acdq.launch` on the real SLURM, with a class that only the calling script has."""

import shutil
import subprocess
import sys
from pathlib import Path

from launching import wait_for
from slurm_support import cluster, on_slurm, queue, run  # noqa: F401

from acdq.runs.folder import find_runs
from acdq.runs.versions import versions

pytestmark = on_slurm

SCRIPT = """
import acdq, helper

@acdq.register_estimator("fixed")
class Fixed(acdq.Estimator):
    def __call__(self, values, ceiling, k, rng):
        return 0 * ceiling + helper.VALUE

rows = acdq.launch(
    "algo=bandit", "trials=3", "estimator=fixed", "wandb.mode=disabled", "cluster=slurm",
    "cluster.wait=false", "cluster.additional_parameters.hold=true",
)
assert list(rows.status) == ["queued"]
"""


def test_a_job_needs_neither_the_script_nor_its_helper_any_more():
    Path("study").mkdir()
    Path("study/helper.py").write_text("VALUE = 7")
    Path("study/main.py").write_text(SCRIPT)
    subprocess.run([sys.executable, "study/main.py"], check=True)
    shutil.rmtree("study")
    run("scontrol", "release", *queue())
    wait_for(lambda: not queue())
    (folder,) = find_runs(Path("runs"))
    assert folder.metrics()[-1]["eval/value_estimate"] == 7
    record = folder.read()
    assert set(record.user_files) == {"helper.py", "__script__estimator_fixed.py"}
    assert (record.versions["git"], record.notes) == (versions(())["git"], [])
