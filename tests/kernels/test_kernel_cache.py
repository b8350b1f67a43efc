"""Compiled kernels under the conditions of a cluster."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

# The smallest module of kernels. It prints a result, and whether the cache was used.
USE = """
import numpy as np
from acdq.kernels.jit import kernel
@kernel("(F,)")
def total(x):
    return x[0] + x[1] + x[2]
print(total(np.ones(3, np.float32)), len(total.stats.cache_hits))
"""


def use(count, cache):
    script = Path(tempfile.mkdtemp(dir="."), "use.py")  # like a frozen copy: a new path each time
    script.write_text(USE)
    env = os.environ | {"NUMBA_CACHE_DIR": cache}
    jobs = [
        subprocess.Popen([sys.executable, script], env=env, stdout=subprocess.PIPE, text=True)
        for _ in range(count)
    ]
    return [job.communicate()[0].split() for job in jobs]


def test_a_shared_cache_and_a_damaged_one():
    assert [result for result, _ in use(3, "cache")] == ["3.0"] * 3
    assert use(1, "cache") == [["3.0", "1"]]
    for file in Path("cache").rglob("*.nbc"):
        file.write_bytes(file.read_bytes()[:100])
    assert use(1, "cache") == [["3.0", "0"]]


def test_a_cache_that_can_not_be_written():
    assert use(1, "/dev/null/cache") == [["3.0", "0"]]
    assert not list(Path().rglob("*.nbc"))
