"""Tables with 64 actions, with and without the kernels, in turns: python -m benchmarks.arms"""

import time
from statistics import median

from benchmarks.contender import acdq_task, stepper
from benchmarks.peers import Steps

TRIALS, STEPS, ROUNDS = 1000, 10, 15
TASK = "algo=ac_cdq", "env=one_state", "env.arms=64", "k=0.5", f"trials={TRIALS}"
ESTIMATORS = "action_candidate", "action_intersection", "clipped_double", "double", "single"


def microseconds(steps: Steps) -> float:
    """Return the time of a step of one trial."""
    started = time.perf_counter()
    steps(STEPS)
    return (time.perf_counter() - started) / (STEPS * TRIALS) * 1e6


def main() -> None:
    print("| estimator | µs a step of one trial | on the plain path | ratio |")
    print("| --- " * 4 + "|")
    for estimator in ESTIMATORS:
        paths = [
            stepper(acdq_task(*TASK, f"estimator={estimator}", f"kernels={kernels}"))
            for kernels in (True, False)
        ]
        rounds = [[microseconds(steps) for steps in paths] for _ in range(ROUNDS)]
        tuned, plain = map(median, zip(*rounds, strict=True))
        print(f"| {estimator} | {tuned:.1f} | {plain:.1f} | {tuned / plain:.2f} |")


if __name__ == "__main__":
    main()
