"""What a run logged: its curves, and its scores had it ended at an earlier step."""

import math
from collections import defaultdict
from contextlib import suppress
from decimal import Decimal

import numpy as np

from acdq.errors import AcdqError
from acdq.report.load.records import LoadedRun, read_lines

# A run's metrics by name: the steps in row 0, the values in row 1.
Curves = dict[str, np.ndarray]
Scores = dict[str, float]

_LATE = ("return", "success", "bias", "visited_bias", "target_lift", "candidate_lift", "clip_rate")
_DRAWN = {
    *(f"eval/{name}" for name in (*_LATE, "value_true", "value_estimate", "value_estimate_se")),
    *("eval/reward", "eval/reward_se", "train/return"),
}
_REQUIRED = {
    "deep": ("return_last_30pct",),
    "tabular": (
        "reward_last_1000",
        "reward_last_1000_se",
        "start_value",
        "start_value_se",
        "optimal_value",
    ),
    "bandit": ("bias", "bias_se", "variance", "mse"),
}
_FINAL_STEPS = 1000  # of reward_last_1000


def parse_step(typed: str | int) -> int:
    text = str(typed).strip().lower()
    scale = {"k": 1_000, "m": 1_000_000}.get(text[-1:], 1)
    with suppress(ArithmeticError):
        step = Decimal(text if scale == 1 else text[:-1]) * scale
        if 1 <= step < 1e18 and step % 1 == 0:
            return int(step)
    raise AcdqError(f"--at {typed}: give a whole number of steps, as in 100000, 1e5 or 100k.")


def read_curves(run: LoadedRun) -> tuple[Curves, int]:
    """The curves that a report draws, and the last step that was logged."""
    lines, points = read_lines(run), defaultdict(list)
    succeeds = any("eval/success" in line for line in lines)
    for line in lines:
        if succeeds and "eval/return" in line:
            line.setdefault("eval/success", 0.0)  # a task may mention it only when it happens
        for key, value in line.items():
            if key in _DRAWN or key.startswith("estimator/"):
                if not (isinstance(value, int | float) and math.isfinite(value)):
                    file = run.folder.metrics_file
                    raise AcdqError(f"can't read {file}: {key} is not always a number")
                points[key].append((line["step"], value))
    curves = {key: np.array(pairs, dtype=float).T for key, pairs in points.items()}
    return curves, lines[-1]["step"] if lines else 0


def until(curves: Curves, step: int) -> Curves:
    return {key: curve[:, curve[0] <= step] for key, curve in curves.items() if curve[0, 0] <= step}


def final_scores(run: LoadedRun) -> Scores:
    scores = {k: v for k, v in run.summary.items() if v is not None and math.isfinite(v)}
    for key in _REQUIRED[run.family]:
        if key not in scores:
            raise AcdqError(f"{run.folder.record_file} has no {key} in its summary")
    return _with_bias(scores) if run.family == "tabular" else scores


def scores_at(run: LoadedRun, curves: Curves, step: int) -> Scores | None:
    """The summary that training would have written at `step`, from the curves until then.

    None if there was no evaluation in the last 30% of those steps.
    """
    late = {key: y[10 * x > 7 * step] for key, (x, y) in curves.items() if 10 * x[-1] > 7 * step}
    if run.family == "deep":
        names = [name for name in _LATE if f"eval/{name}" in late]
        scores = {f"{name}_last_30pct": float(late[f"eval/{name}"].mean()) for name in names}
        return scores if "return" in names else None
    if not all(f"eval/{n}{se}" in late for n in ("reward", "value_estimate") for se in ("", "_se")):
        return None
    # A line's reward is the mean since the line before. How the lines' errors are correlated is
    # not logged, so this takes the worst case, in which they add up.
    ends = curves["eval/reward"][0]
    spans = np.diff(np.maximum([0, *ends], ends[-1] - _FINAL_STEPS))
    scores = {"optimal_value": float(curves["eval/value_true"][1, -1])}
    for se in ("", "_se"):
        reward = np.average(curves[f"eval/reward{se}"][1], weights=spans)
        scores[f"reward_last_1000{se}"] = float(reward)
        scores[f"start_value{se}"] = float(late[f"eval/value_estimate{se}"][-1])
    return _with_bias(scores)


def _with_bias(scores: Scores) -> Scores:
    bias = scores["start_value"] - scores["optimal_value"]
    return scores | {"bias": bias, "bias_se": scores["start_value_se"]}
