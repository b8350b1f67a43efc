"""The entry point of a SLURM job. It catches signals first, since imports can take long."""

import os
import sys
from pathlib import Path

from acdq.runs.signals import StopRequest

if __name__ == "__main__":
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as in the launcher, if not exported
    with StopRequest() as stop:
        from acdq.cluster.slurm.job import Job

        sys.exit(Job(Path(sys.argv[1]), stop).run())
