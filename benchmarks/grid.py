"""The batched grid world against a plain per-step NumPy loop: python -m benchmarks.grid"""

import resource
import time
from statistics import median

import numpy as np

from benchmarks.contender import acdq_task, stepper

SIZE, TRIALS = 6, 10_000


def plain_trial(steps: int, rng: np.random.Generator) -> None:
    """Run one trial of AC-CDQ with K = 2, as it is usually written."""
    q, updates = np.zeros((2, 2, SIZE, SIZE, 4))
    visits, x, y = np.zeros((SIZE, SIZE)), 0, 0

    def argmax(values: np.ndarray) -> int:
        return rng.choice(np.flatnonzero(values == values.max()))

    for _ in range(steps):
        visits[x, y] += 1
        explores = rng.random() < 1 / np.sqrt(visits[x, y])
        action = int(rng.integers(4) if explores else argmax(q[0, x, y] + q[1, x, y]))
        dx, dy = [(1, 0), (-1, 0), (0, 1), (0, -1)][action]
        after, i = (min(max(x + dx, 0), SIZE - 1), min(max(y + dy, 0), SIZE - 1)), rng.integers(2)
        if x == y == SIZE - 1:
            target, after = (-30, 40)[rng.integers(2)], (0, 0)
        else:
            a, b = q[i][after], q[1 - i][after]
            candidates = np.argsort(b)[-2:]
            estimate = min(b[candidates[argmax(a[candidates])]], a.max())
            target = (-6, 4)[rng.integers(2)] + 0.95 * estimate
        updates[i, x, y, action] += 1
        q[i, x, y, action] += (target - q[i, x, y, action]) / updates[i, x, y, action] ** 0.8
        x, y = after


def main() -> None:
    batched = stepper(acdq_task("algo=ac_cdq", f"env.size={SIZE}", f"trials={TRIALS}"))
    batched(500)
    ours, plain = [], []
    for seed in range(7):
        started = time.perf_counter()
        batched(100)
        between = time.perf_counter()
        plain_trial(10_000, np.random.default_rng(seed))
        ours.append((between - started) / (100 * TRIALS) * 1e6)
        plain.append((time.perf_counter() - between) / 10_000 * 1e6)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"µs a step of one trial: batched {median(ours):.2f}, plain {median(plain):.1f}")
    print(f"ratio {median(plain) / median(ours):.0f}, peak memory {peak:.0f} MB")


if __name__ == "__main__":
    main()
