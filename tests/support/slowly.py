"""As a plugin of a SLURM job: each step takes a fifth of a second while a file `slowly` exists.

It also logs "taking steps", which run.log shows once for each attempt that got through start-up.
"""

import logging
import os
import time
from pathlib import Path

if "SLURM_JOB_ID" in os.environ:
    from acdq.training.loop import Loop

    log = Loop._log

    def log_slowly(self):
        logging.getLogger("acdq").info("taking steps")
        if self._step > 60 and Path("slowly").exists():
            time.sleep(0.2)
        log(self)

    Loop._log = log_slowly
