"""A search on the real SLURM of scripts/slurm-local."""

from pathlib import Path

from slurm_support import cluster, on_slurm  # noqa: F401
from tuning import TABLE, start_search, trials, tune

from acdq.runs.folder import find_runs

pytestmark = on_slurm


def test_a_search_outlives_its_login_node_and_finds_what_a_local_one_does():
    line = f"{TABLE} algo.lr_power=interval(0.1,1) tune.trials=3 tune.rungs=2"
    slurm = f"{line} cluster=slurm cluster.runs_per_job=3"
    with start_search(slurm) as search:
        next(said for said in search.stdout if "Submitted" in said)
        search.kill()
    assert tune(f"{slurm} cluster.wait=false") == 0
    assert not Path("runs/best.yaml").exists()
    assert tune(slurm) == tune(line, "here") == 0
    assert trials() == trials("here")
    records = [folder.read() for folder in find_runs(Path("runs"))]
    assert [record.grown_at for record in records if record.steps == 30] == [0, 0, 0]
    assert {record.grown_at for record in records if record.steps == 90} == {30}
    assert len({record.job for record in records}) == 2  # nothing was submitted twice
