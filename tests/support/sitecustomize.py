"""Python imports this in every process that a test starts, and then spends a third less on it.

By default the garbage collector sweeps torch's and numba's objects again and again while they are
imported, and once more at exit.
"""

import atexit
import gc

gc.set_threshold(50_000)
atexit.register(gc.freeze)
